//! Why packet I/O could not be set up. Each message names the place, the cause and the remedy.

use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    AddressInUse { address: SocketAddr },
    AddressNotLocal { address: IpAddr },
    AddressShared { address: IpAddr },
    PrivilegedPort { address: SocketAddr },
    OpenFiles { limit: u64 },
    NoInterface { interface: String },
    NotEthernet { interface: String },
    Capability { interface: String, action: &'static str },
    LockedMemory { interface: String, mebibytes: usize },
    JumboMtu { interface: String, mtu: usize },
    AlreadyAttached { interface: String },
    QueueInUse { interface: String, queue: u32 },
    ModeUnavailable { interface: String, demanded: &'static str, cause: String, remedy: String },
    ModeConflict { interface: String },
    Program { interface: String, cause: String },
    Core { core: usize, allowed: Vec<usize> },
    System { action: &'static str, cause: io::Error },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cause, remedy) = self.cause_and_remedy();
        write!(f, "{cause}: {remedy}")
    }
}

impl std::error::Error for Error {}

impl Error {
    pub fn cause_and_remedy(&self) -> (String, String) {
        match self {
            Self::AddressInUse { address } => (format!("{address} is in use by another socket"), "stop the program that has it, or choose another port".into()),
            Self::AddressNotLocal { address } => (format!("{address} is not an address of this host"), "add it to an interface, or correct the network's address".into()),
            Self::AddressShared { address } => (format!("{address} is the address of two networks, and XDP tells networks apart by address"), "merge them, or give each its own".into()),
            Self::PrivilegedPort { address } => (format!("{address} is a privileged port"), "choose one from 1024 up, or grant CAP_NET_BIND_SERVICE".into()),
            Self::OpenFiles { limit } => (format!("the limit of {limit} open files is reached, and each call on kernel sockets takes two for each port block"), "raise it (ulimit -n, or LimitNOFILE= in a systemd unit), or use XDP".into()),
            Self::NoInterface { interface } => (format!("there is no interface {interface:?}"), "`ip link` lists those that exist".into()),
            Self::NotEthernet { interface } => (format!("{interface} is not an Ethernet interface"), "leave `interface` out to use kernel sockets".into()),
            Self::Capability { interface, action } => (format!("{interface}: not permitted to {action}"), "run as root, or grant CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON and CAP_IPC_LOCK, or leave `interface` out to use kernel sockets".into()),
            Self::LockedMemory { interface, mebibytes } => (format!("{interface}: {mebibytes} MiB of frames for each queue exceed the locked-memory limit"), "grant CAP_IPC_LOCK, or raise the limit (ulimit -l, or LimitMEMLOCK= in a systemd unit)".into()),
            Self::JumboMtu { interface, mtu } => (format!("{interface}: the MTU of {mtu} is too large for XDP, which takes a frame in one page"), format!("lower it (ip link set {interface} mtu 1500; on veth, at both ends), or leave `interface` out to use kernel sockets")),
            Self::AlreadyAttached { interface } => (format!("{interface} already has an XDP program"), format!("stop the program that attached it, or remove it (ip link set {interface} xdp off)")),
            Self::QueueInUse { interface, queue } => (format!("{interface}: queue {queue} already has an AF_XDP socket"), "stop the program that has it".into()),
            Self::ModeUnavailable { interface, demanded, cause, remedy } => (format!("{interface}: the driver does not offer {demanded} ({cause})"), format!("{remedy}, or use the mode \"auto\"")),
            Self::ModeConflict { interface } => (format!("{interface}: its networks demand different XDP modes"), "give them the same one".into()),
            Self::Program { interface, cause } => (format!("{interface}: the kernel refused the XDP program ({cause})"), "XDP needs Linux 5.10 or later with CONFIG_XDP_SOCKETS; leave `interface` out to use kernel sockets".into()),
            Self::Core { core, allowed } => (format!("core {core} is not available to this process"), format!("choose from {allowed:?}")),
            Self::System { action, cause } => (format!("cannot {action}: {cause}"), "check the machine's memory and limits".into()),
        }
    }

    /// For `map_err` on a call that fails only when the machine is out of something.
    pub(crate) fn system<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |cause| {
            let cause = cause.into();
            if cause.raw_os_error() == Some(libc::EMFILE) {
                let limits =
                    nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE);
                return Self::OpenFiles { limit: limits.map_or(0, |(soft, _)| soft) };
            }
            Self::System { action, cause }
        }
    }

    /// For `map_err` on a call that needs privilege.
    pub(crate) fn privileged<E: Into<io::Error>>(
        interface: &str,
        action: &'static str,
    ) -> impl Fn(E) -> Self {
        move |cause| match cause.into() {
            cause if cause.kind() == io::ErrorKind::PermissionDenied => {
                Self::Capability { interface: interface.into(), action }
            }
            cause => Self::system(action)(cause),
        }
    }
}
