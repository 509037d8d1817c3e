//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};
use std::ops::ControlFlow::Continue;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use hdrhistogram::Histogram;
use nbgw_signalling::Counts;

use crate::Gateway;
use crate::live::{Live, Shared};
use crate::view::{ImpairedCall, Quality, Status, TOTALS, histograms};

/// Upper bounds of the latency buckets.
const BOUNDS_MICROS: [u64; 13] =
    [10, 25, 50, 100, 250, 500, 1000, 2000, 5000, 10_000, 25_000, 100_000, 1_000_000];

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "gateway",
    responses((status = 200, body = String, content_type = "text/plain")))]
pub(super) async fn get_metrics(State(shared): State<Shared>) -> impl IntoResponse {
    let (mut page, quality) = (Exposition::default(), super::status::quality(&shared).await);
    shared.take_turn().await;
    shared.with(|gateway| {
        let status = Status::new(gateway);
        page.state(&status);
        page.traffic(&status);
        page.transcoding(&status);
        page.family("counter", "calls_timed_out_total", "Calls ended for lack of media.")
            .sample(&[], gateway.calls_timed_out());
        page.mgcp(&shared.signalling().mgcp);
        page.h248(&shared.signalling().h248);
        page.quality(&quality);
        page.endings(gateway);
        page.family("counter", "calls_refused_total", "New calls that were not admitted.")
            .sample(&[], gateway.calls_refused());
        page.family("counter", "floods_total", "Terminations muted for far too much media.")
            .sample(&[], gateway.floods());
        page.troubles(gateway);
    });
    page.upkeep(&shared);
    page.circuits(&shared).await;
    shared.take_turn().await;
    shared.with(|gateway| page.latency(gateway));
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.text)
}

#[derive(Default)]
struct Exposition {
    text: String,
    family: String,
}

impl Exposition {
    fn family(&mut self, kind: &str, name: &str, help: &str) -> &mut Self {
        self.family = format!("nbgw_{name}");
        let _ = writeln!(self.text, "# HELP nbgw_{name} {help}\n# TYPE nbgw_{name} {kind}");
        self
    }

    fn sample(&mut self, labels: &[(&str, &dyn Display)], value: impl Display) {
        self.suffixed("", labels, value);
    }

