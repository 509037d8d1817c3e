//! nbgw itself, in a process of its own and driven through its HTTP API.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;

use super::pipeline::{Pipeline, Request};
use super::process::{CONFIGURATION, Process};
use super::{Addresses, Call, Inside, Launch, Subject};
use crate::host::Cores;
use crate::latency;
use crate::site::{CALLS_PER_ADDRESS, FIRST_RTP_PORT, MUX_PORT, Side};
use crate::topology::Topology;

const READY: &str = "its API is at ";
/// A load is to be measured, also one that is too much.
const NO_ADMISSION: &str = "[admission]\nmax_load_percent = 100\n";
const MAX_TRANSCODED_CALLS: u32 = 16_384;

pub(crate) struct Nbgw {
    /// `None` for a gateway on another host.
    process: Option<Process>,
    configuration: String,
    api: Pipeline,
    networks: HashMap<String, IpAddr>,
    call_ids: Vec<u64>,
    /// Each with the number of its first call.
    circuits: Vec<(u32, String)>,
}

#[derive(Deserialize)]
struct Status {
    cpu_seconds: f64,
    peak_rss_bytes: Option<u64>,
    networks: Vec<Network>,
    queues: Vec<Queue>,
    drops: BTreeMap<String, u64>,
    totals: BTreeMap<String, u64>,
    transcoding: Transcoding,
}

#[derive(Deserialize)]
struct Transcoding {
    threads: Vec<CodecThread>,
}

#[derive(Deserialize)]
struct CodecThread {
    cpu_seconds: f64,
}

#[derive(Deserialize)]
struct Network {
    name: String,
    address: IpAddr,
}

#[derive(Deserialize)]
struct Queue {
    io: String,
}

#[derive(Deserialize)]
struct Histograms {
    histograms_ns: BTreeMap<String, Vec<(u64, u64)>>,
}

#[derive(Deserialize)]
struct Created {
    id: u64,
    terminations: [Opened; 2],
}

#[derive(Deserialize)]
struct Opened {
    local_port: Option<u16>,
}

impl Nbgw {
    pub(super) fn start(launch: &Launch<'_>, xdp: bool) -> Result<Self> {
        let configuration = configuration(launch, xdp)?;
        let mut process = spawn(&configuration, launch.cores)?;
        let mut gateway = Self::connect(&api_address(&mut process)?, None)?;
        (gateway.process, gateway.configuration) = (Some(process), configuration);
        Ok(gateway)
    }

    /// From its next start on.
    pub(crate) fn keep_state_in(&mut self, folder: &Path) {
        // A string of JSON is one of TOML too.
        let folder = Value::from(folder.to_string_lossy());
        self.configuration.insert_str(0, &format!("state_dir = {folder}\n"));
    }

    /// From its next start on, it refuses calls by load as it does by default.
    pub(crate) fn admit_by_load(&mut self) {
        self.configuration = self.configuration.replace(NO_ADMISSION, "");
    }

    /// As `kill -9`. It returns when the process is gone.
    pub(crate) fn kill(&mut self) {
        self.process.iter_mut().for_each(Process::kill);
    }

    /// Starts it again, and does not wait for it.
    pub(crate) fn spawn(&mut self, cores: Cores) -> Result<()> {
        self.process = Some(spawn(&self.configuration, cores)?);
        Ok(())
    }

    pub(crate) fn reconnect(&mut self, topology: &Topology) -> Result<()> {
        let address = api_address(self.own_process()?)?;
        self.api = topology.at_subject(|| Pipeline::connect(&address, None))?;
        Ok(())
    }

    pub(crate) fn status(&mut self) -> Result<Value> {
        let status = self.api.get("/v1/status");
        self.blame(status)
    }

    pub(crate) fn rss_bytes(&mut self) -> Result<u64> {
        self.own_process()?.memory_bytes("VmRSS:").context("the gateway has ended")
    }

    pub(crate) fn open_files(&mut self) -> Result<usize> {
        self.own_process()?.open_files()
    }

