//! Runs `nbgw`, each test on loopback addresses of its own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use nbgw_control::{ApiAddress, Client};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// A folder, and a /24 of loopback that stands in for 127.0.0.0/24.
pub(crate) struct Site {
    folder: TempDir,
    prefix: String,
}

impl Site {
    pub(crate) fn new() -> Self {
        static SITES: AtomicU32 = AtomicU32::new(0);
        let number = std::process::id() * 64 + SITES.fetch_add(1, Ordering::Relaxed);
        let prefix = format!("127.{}.{}.", 1 + number / 256 % 251, number % 256);
        Self { folder: TempDir::new().unwrap(), prefix }
    }

    pub(crate) fn localise(&self, text: &str) -> String {
        text.replace("127.0.0.", &self.prefix)
    }

    pub(crate) fn address(&self, text: &str) -> SocketAddr {
        self.localise(text).parse().unwrap()
    }

    pub(crate) fn socket(&self, address: &str) -> UdpSocket {
        let socket = UdpSocket::bind(self.address(address)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_nbgw"));
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("XDG_RUNTIME_DIR", self.folder.path());
        command.env_remove("NBGW_API").env_remove("NBGW_TOKEN");
        command
    }

    /// Runs a command to its end, and gives what it printed; as `Err` if it failed.
    pub(crate) fn nbgw(&self, arguments: &[&str]) -> Result<String, String> {
        let output = self.command(arguments).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!text.contains("panicked"), "{text}");
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    /// Starts a gateway with one network at 127.0.0.1. `more` follows that network's keys.
    pub(crate) fn gateway(&self, more: &str) -> Running {
        self.run("nbgw.toml", &format!("[[network]]\nname = 'core'\naddress = '127.0.0.1'\n{more}"))
    }

    pub(crate) fn run(&self, name: &str, config: &str) -> Running {
        fs::write(self.path(name), self.localise(config)).unwrap();
        self.start(self.command(&["run", "--config", name]), &self.path(name).with_extension("log"))
    }

    pub(crate) fn start(&self, mut command: Command, log: &Path) -> Running {
        let child = command.stdout(Stdio::piped()).stderr(File::create(log).unwrap()).spawn();
        let mut child = KilledOnDrop(child.unwrap());
        let mut line = String::new();
        BufReader::new(child.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("nbgw is ready; its API is at ");
        let address = address.unwrap_or_else(|| panic!("{}", fs::read_to_string(log).unwrap()));
        let address = address.parse().unwrap();
        let ca_file = self.path("certificate.pem");
        let client = Client::connect_trusting(&address, None, Some(&ca_file)).unwrap();
        Running { child, log: log.into(), address, client }
    }
}

pub(crate) struct KilledOnDrop(pub Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Running {
    child: KilledOnDrop,
    log: PathBuf,
    pub address: ApiAddress,
    pub client: Client,
}

impl Running {
    pub(crate) fn ask(&mut self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (status, reply) = self.client.request(method, path, &body).unwrap();
        (status, serde_json::from_str(&reply).unwrap_or(Value::Null))
    }

    pub(crate) fn get(&mut self, path: &str) -> Value {
        self.client.get(path).unwrap()
    }

    #[track_caller]
    pub(crate) fn post(&mut self, path: &str, body: Value) -> Value {
        let (status, reply) = self.ask("POST", path, body);
        assert_eq!(status, 201, "{reply}");
        reply
    }

    /// Asks for `path` until the reply satisfies `done`.
    #[track_caller]
    pub(crate) fn until(&mut self, path: &str, mut done: impl FnMut(&Value) -> bool) -> Value {
        let start = Instant::now();
        loop {
            let reply = self.get(path);
            if done(&reply) {
                return reply;
            }
            assert!(start.elapsed() < PATIENCE, "{reply:#}");
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.child.0.id() as i32)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Waits until the log has `text` for the `times`th time.
    #[track_caller]
    pub(crate) fn until_logged(&self, text: &str, times: usize) {
        let start = Instant::now();
        while self.log().matches(text).count() < times {
            assert!(start.elapsed() < PATIENCE, "{}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits until it ends by itself.
    #[track_caller]
    pub(crate) fn wait(mut self) -> ExitStatus {
        let start = Instant::now();
        loop {
            if let Some(status) = self.child.0.try_wait().unwrap() {
                return status;
            }
            assert!(start.elapsed() < PATIENCE, "{}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub(crate) fn terminate(self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }
}

/// Waits until `objection` has none.
#[track_caller]
pub(crate) fn eventually<T: std::fmt::Debug>(mut objection: impl FnMut() -> Option<T>) {
    let start = Instant::now();
    while let Some(objection) = objection() {
        assert!(start.elapsed() < PATIENCE, "{objection:#?}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn repository_file(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

pub(crate) fn rtp(payload_type: u8, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let (sequence, timestamp) = (sequence.to_be_bytes(), timestamp.to_be_bytes());
    [&[0x80, payload_type][..], &sequence, &timestamp, &[0x11, 0x22, 0x33, 0x44], payload].concat()
}

pub(crate) fn receive(socket: &UdpSocket) -> Vec<u8> {
    try_receive(socket).unwrap()
}

/// The end of another test's child can interrupt the wait.
pub(crate) fn try_receive(socket: &UdpSocket) -> std::io::Result<Vec<u8>> {
    let mut buffer = [0; 4096];
    loop {
        match socket.recv(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            received => return received.map(|length| buffer[..length].to_vec()),
        }
    }
}
