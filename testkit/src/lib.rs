//! What nbgw's tests share: outside judges, skips and recorded traffic.

pub mod audio;
pub mod netns;
pub mod tshark;

use std::io::Write;
use std::path::PathBuf;

/// Says that a test is skipped. In CI nothing may be missing, so there it fails instead.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "a skip is a failure in CI: {reason}");
    say_skipped(reason);
}

fn say_skipped(reason: &str) {
    // Written past the harness's capture, which would hide it.
    let thread = std::thread::current();
    let _ = writeln!(std::io::stderr(), "SKIPPED {}: {reason}", thread.name().unwrap_or("test"));
}

/// Whether `program` is on the PATH. If not, the test is skipped, naming Debian's `package`.
pub fn have_program(program: &str, package: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if !found {
        skip(&format!("needs {program}: install {package}"));
    }
    found
}

/// Whether this process may make namespaces and load XDP programs. If not, the test is skipped.
pub fn have_privilege() -> bool {
    const NET_ADMIN_AND_SYS_ADMIN: u64 = 1 << 12 | 1 << 21;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let privileged = effective.unwrap_or(0) & NET_ADMIN_AND_SYS_ADMIN == NET_ADMIN_AND_SYS_ADMIN;
    if !privileged {
        skip("needs root, for network namespaces and XDP");
    }
    privileged
}

/// A file of recorded traffic under `NBGW_CORPUS`. Without that folder the test is skipped, in
/// CI too: the recordings are not in the repository, and no script can fetch them.
pub fn corpus(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("NBGW_CORPUS");
    if folder.is_none() {
        say_skipped("needs recorded traffic: set NBGW_CORPUS");
    }
    Some(PathBuf::from(folder?).join(name))
}

/// The items of a recorded `.hex` file: one a line, in the last column.
pub fn corpus_items(name: &str) -> Option<Vec<Vec<u8>>> {
    let text = std::fs::read_to_string(corpus(name)?).expect("the corpus file is readable");
    let columns = text.lines().filter_map(|line| line.split('#').next()?.split_whitespace().last());
    Some(columns.map(hex).collect())
}

/// The octets that `text` spells, ignoring white space and colons.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text
        .chars()
        .filter(|c| !c.is_whitespace() && *c != ':')
        .map(|c| c.to_digit(16).expect("a hex digit") as u8)
        .collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}