    fn suffixed(&mut self, suffix: &str, labels: &[(&str, &dyn Display)], value: impl Display) {
        let _ = write!(self.text, "{}{suffix}", self.family);
        for (index, (name, value)) in labels.iter().enumerate() {
            let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"");
            let _ = write!(self.text, "{}{name}=\"{value}\"", if index == 0 { '{' } else { ',' });
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    fn state(&mut self, status: &Status) {
        self.family("gauge", "build_info", "The version that runs.")
            .sample(&[("version", &status.version)], 1);
        let bearers = status.bearers;
        for (name, help, value) in [
            ("healthy", "1 while the gateway has no fault.", status.faults.is_empty().into()),
            ("draining", "1 while new calls are refused for a drain.", status.draining.into()),
            ("calls", "Calls that are set up.", status.calls),
            ("circuits", "Circuits that are set up.", status.circuits),
            ("bearers", "Terminations on RTP.", bearers.total),
            ("bearers_initialised", "Bearers whose UP is initialised.", bearers.initialised),
            ("bearers_multiplexing", "Bearers that send multiplexed.", bearers.multiplexing),
            ("bearers_compressing", "Bearers that send compressed.", bearers.compressing),
        ] {
            self.family("gauge", name, help).sample(&[], value);
        }
        self.family("gauge", "port_blocks", "Port number blocks of a network.");
        for network in &status.networks {
            self.sample(&[("network", &network.name)], network.port_blocks);
        }
        self.family("gauge", "port_blocks_used", "Port number blocks that calls hold.");
        for network in &status.networks {
            self.sample(&[("network", &network.name)], network.port_blocks_used);
        }
        self.family("gauge", "queue_info", "Each queue's worker and real I/O mode.");
        for queue in &status.queues {
            let interface = queue.interface.as_deref().unwrap_or_default();
            let place = [("interface", &interface as &dyn Display), ("queue", &queue.queue)];
            self.sample(&[place[0], place[1], ("worker", &queue.worker), ("io", &queue.io)], 1);
        }
    }

    fn traffic(&mut self, status: &Status) {
        self.family("counter", "cpu_seconds_total", "CPU time of the whole process.")
            .sample(&[], status.cpu_seconds);
        self.family("counter", "worker_cpu_seconds_total", "CPU time of a worker.");
        for worker in &status.workers {
            self.sample(&[("worker", &worker.worker)], worker.cpu_seconds);
        }
        self.family("gauge", "worker_load_ratio", "The share of its time that a worker needs.");
        for worker in &status.workers {
            self.sample(&[("worker", &worker.worker)], f64::from(worker.load_percent) / 100.0);
        }
        self.family("counter", "kernel_packets_total", "Packets of XDP networks via the kernel.");
        for worker in &status.workers {
            for (way, count) in [("in", worker.kernel_received), ("out", worker.kernel_sent)] {
                self.sample(&[("worker", &worker.worker), ("direction", &way)], count);
            }
        }
        for total in TOTALS {
            self.family("counter", &format!("{}_total", total.name), total.help)
                .sample(&[], status.totals[total.name]);
        }
        self.family("counter", "drops_total", "Packets and frames dropped, by reason.");
        for (reason, count) in &status.drops {
            self.sample(&[("reason", reason)], count);
        }
    }

    fn mgcp(&mut self, counts: &Counts) {
        let counts = counts.figures();
        self.family("counter", "mgcp_commands_total", "MGCP commands, by verb and return code.");
        for ((verb, code), count) in &counts.commands {
            self.sample(&[("verb", verb), ("code", code)], count);
        }
        self.family("counter", "mgcp_repeats_total", "MGCP commands that came again.")
            .sample(&[], counts.repeats);
        self.family("counter", "mgcp_strangers_total", "MGCP datagrams not from a controller.")
            .sample(&[], counts.strangers);
    }

    fn transcoding(&mut self, Status { transcoding, .. }: &Status) {
        self.family("gauge", "transcoded_calls", "Pairs of terminations that are transcoded.")
            .sample(&[], transcoding.calls);
        self.family("gauge", "transcoded_calls_limit", "The most that are admitted.")
            .sample(&[], transcoding.max_calls);
        self.family("counter", "codec_cpu_seconds_total", "CPU time of a codec thread.");
        for thread in &transcoding.threads {
            self.sample(&[("thread", &thread.thread)], thread.cpu_seconds);
        }
    }

    fn h248(&mut self, counts: &Counts) {
        let counts = counts.figures();
        self.family("counter", "h248_commands_total", "H.248 commands, by verb and error code.");
        for ((verb, code), count) in &counts.commands {
            self.sample(&[("verb", verb), ("code", code)], count);
        }
        self.family("counter", "h248_repeats_total", "H.248 transactions that came again.")
            .sample(&[], counts.repeats);
        self.family("counter", "h248_strangers_total", "H.248 messages not from a controller.")
            .sample(&[], counts.strangers);
    }

    fn quality(&mut self, quality: &Quality) {
        self.family("gauge", "calls_by_media", "Calls, by whether their media gets through.");
        for (media, count) in &quality.media {
            self.sample(&[("media", media)], count);
        }
        self.family("gauge", "calls_lossy", "Calls with a termination that has lost 1% or more.")
            .sample(&[], quality.lossy_calls);
        let mut gauge = |name: &str, help: &str, read: fn(&ImpairedCall) -> f64| {
            self.family("gauge", name, help);
            for call in &quality.worst_calls {
                self.sample(&[("call", &call.id), ("media", &call.media.name())], read(call));
            }
        };
        gauge("call_loss_ratio", "Loss of one of the worst calls.", |it| it.figures.loss_ratio);
        gauge("call_jitter_seconds", "Jitter of such a call.", |it| it.figures.jitter_ms / 1e3);
        gauge("call_slips", "Slips of such a call.", |it| it.figures.slips as f64);
    }

    fn endings(&mut self, gateway: &Gateway<Live>) {
        self.family("counter", "calls_ended_total", "Calls that have ended, by whom and why.");
        for (ending, count) in gateway.endings.counts() {
            let (by, reason) = ending.words();
            self.sample(&[("ended_by", &by), ("reason", &reason)], count);
        }
        self.family("counter", "call_records_lost_total", "Call records that were not written.")
            .sample(&[], gateway.endings.file.as_ref().map_or(0, |file| file.lost()));
    }

    fn troubles(&mut self, gateway: &Gateway<Live>) {
        self.family("gauge", "link_trouble", "A trouble that an XDP interface has now.");
        for trouble in gateway.backend().dataplane.troubles() {
            self.sample(&[("interface", &trouble.interface), ("trouble", &trouble.kind.name())], 1);
        }
    }

    fn upkeep(&mut self, shared: &Shared) {
        let (reloads, (calls, circuits)) = (*shared.reloads(), shared.unrestored());
        let (failed, keys) = (reloads.last_failed.into(), reloads.keys_awaiting_restart);
        for (name, help, value) in [
            ("calls_unrestored", "Calls of the journal that wait for another start.", calls),
            ("circuits_unrestored", "Circuits of the journal that do so.", circuits),
            ("reload_failed", "1 while the file as last read is not wholly in effect.", failed),
            ("keys_awaiting_restart", "Changed keys that only a start takes up.", keys),
        ] {
            self.family("gauge", name, help).sample(&[], value);
        }
        self.family("counter", "reloads_total", "Reloads, by outcome.");
        self.sample(&[("outcome", &"done")], reloads.done);
        self.sample(&[("outcome", &"failed")], reloads.failed);
        self.family("counter", "log_lines_lost_total", "Lines that the log had no room for.")
            .sample(&[], crate::log::LINES.lost());
    }

    async fn circuits(&mut self, shared: &Shared) {
        let [mut lost, mut slips, mut alarms] = [(); 3].map(|()| Self::default());
        lost.family("counter", "circuit_packets_lost_total", "Packets replaced by fill.");
        slips.family("counter", "circuit_slips_total", "Slips of a circuit's playout.");
        alarms.family("gauge", "circuit_alarm", "An alarm that is raised on a circuit.");
        let walk = shared.walk_circuits(None, |gateway, circuit| {
            let (name, stats) = (circuit.name(), gateway.circuit_stats(circuit));
            lost.sample(&[("circuit", &name)], stats.packets_lost);
            slips.sample(&[("circuit", &name)], stats.slips);
            for alarm in stats.alarms.iter() {
                alarms.sample(&[("circuit", &name), ("alarm", &alarm.name())], 1);
            }
            Continue(())
        });
        walk.await;
        self.text.extend([lost.text, slips.text, alarms.text]);
    }

    fn latency(&mut self, gateway: &mut Gateway<Live>) {
        self.family("histogram", "latency_seconds", "Delays inside the gateway.");
        for (name, histogram) in histograms(gateway.backend_mut().dataplane.latency()) {
            self.histogram(name, histogram);
        }
    }

    fn histogram(&mut self, name: &str, nanos: &Histogram<u64>) {
        let delay = ("delay", &name as &dyn Display);
        for micros in BOUNDS_MICROS {
            let count = nanos.count_between(0, micros * 1000);
            self.suffixed("_bucket", &[delay, ("le", &(micros as f64 / 1e6))], count);
        }
        self.suffixed("_bucket", &[delay, ("le", &"+Inf")], nanos.len());
        self.suffixed("_sum", &[delay], nanos.mean() * nanos.len() as f64 / 1e9);
        self.suffixed("_count", &[delay], nanos.len());
    }
}
