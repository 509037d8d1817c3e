//! Anonymous network namespaces with no route out. One vanishes, with its interfaces, when its last
//! user does, so nothing is left behind even by a test that is killed.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};

pub struct Namespace(File);

impl Namespace {
    /// A namespace with only its loopback, up. Without privilege or iproute2, the test is skipped.
    pub fn new() -> Option<Self> {
        if !crate::have_privilege() || !crate::have_program("ip", "iproute2") {
            return None;
        }
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("a new network namespace");
            Self::current()
        };
        let namespace = std::thread::spawn(create).join().expect("a new network namespace");
        namespace.sysctl("ipv6/conf/default/accept_dad", "0");
        namespace.ip("link set lo up");
        Some(namespace)
    }

    fn current() -> Self {
        Self(File::open("/proc/thread-self/ns/net").expect("this thread's network namespace"))
    }

    /// Runs `work` inside. The sockets, threads and processes that it makes stay inside.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Return(Namespace);
        impl Drop for Return {
            fn drop(&mut self) {
                self.0.enter();
            }
        }
        let _return = Return(Self::current());
        self.enter();
        work()
    }

    /// Moves the calling thread inside for good.
    pub fn enter(&self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).expect("to enter the namespace");
    }

    /// Runs `ip` with these space-separated arguments, and gives what it printed.
    pub fn ip(&self, arguments: &str) -> String {
        self.tool("ip", arguments)
    }

    /// The same for any program.
    pub fn tool(&self, program: &str, arguments: &str) -> String {
        let output = self.run(|| Command::new(program).args(arguments.split_whitespace()).output());
        let output = output.unwrap_or_else(|error| panic!("{program}: {error}"));
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{program} {arguments}: {complaint}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// How `ip` names this namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, path: &str, value: &str) {
        let written = self.run(|| std::fs::write(format!("/proc/sys/net/{path}"), value));
        written.unwrap_or_else(|error| panic!("{path}: {error}"));
    }

    /// Joins two namespaces with a veth pair that has `name` at both ends, and brings it up.
    pub fn connect(&self, other: &Self, name: &str, queues: u32) {
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        let there = other.path();
        self.ip(&format!(
            "link add {name} {queues} type veth peer name {name} {queues} netns {there}"
        ));
        for end in [self, other] {
            end.ip(&format!("link set {name} up"));
        }
        // The kernel drops what is sent before it has noticed the carrier.
        let deadline = Instant::now() + Duration::from_secs(20);
        while ![self, other]
            .iter()
            .all(|end| end.ip(&format!("link show {name}")).contains("state UP"))
        {
            assert!(Instant::now() < deadline, "{name} does not come up");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// A gateway's namespace and a peer's, joined by veth with its offloads on.
pub struct Pair {
    /// Has 192.0.2.1/24 and 2001:db8::1/64.
    pub gateway: Namespace,
    /// Has 192.0.2.2/24 and 2001:db8::2/64.
    pub peer: Namespace,
}

impl Pair {
    /// The name of both ends.
    pub const INTERFACE: &str = "veth0";

    /// Without privilege or iproute2, the test is skipped.
    pub fn new(queues: u32) -> Option<Self> {
        let (gateway, peer) = (Namespace::new()?, Namespace::new()?);
        gateway.connect(&peer, Self::INTERFACE, queues);
        for (end, host) in [(&gateway, 1), (&peer, 2)] {
            end.ip(&format!("address add 192.0.2.{host}/24 dev {}", Self::INTERFACE));
            end.ip(&format!("address add 2001:db8::{host}/64 dev {} nodad", Self::INTERFACE));
        }
        Some(Self { gateway, peer })
    }
}
