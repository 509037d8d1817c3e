//! The `[transcoding]` table.

use std::path::PathBuf;

use nbgw_engine::{Nanos, TranscodingLayout};
use serde::Deserialize;

use crate::error::within;
use crate::model::Transcoding;
use crate::{Error, Result};

const MAX_THREADS: usize = 64;
const MAX_CALLS: usize = 16_384;
/// Room for a whole E1. Of AMR-WB to G.711, so many take about half of a core.
const CALLS_PER_THREAD: usize = 32;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TranscodingTable {
    threads: Option<usize>,
    cores: Vec<usize>,
    max_calls: Option<usize>,
    jitter_ms: Option<u64>,
    dtx: Option<bool>,
    library_dir: Option<PathBuf>,
}

impl TranscodingTable {
    /// The settings, and the cores of the codec threads.
    pub(super) fn resolve(self) -> Result<(Transcoding, Vec<usize>)> {
        let threads = self.threads.unwrap_or(self.cores.len().max(1));
        let threads = within("threads", threads, 0..=MAX_THREADS)?;
        let max_calls = self.max_calls.unwrap_or(threads * CALLS_PER_THREAD);
        if threads == 0 && max_calls > 0 {
            let remedy = "leave `max_calls` out, or give `threads` a number from 1";
            return Err(Error::invalid("max_calls", "there is no thread to transcode on", remedy));
        }
        if self.library_dir.as_ref().is_some_and(|folder| !folder.is_absolute()) {
            let remedy = r#"write it in full, as in "/usr/local/lib""#;
            return Err(Error::invalid("library_dir", "the path is not absolute", remedy));
        }
        let settings = Transcoding {
            layout: TranscodingLayout {
                threads: threads as u8,
                ports: 2 * within("max_calls", max_calls, 0..=MAX_CALLS)? as u32,
            },
            jitter: Nanos::from_millis(within(
                "jitter_ms",
                self.jitter_ms.unwrap_or(20),
                10..=200,
            )?),
            dtx: self.dtx.unwrap_or(true),
            library_dir: self.library_dir,
        };
        Ok((settings, self.cores))
    }
}
