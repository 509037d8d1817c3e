//! `nbgw status`.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::Context;
use hdrhistogram::Histogram;
use nbgw_bench::write_hgrm;
use nbgw_control::Client;
use nbgw_control::view::{LatencyView, Status};
use nbgw_model::input;

use super::table::{Table, or_dash};

pub(crate) fn show_status(
    client: &mut Client,
    json: bool,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    if json {
        return Ok(writeln!(out, "{:#}", client.get::<serde_json::Value>("/v1/status")?)?);
    }
    let status: Status = client.get("/v1/status")?;
    let Status { version, uptime_seconds, cpu_seconds, calls, circuits, bearers, .. } = &status;
    let mebibytes = status.peak_rss_bytes >> 20;
    writeln!(
        out,
        "nbgw {version}, up {uptime_seconds:.0} s, CPU {cpu_seconds:.2} s, peak memory {mebibytes} MiB"
    )?;
    status.faults.iter().try_for_each(|fault| writeln!(out, "FAULT: {fault}"))?;
    status.warnings.iter().try_for_each(|warning| writeln!(out, "WARNING: {warning}"))?;
    for queue in status.queues.iter().filter(|queue| queue.queue == 0) {
        if let (Some(nic), Some(why)) = (&queue.interface, &queue.fallback) {
            writeln!(out, "{nic} is in a slower mode: {why}")?;
        }
    }
    let draining = if status.draining { ", draining" } else { "" };
    writeln!(out, "calls: {calls}, circuits: {circuits}{draining}")?;
    writeln!(
        out,
        "bearers: {} ({} initialised, {} multiplexing, {} compressing)",
        bearers.total, bearers.initialised, bearers.multiplexing, bearers.compressing
    )?;
    let [fast, general] = ["fast_path_frames", "general_path_frames"]
        .map(|name| status.totals.get(name).copied().unwrap_or(0));
    writeln!(
        out,
        "frames: {} ({}% on the fast path)",
        fast + general,
        100 * fast / (fast + general).max(1)
    )?;
    writeln!(out, "{}", transcoding(&status))?;
    for table in [networks, workers, latency, drops] {
        writeln!(out)?;
        table(&status).write(out)?;
    }
    Ok(())
}

fn transcoding(status: &Status) -> String {
    let view = &status.transcoding;
    let cpu = view.threads.iter().fold(0.0, |sum, thread| sum + thread.cpu_seconds);
    let mut line = format!("transcoded: {} of {}, CPU {:.2} s", view.calls, view.max_calls, cpu);
    for (codec, packages) in &view.missing_packages {
        line += &format!("; {codec} needs {}", packages.join(" and "));
    }
    line
}

fn networks(status: &Status) -> Table {
    let mut table = Table::new(&["NETWORK", "ADDRESS", "INTERFACE", "PORTS", "MUX", "BLOCKS USED"]);
    for network in &status.networks {
        let used = format!("{} of {}", network.port_blocks_used, network.port_blocks);
        let (interface, mux) = (or_dash(network.interface.as_ref()), or_dash(network.mux_port));
        table.row(&[&network.name, &network.address, &interface, &network.ports, &mux, &used]);
    }
    table
}

fn workers(status: &Status) -> Table {
    let mut table = Table::new(&["WORKER", "CORE", "CPU (s)", "LOAD", "RECEIVED", "SENT", "I/O"]);
    for worker in &status.workers {
        let queues = status.queues.iter().filter(|queue| queue.worker == worker.worker);
        let io = queues.map(|queue| queue.describe()).collect::<Vec<_>>().join(", ");
        let (core, cpu) = (or_dash(worker.core), format!("{:.2}", worker.cpu_seconds));
        table.row(&[
            &worker.worker,
            &core,
            &cpu,
            &format!("{}%", worker.load_percent),
            &worker.packets_received,
            &worker.packets_sent,
            &io,
        ]);
    }
    table
}

fn latency(status: &Status) -> Table {
    let mut table = Table::new(&["LATENCY (us)", "COUNT", "P50", "P99", "P99.9", "MAX"]);
    for (name, delay) in &status.latency_us {
        let [p50, p99, p999, max] = [delay.p50, delay.p99, delay.p999, delay.max]
            .map(|micros| or_dash((delay.count > 0).then(|| format!("{micros:.1}"))));
        table.row(&[name, &delay.count, &p50, &p99, &p999, &max]);
    }
    table
}

fn drops(status: &Status) -> Table {
    let mut table = Table::new(&["DROPS", "COUNT"]);
    for (reason, count) in status.drops.iter().filter(|(_, count)| **count > 0) {
        table.row(&[reason, count]);
    }
    table.row(&[&"all reasons", &status.drops.values().sum::<u64>()]);
    table
}

/// Saves each latency histogram as `NAME.hgrm` in `folder`, which is made if need be.
pub(crate) fn save_histograms(client: &mut Client, folder: &Path) -> anyhow::Result<()> {
    let latency: LatencyView = client.get("/v1/latency")?;
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    for (name, buckets) in latency.histograms_ns {
        input::check_name(&name)?;
        let mut histogram = Histogram::new(3)?;
        for (nanos, count) in buckets {
            histogram.record_n(nanos, count)?;
        }
        let (path, mut text) = (folder.join(format!("{name}.hgrm")), Vec::new());
        write_hgrm(&mut text, &histogram)?;
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