    fn own_process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().context("the gateway is on another host")
    }

    /// Takes a gateway that is already running. Dropping it releases the calls that were added.
    pub(crate) fn connect(address: &str, token: Option<&str>) -> Result<Self> {
        let mut api = Pipeline::connect(address, token)?;
        let status: Status = api.get("/v1/status")?;
        let networks = status.networks.into_iter().map(|net| (net.name, net.address)).collect();
        Ok(Self {
            process: None,
            configuration: String::new(),
            api,
            networks,
            call_ids: Vec::new(),
            circuits: Vec::new(),
        })
    }

    pub(crate) fn network_at(&self, address: Ipv4Addr) -> Result<String> {
        let found = self.networks.iter().find(|(_, network)| **network == address);
        found.map(|(name, _)| name.clone()).with_context(|| {
            let known: Vec<_> = self.networks.values().collect();
            format!("--target: the gateway has no network at {address}: choose from {known:?}")
        })
    }

    /// Adds the gateway's last words to an error, if it has died.
    fn blame<T>(&mut self, result: Result<T>) -> Result<T> {
        if let (Err(_), Some(process)) = (&result, &mut self.process) {
            std::thread::sleep(std::time::Duration::from_millis(100));
            process.check()?;
        }
        result
    }

    fn address(&self, termination: &Value, opened: &Opened) -> Option<SocketAddrV4> {
        match self.networks.get(termination["network"].as_str()?)? {
            IpAddr::V4(address) => Some(SocketAddrV4::new(*address, opened.local_port?)),
            IpAddr::V6(_) => None,
        }
    }
}

impl Subject for Nbgw {
    fn prepare(&mut self, calls: &[Call]) -> Result<()> {
        let made_until = self.circuits.last().map(|(first_call, _)| *first_call);
        let mut first_calls = HashMap::new();
        let mut requests = Vec::new();
        for call in calls.iter().filter(|call| Some(call.number) > made_until) {
            for circuit in call.terminations.iter().filter_map(|end| end.circuit.as_ref()) {
                first_calls.insert(name_of(circuit), call.number);
                requests.push(post("/v1/circuits", circuit));
            }
        }
        let result = self.api.exchange(&requests, |request, _| {
            let name = request.body.map(name_of).unwrap_or_default();
            self.circuits.push((first_calls[name], name.into()));
            Ok(())
        });
        self.blame(result)
    }

    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        self.prepare(calls)?;
        let requests: Vec<_> = calls.iter().map(|call| post("/v1/calls", &call.json)).collect();
        let mut opened = Vec::with_capacity(calls.len());
        let result = self.api.exchange(&requests, |_, body| {
            let created: Created = serde_json::from_slice(body)?;
            self.call_ids.push(created.id);
            opened.push(created.terminations);
            Ok(())
        });
        self.blame(result)?;
        let addresses = |(call, opened): (&Call, &[Opened; 2])| {
            [0, 1].map(|side| self.address(&call.terminations[side].json, &opened[side]))
        };
        Ok(calls.iter().zip(&opened).map(addresses).collect())
    }

    fn replace(&mut self, call: &Call) -> Result<Option<Addresses>> {
        let place = call.number as usize;
        let ended = self.api.delete([format!("/v1/calls/{}", self.call_ids[place])].into_iter());
        self.blame(ended)?;
        let addresses = self.add(std::slice::from_ref(call))?.pop();
        self.call_ids.swap_remove(place);
        Ok(addresses)
    }

    fn truncate(&mut self, calls: u32) -> Result<()> {
        let ids = self.call_ids.split_off(self.call_ids.len().min(calls as usize));
        let kept = self.circuits.partition_point(|(first_call, _)| *first_call < calls);
        let circuits = self.circuits.split_off(kept);
        let calls = ids.iter().map(|id| format!("/v1/calls/{id}"));
        let circuits = circuits.iter().map(|(_, name)| format!("/v1/circuits/{name}"));
        let result = self.api.delete(calls.chain(circuits));
        self.blame(result)
    }

    fn cpu_seconds(&mut self) -> Result<f64> {
        match &mut self.process {
            Some(process) => process.cpu_seconds(),
            None => Ok(self.api.get::<Status>("/v1/status")?.cpu_seconds),
        }
    }

    fn as_nbgw(&mut self) -> Option<&mut Nbgw> {
        Some(self)
    }

    fn reset_latency(&mut self) -> Result<()> {
        let result = self.api.delete(["/v1/latency".into()].into_iter());
        self.blame(result)
    }

    fn inside(&mut self) -> Result<Inside> {
        let histograms = self.api.get("/v1/latency");
        let Histograms { histograms_ns } = self.blame(histograms)?;
        let status: Status = self.api.get("/v1/status")?;
        let histogram = |(name, buckets): (String, Vec<(u64, u64)>)| {
            let mut latency = latency::new();
            buckets.iter().for_each(|(value, count)| latency.saturating_record_n(*value, *count));
            (name, latency)
        };
        // An XDP network has a kernel socket too, for fragments.
        let modes = status.queues.into_iter().map(|queue| queue.io);
        let codec_calls = ["frames_encoded", "frames_decoded"].map(|name| status.totals.get(name));
        Ok(Inside {
            codec_cpu_seconds: status.transcoding.threads.iter().map(|t| t.cpu_seconds).sum(),
            codec_calls: codec_calls.into_iter().flatten().sum(),
            io: modes.min_by_key(|io| io == "udp"),
            peak_rss_bytes: match &self.process {
                Some(process) => process.peak_rss_bytes(),
                None => status.peak_rss_bytes,
            },
            drops: status.drops,
            latency: histograms_ns.into_iter().map(histogram).collect(),
        })
    }
}

