//! The tables of the file, with their defaults and limits.

use std::path::PathBuf;

use nbgw_engine::Nanos;
use nbgw_io::{Settings, Waiting};
use nbgw_signalling::{h248, ipbcp, mgcp};
use serde::Deserialize;

use super::Config;
use super::api::ApiTable;
use super::fixed_part::FixedPart;
use super::network::{self, NetworkTable};
use super::transcoding::TranscodingTable;
use crate::error::within;
use crate::model::{self, CallRequest, CircuitRequest};
use crate::{Error, Result, input};

const MAX_WORKERS: usize = 64;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    user: Option<String>,
    state_dir: Option<PathBuf>,
    admission: AdmissionTable,
    api: ApiTable,
    h248: Option<h248::Table>,
    ipbcp: ipbcp::Table,
    log: LogTable,
    dataplane: DataplaneTable,
    rtcp: RtcpTable,
    media: MediaTable,
    mgcp: Option<mgcp::Table>,
    transcoding: TranscodingTable,
    network: Vec<NetworkTable>,
    circuit: Vec<CircuitRequest>,
    call: Vec<CallRequest>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LogTable {
    level: LogLevel,
    format: LogFormat,
    call_records: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DataplaneTable {
    cores: Vec<usize>,
    workers: Option<usize>,
    busy_poll: bool,
    mux_hold_us: Option<u64>,
    max_circuits: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RtcpTable {
    interval_ms: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct MediaTable {
    timeout_ms: Option<u64>,
    silence_ms: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct AdmissionTable {
    max_calls: Option<usize>,
    max_load_percent: Option<u8>,
}

pub(super) fn read(value: &serde_json::Value) -> Result<Config> {
    let File {
        user,
        state_dir,
        admission,
        api,
        h248,
        ipbcp,
        mgcp,
        log,
        dataplane,
        rtcp,
        media,
        transcoding,
        network,
        circuit,
        call,
    } = input::from_file_value(value)?;
    let in_dataplane = |error: Error| error.at("dataplane");
    let (listen, secrets) = api.resolve().map_err(|error| error.at("api"))?;
    let (networks, settings) = network::resolve_all(network)?;
    // TS 29.414 6.4.2.3 allows a multiplex to be held for 2 ms at most.
    let mux_hold = within("mux_hold_us", dataplane.mux_hold_us.unwrap_or(1000), 0..=2000);
    let max_circuits = within("max_circuits", dataplane.max_circuits.unwrap_or(2048), 1..=16_384);
    let interval = within("interval_ms", rtcp.interval_ms.unwrap_or(5000), 500..=600_000);
    let silence = within("silence_ms", media.silence_ms.unwrap_or(5000), 100..=3_600_000);
    let timeout = media.timeout_ms.map(|ms| within("timeout_ms", ms, 100..=86_400_000));
    let (transcoding, codec_cores) = transcoding.resolve().map_err(|e| e.at("transcoding"))?;
    let max_calls = admission.max_calls.map(|calls| within("max_calls", calls, 1..=10_000_000));
    let max_load = within("max_load_percent", admission.max_load_percent.unwrap_or(80), 1..=100);
    if state_dir.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
        return Err(Error::invalid("state_dir", "this is empty", "give a folder, or leave it out"));
    }
    let workers = dataplane.workers().map_err(in_dataplane)?;
    let ipbcp = ipbcp.resolve().map_err(|error| error.at("ipbcp"))?;
    let h248 = h248.map(|table| table.resolve(&networks, ipbcp).map_err(|e| e.at("h248")));
    let mgcp = mgcp.map(|table| table.resolve(&networks).map_err(|error| error.at("mgcp")));
    let (h248, mgcp) = (h248.transpose()?, mgcp.transpose()?);
    let control_ports = h248.iter().map(|it| it.listen).chain(mgcp.iter().map(|it| it.listen));
    let control_ports: Vec<_> = control_ports.collect();
    network::check_mux_ports(&networks, &control_ports)?;
    Ok(Config {
        user,
        state_dir,
        fixed_part: FixedPart::of(value),
        listen,
        secrets,
        h248,
        ipbcp,
        mgcp,
        log_level: log.level,
        log_format: log.format,
        call_records: log.call_records,
        io: Settings {
            networks: settings,
            cores: dataplane.cores,
            codec_cores,
            waiting: if dataplane.busy_poll { Waiting::BusyPoll } else { Waiting::Adaptive },
        },
        model: model::Settings {
            max_load_percent: max_load.map_err(|error| error.at("admission"))?,
            max_calls: max_calls.transpose().map_err(|error| error.at("admission"))?,
            workers,
            max_circuits: max_circuits.map_err(in_dataplane)?,
            mux_hold: Nanos::from_micros(mux_hold.map_err(in_dataplane)?),
            rtcp_interval: Nanos::from_millis(interval.map_err(|error| error.at("rtcp"))?),
            media_silence: Nanos::from_millis(silence.map_err(|error| error.at("media"))?),
            media_timeout: timeout.transpose().map_err(|e| e.at("media"))?.map(Nanos::from_millis),
            transcoding,
            networks,
            control_ports,
            circuits: circuit,
            calls: call,
        },
    })
}

impl DataplaneTable {
    fn workers(&self) -> Result<Option<u8>> {
        if self.cores.len() > MAX_WORKERS {
            let cause = format!("there are at most {MAX_WORKERS} workers");
            return Err(Error::invalid("cores", cause, "list fewer cores"));
        }
        if let Some(twice) =
            (1..self.cores.len()).find(|&n| self.cores[..n].contains(&self.cores[n]))
        {
            let cause = format!("core {} is listed twice", self.cores[twice]);
            return Err(Error::invalid("cores", cause, "list it once; `workers` can share it"));
        }
        let workers = self.workers.or((!self.cores.is_empty()).then_some(self.cores.len()));
        workers.map(|count| Ok(within("workers", count, 1..=MAX_WORKERS)? as u8)).transpose()
    }
}
