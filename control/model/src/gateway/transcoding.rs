//! The transcoders of calls: which pairs of terminations need one, and whether they may have it.

use nbgw_codec::{Band, MissingLibrary};
use nbgw_dsp::{Leg, TranscoderSpec, band};
use nbgw_engine::TerminationId;

use super::draft::Draft;
use super::join::{Join, join, refusal};
use super::kinds::Transport;
use super::plan::Plan;
use super::processors::{Planned, ProcessorKind, ProcessorSpec, Processors};
use super::{Backend, Call, Gateway, Termination};
use crate::{Error, ErrorKind, Result, Transcoding};

impl Processors {
    /// In transcoders, as is [`Self::in_use`].
    pub fn limit(&self) -> usize {
        self.settings.layout.ports as usize / 2
    }

    pub fn in_use(&self) -> usize {
        self.limit() - self.free.len() / 2
    }

    /// Requests that the limit has turned away.
    pub fn refused(&self) -> u64 {
        self.refused.get()
    }

    /// What keeps the codec from being loaded, if anything does.
    pub fn missing(&self, band: Band) -> Option<MissingLibrary> {
        self.libraries.codec(band).err()
    }

    /// For the terminations at `legs`. `sinks` says where media flows.
    pub(super) fn transcoder(
        &self,
        call: &Call,
        legs: &[usize],
        sinks: &[Vec<usize>],
    ) -> ProcessorSpec {
        let Transcoding { jitter, dtx, .. } = self.settings;
        let leg = |from: usize, to| leg(&call.terminations[from], sinks[from].contains(&to));
        let legs = [leg(legs[0], legs[1]), leg(legs[1], legs[0])];
        ProcessorSpec::Transcoder(TranscoderSpec { legs, jitter, dtx })
    }

    fn check_libraries(&self, [a, b]: [&Draft; 2]) -> Result<()> {
        if self.limit() == 0 {
            let remedy = "give both sides one codec, or raise `threads` and `max_calls` there";
            return Err(refusal(a, b, ": `[transcoding]` turns that off", remedy));
        }
        let mut bands = vec![band(a.codec), band(b.codec)];
        bands.dedup();
        let missing: Vec<_> = bands.into_iter().filter_map(|band| self.missing(band?)).collect();
        let Some(first) = missing.first() else { return Ok(()) };
        let packages: Vec<&str> = missing.iter().flat_map(|each| &each.packages).copied().collect();
        let mut remedy = format!("install Debian's {}", packages.join(" and "));
        if self.settings.library_dir.is_some() {
            remedy.push_str(", and check `library_dir`");
        }
        Err(refusal(a, b, &format!(": {first}"), &remedy))
    }

    fn exhausted(&self) -> Error {
        self.refused.set(self.refused.get() + 1);
        let cause = format!("the gateway may transcode only {} calls at once", self.limit());
        let remedy =
            "give both sides one codec, or raise `max_calls` and `threads` in `[transcoding]`";
        Error::new(ErrorKind::Exhausted, cause, remedy).at("codec")
    }
}

impl Plan {
    pub(super) fn needs_transcoding(&self, a: usize, b: usize) -> bool {
        a != b && join(&self.drafts[a], &self.drafts[b]) == Join::Transcoded
    }

    /// The pairs of positions that get a transcoder. One that is `held` already is kept while its
    /// call is on hold, so that the call cannot be refused when it resumes.
    fn transcoded_pairs(&self, held: &[Vec<TerminationId>]) -> Vec<[usize; 2]> {
        let flows = |from, to| self.sinks(from).any(|sink| sink == to);
        let is_held = |a: usize, b: usize| {
            let pair = [a, b].map(|at| self.drafts[at].existing);
            self.topology.links_pair(a, b)
                && held.iter().any(|held| held.iter().copied().map(Some).eq(pair))
        };
        let pairs = (0..self.drafts.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        let wanted = |&[a, b]: &[usize; 2]| {
            self.needs_transcoding(a, b) && (flows(a, b) || flows(b, a) || is_held(a, b))
        };
        pairs.filter(wanted).collect()
    }
}

impl<B: Backend> Gateway<B> {
    /// Whether a transcoder for the two is to be had, or their call has one already.
    pub(super) fn may_transcode(&self, a: &Draft, b: &Draft) -> bool {
        let mut calls =
            [a, b].into_iter().filter_map(|it| self.calls.get(&self.call_of(it.existing?)?));
        let has_room = self.processors.in_use() < self.processors.limit()
            || calls.any(|call| !call.processors.is_empty());
        has_room && self.processors.check_libraries([a, b]).is_ok()
    }

    /// The transcoders that are needed when `plan` replaces the terminations `old`.
    pub(super) fn admit_transcoders(
        &self,
        old: &[&Termination],
        plan: &Plan,
    ) -> Result<Vec<Planned>> {
        let transcoders = &self.processors;
        let held = if transcoders.in_use() > 0 {
            self.legs_among(old, ProcessorKind::Transcoder)
        } else {
            Vec::new()
        };
        let pairs = plan.transcoded_pairs(&held);
        for (number, pair) in pairs.iter().enumerate() {
            let drafts = pair.map(|at| &plan.drafts[at]);
            let here = |error: Error| error.at_item("terminations", drafts[1].entry);
            transcoders.check_libraries(drafts).map_err(here)?;
            if number >= transcoders.free.len() / 2 + held.len() {
                return Err(here(transcoders.exhausted()));
            }
        }
        Ok(pairs
            .iter()
            .map(|pair| Planned { kind: ProcessorKind::Transcoder, legs: pair.into() })
            .collect())
    }
}

fn leg(termination: &Termination, flows: bool) -> Leg {
    let (codec, takes_events) = match &termination.transport {
        Transport::Bearer(bearer) => (bearer.spec.codec, bearer.spec.up.is_none()),
        Transport::Channel(_, codec) => (*codec, false),
    };
    Leg { termination: termination.id(), codec, takes_events, flows }
}