impl Drop for Nbgw {
    fn drop(&mut self) {
        if self.process.is_none()
            && let Err(error) = self.truncate(0)
        {
            eprintln!("The bench's calls may still be on the gateway: {error:#}");
        }
    }
}

pub(super) fn spawn(configuration: &str, cores: Cores) -> Result<Process> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["run", "--config", CONFIGURATION]);
    Process::spawn("the gateway", &mut command, configuration, cores)
}

pub(super) fn api_address(process: &mut Process) -> Result<String> {
    process.wait_for(|output| Some(output.split_once(READY)?.1.split_once('\n')?.0.trim().into()))
}

fn post<'a>(path: &str, body: &'a Value) -> Request<'a> {
    Request { method: "POST", path: path.into(), body: Some(body) }
}

fn name_of(circuit: &Value) -> &str {
    circuit["name"].as_str().unwrap_or_default()
}

pub(super) fn configuration(launch: &Launch<'_>, xdp: bool) -> Result<String> {
    let Launch { topology, cores, max_calls, busy_poll, transcoding_jitter_ms, first_call } =
        launch;
    let (core, max_circuits) = (cores.subject, max_calls / 31 + 1);
    let mut text = format!(
        "[api]\nlisten = \"127.0.0.1:0\"\n\n{NO_ADMISSION}\n\
         [dataplane]\ncores = [{core}]\nbusy_poll = {busy_poll}\nmax_circuits = {max_circuits}\n"
    );
    if let Some(jitter_ms) = transcoding_jitter_ms {
        let max_calls = (*max_calls).min(MAX_TRANSCODED_CALLS);
        writeln!(text, "\n[transcoding]\nmax_calls = {max_calls}\njitter_ms = {jitter_ms}")?;
    }
    for side in Side::BOTH {
        let is_tdm = first_call.terminations[side as usize].circuit.is_some();
        let blocks = if is_tdm { 1 } else { CALLS_PER_ADDRESS.min(*max_calls) };
        let last_port = u32::from(FIRST_RTP_PORT) + 2 * blocks - 1;
        for lane in topology.lanes(side) {
            // Without a quarantine, a call can be replaced on its own ports.
            write!(
                text,
                "\n[[network]]\nname = \"{}\"\naddress = \"{}\"\nmux_port = {MUX_PORT}\n\
                 ports = \"{FIRST_RTP_PORT}-{last_port}\"\nmtu = 1500\nquarantine_ms = 0\n",
                lane.network, lane.subject
            )?;
            if xdp {
                let interface = topology.subject_interface().context("XDP needs a veth pair")?;
                writeln!(text, "interface = \"{interface}\"")?;
            }
        }
    }
    Ok(text)
}
