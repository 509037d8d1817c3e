//! A module for each fuzz target. Its `seeds` makes valid inputs, and its `run` takes any input and
//! says whether that was accepted.

pub mod capture;
pub mod engine;
pub mod frames;
pub mod h248;
pub mod mgcp;
pub mod multiplex;
pub mod pseudowire;
pub mod rate_adaptation;
pub mod rtcp;
pub mod sdp;
mod site;
pub mod state;
pub mod up;

use std::fs;
use std::path::Path;

#[macro_export]
macro_rules! target {
    ($name:ident) => {
        use $crate::$name::{run, seeds};

        libfuzzer_sys::fuzz_target!(init: $crate::sow(stringify!($name), &seeds(), run), |input: &[u8]| {
            run(input);
        });
    };
}

/// Writes the seeds where cargo-fuzz looks for a target's corpus.
pub fn sow(target: &str, seeds: &[Vec<u8>], run: fn(&[u8]) -> bool) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder).expect("a folder for the corpus");
    for (number, seed) in seeds.iter().enumerate() {
        assert!(run(seed), "seed {number} is not valid: {}", seed.escape_ascii());
        fs::write(folder.join(format!("seed-{number}")), seed).expect("room for the corpus");
    }
}

/// Parts the messages of a text protocol. UTF-8 never has this octet.
const SEPARATOR: u8 = 0xff;

fn dialogue(messages: &[String]) -> Vec<u8> {
    messages.iter().map(String::as_bytes).collect::<Vec<_>>().join(&SEPARATOR)
}

fn messages(dialogue: &[u8]) -> Vec<&[u8]> {
    dialogue.split(|octet| *octet == SEPARATOR).take(32).collect()
}

fn counting(octets: usize) -> Vec<u8> {
    (1..=u8::MAX).cycle().take(octets).collect()
}
