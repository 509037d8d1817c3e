//! The kernel, and what this process is allowed.

use nix::sys::resource::{Resource, getrlimit};

use super::{Finding, read};

const OLDEST_KERNEL: (u32, u32) = (5, 10);

const IPC_LOCK: u64 = 1 << 14;
const SYS_ADMIN: u64 = 1 << 21;

/// Each with the bits of which any one will do.
const NEEDED: [(&str, u64); 4] = [
    ("CAP_NET_ADMIN", 1 << 12),
    ("CAP_NET_RAW", 1 << 13),
    ("CAP_BPF", 1 << 39 | SYS_ADMIN),
    ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
];

pub(super) fn kernel() -> Finding {
    let has_sockets = read("/proc/net/protocols").lines().any(|line| line.starts_with("XDP "));
    judge_kernel(&read("/proc/sys/kernel/osrelease"), has_sockets)
}

fn judge_kernel(release: &str, has_sockets: bool) -> Finding {
    let mut numbers = release.split(['.', '-']).map(|number| number.parse::<u32>().ok());
    match numbers.next().flatten().zip(numbers.next().flatten()) {
        None => Finding::warning("the kernel's version cannot be read", "mount /proc"),
        Some(version) if version < OLDEST_KERNEL => {
            Finding::failure(format!("Linux {release} is too old"), "boot Linux 5.10 or later")
        }
        Some(_) if !has_sockets => Finding::failure(
            format!("Linux {release} has no AF_XDP"),
            "boot a kernel that has CONFIG_XDP_SOCKETS=y",
        ),
        Some(_) => Finding::ok(format!("Linux {release}, with AF_XDP")),
    }
}

/// The effective set.
#[derive(Clone, Copy)]
pub(super) struct Capabilities(u64);

impl Capabilities {
    pub(super) fn of_this_process() -> Self {
        let status = read("/proc/self/status");
        let set = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        Self(set.and_then(|set| u64::from_str_radix(set.trim(), 16).ok()).unwrap_or(0))
    }

    pub(super) fn judge(self) -> Finding {
        let lacking = NEEDED.iter().filter(|(_, bits)| self.0 & bits == 0);
        let lacking: Vec<&str> = lacking.map(|(name, _)| *name).collect();
        if lacking.is_empty() {
            return Finding::ok("this process may load and attach XDP programs");
        }
        let lacking = lacking.join(" ");
        Finding::failure(
            format!("this process lacks {lacking}"),
            format!("run as root, or give the systemd unit AmbientCapabilities={lacking}"),
        )
    }

    /// The gateway raises its soft limit to the hard one.
    pub(super) fn judge_memory(self, needed_octets: usize) -> Finding {
        let (_, limit) = getrlimit(Resource::RLIMIT_MEMLOCK).unwrap_or_default();
        let needs = format!("the frames take {} MiB", needed_octets.div_ceil(1 << 20));
        if self.0 & IPC_LOCK != 0 {
            Finding::ok(format!("{needs}, and CAP_IPC_LOCK lifts the limit"))
        } else if limit >= needed_octets as u64 {
            Finding::ok(format!("{needs}, which is within the limit"))
        } else {
            Finding::failure(
                format!("{needs}, and the limit is {} KiB", limit >> 10),
                "grant CAP_IPC_LOCK, or give the systemd unit LimitMEMLOCK=infinity",
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict::{Failure, Ok, Warning};
    use super::*;

    #[test]
    fn a_kernel_needs_its_version_and_its_sockets() {
        for (release, has_sockets, verdict) in [
            ("5.10.0-28-amd64", true, Ok),
            ("6.1-rc1", true, Ok),
            ("5.9.16", true, Failure),
            ("4.19.0", true, Failure),
            ("6.18.0", false, Failure),
            ("", false, Warning),
        ] {
            assert_eq!(judge_kernel(release, has_sockets).verdict, verdict, "{release}");
        }
    }
}
