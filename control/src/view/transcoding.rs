use std::collections::BTreeMap;

use nbgw_codec::Band;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Gateway;
use crate::live::Live;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TranscodingView {
    /// Pairs of terminations that are transcoded.
    pub calls: usize,
    pub max_calls: usize,
    /// By codec, the Debian packages that it still needs.
    pub missing_packages: BTreeMap<String, Vec<String>>,
    pub threads: Vec<CodecThreadView>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CodecThreadView {
    pub thread: usize,
    /// Those that it may run on.
    pub cores: Vec<usize>,
    pub calls: usize,
    pub cpu_seconds: f64,
}

impl TranscodingView {
    pub(super) fn new(gateway: &Gateway<Live>) -> Self {
        let transcoders = &gateway.processors;
        let missing = |(name, band): (&str, Band)| {
            let packages = transcoders.missing(band)?.packages;
            Some((name.to_owned(), packages.into_iter().map(str::to_owned).collect()))
        };
        let codecs = [("AMR", Band::Narrow), ("AMR-WB", Band::Wide)];
        let threads = gateway.backend().dataplane.codec_threads().into_iter();
        let threads = threads.zip(transcoders.by_thread()).enumerate();
        Self {
            calls: transcoders.in_use(),
            max_calls: transcoders.limit(),
            missing_packages: codecs.into_iter().filter_map(missing).collect(),
            threads: threads
                .map(|(thread, (status, calls))| CodecThreadView {
                    thread,
                    cores: status.cores,
                    calls,
                    cpu_seconds: status.cpu_time.as_secs_f64(),
                })
                .collect(),
        }
    }
}
