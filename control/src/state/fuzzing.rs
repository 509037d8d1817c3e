//! The journal without its file, for the target in `fuzz/`.

use std::time::Duration;

use super::journal;
use crate::model::record::VERSION;
use crate::{Config, Gateway, Offline};

/// A minute after the fixture of format 1 was written.
const EPOCH: Duration = Duration::from_secs(1_797_735_060);

fn empty(config: &Config) -> Gateway<Offline> {
    let mut gateway = Gateway::empty(config, Offline::new(config, 1, EPOCH), 1);
    gateway.start_keeping();
    gateway
}

/// Restores a journal, runs its calls for a moment, and says whether it was whole.
pub fn journal(config: &Config, file: &[u8]) -> bool {
    let is_whole = journal::read(file).is_ok_and(|read| !read.torn && read.damaged.is_empty());
    if let Ok(contents) = journal::read(&with_good_checksums(file)[..]) {
        let mut gateway = empty(config);
        gateway.restore(contents.state);
        let _ = gateway.reload(config);
        nbgw_signalling::h248::adopt(&gateway);
        gateway.run_until(Duration::from_millis(10));
        gateway.snapshot();
        assert!(journal::read(&write(&gateway)[..]).is_ok());
    }
    is_whole
}

/// No mutation would get past a CRC-32 by chance.
fn with_good_checksums(file: &[u8]) -> Vec<u8> {
    let mut file = file.to_vec();
    for line in file.split_mut(|octet| *octet == b'\n').skip(1) {
        if let Some((checksum, json)) = line.split_at_mut_checked(9) {
            checksum.copy_from_slice(format!("{:08x} ", crc32fast::hash(json)).as_bytes());
        }
    }
    file
}

/// The journal of a gateway after `change`.
pub fn journal_of(config: &Config, change: &dyn Fn(&mut Gateway<Offline>)) -> Vec<u8> {
    let mut gateway = empty(config);
    gateway.declare(config).expect("a valid configuration");
    change(&mut gateway);
    gateway.snapshot();
    write(&gateway)
}

fn write(gateway: &Gateway<Offline>) -> Vec<u8> {
    let mut file = format!("nbgw journal {VERSION}\n").into_bytes();
    let mut records = gateway.records_but_calls();
    records.extend(gateway.calls(None).map(|(id, _)| gateway.call_record(id)));
    journal::encode(&records, &mut file);
    file
}
