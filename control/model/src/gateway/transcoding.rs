//! The transcoders of calls: which pairs of terminations need one, and whether they may have it.

use std::cell::Cell;
use std::collections::VecDeque;

use nbgw_codec::{Band, Libraries, MissingLibrary};
use nbgw_engine::{Layout, Leg, TerminationId, TranscoderId, TranscoderSpec, WorkerId};

use super::draft::Draft;
use super::join::{Join, join, refusal};
use super::kinds::Transport;
use super::plan::Plan;
use super::{Backend, Call, Gateway, Termination};
use crate::{Error, ErrorKind, Result, Transcoding};

/// All that is needed to open transcoders.
pub struct Transcoders {
    settings: Transcoding,
    libraries: Libraries,
    free: VecDeque<TranscoderId>,
    /// Each codec thread, and its transcoders.
    load: Vec<(WorkerId, usize)>,
    refused: Cell<u64>,
}

/// Between two terminations of a call.
#[derive(Clone, Copy, Debug)]
pub(super) struct Transcoder {
    id: TranscoderId,
    /// Its place in [`Transcoders::load`].
    thread: usize,
    spec: TranscoderSpec,
    /// Where each leg sends what is meant for the other.
    ports: [TerminationId; 2],
}

impl Transcoders {
    pub(super) fn new(settings: &Transcoding, layout: &Layout) -> Self {
        Self {
            settings: settings.clone(),
            libraries: Libraries::new(settings.library_dir.clone()),
            free: (0..settings.layout.max_transcoders).map(TranscoderId).collect(),
            load: layout.codec_threads().map(|thread| (thread, 0)).collect(),
            refused: Cell::new(0),
        }
    }

    pub fn limit(&self) -> usize {
        self.settings.layout.max_transcoders.into()
    }

    pub fn in_use(&self) -> usize {
        self.limit() - self.free.len()
    }

    pub fn by_thread(&self) -> impl Iterator<Item = usize> {
        self.load.iter().map(|(_, count)| *count)
    }

    /// Requests that the limit has turned away.
    pub fn refused(&self) -> u64 {
        self.refused.get()
    }

    /// What keeps the codec from being loaded, if anything does.
    pub fn missing(&self, band: Band) -> Option<MissingLibrary> {
        self.libraries.codec(band).err()
    }

    fn check_libraries(&self, [a, b]: [&Draft; 2]) -> Result<()> {
        if self.limit() == 0 {
            let remedy = "give both sides one codec, or raise `threads` and `max_calls` there";
            return Err(refusal(a, b, ": `[transcoding]` turns that off", remedy));
        }
        let mut bands = vec![a.codec.band(), b.codec.band()];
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

impl Transcoder {
    fn terminations(&self) -> [TerminationId; 2] {
        self.spec.legs.map(|leg| leg.termination)
    }

    fn port_of(&self, id: TerminationId) -> Option<TerminationId> {
        Some(self.ports[self.terminations().iter().position(|leg| *leg == id)?])
    }
}

impl Call {
    /// Whether what this termination sends or receives passes through a codec.
    pub fn is_transcoded(&self, id: TerminationId) -> bool {
        self.transcoder_ports(id).next().is_some()
    }

    /// The ports of transcoders that face `id`.
    pub(super) fn transcoder_ports(
        &self,
        id: TerminationId,
    ) -> impl Iterator<Item = TerminationId> {
        self.transcoders.iter().filter_map(move |transcoder| transcoder.port_of(id))
    }

    /// Where the termination at `from` sends what is meant for that at `to`.
    pub(super) fn way(&self, from: usize, to: usize) -> TerminationId {
        let [from, to] = [from, to].map(|at| self.terminations[at].id());
        let mut between = self.transcoders.iter().filter(|each| each.port_of(to).is_some());
        between.find_map(|each| each.port_of(from).filter(|_| from != to)).unwrap_or(to)
    }
}

impl Plan {
    pub(super) fn needs_transcoding(&self, a: usize, b: usize) -> bool {
        a != b && matches!(join(&self.drafts[a], &self.drafts[b]), Join::Transcode)
    }

    /// The pairs of positions that get a transcoder. One that is `held` already is kept while its
    /// call is on hold, so that the call cannot be refused when it resumes.
    fn transcoded_pairs(&self, held: &[[TerminationId; 2]]) -> Vec<[usize; 2]> {
        let flows = |from, to| self.sinks(from).any(|sink| sink == to);
        let is_held = |a: usize, b: usize| {
            let pair = [a, b].map(|at| self.drafts[at].existing);
            (self.topology.allows(a, b) || self.topology.allows(b, a))
                && held.iter().any(|held| held.map(Some) == pair)
        };
        let pairs = (0..self.drafts.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        let wanted = |&[a, b]: &[usize; 2]| {
            self.needs_transcoding(a, b) && (flows(a, b) || flows(b, a) || is_held(a, b))
        };
        pairs.filter(wanted).collect()
    }
}

impl<B: Backend> Gateway<B> {
    /// The pairs that are to be transcoded when `plan` replaces the terminations `old`.
    pub(super) fn admit_transcoders(
        &self,
        old: &[&Termination],
        plan: &Plan,
    ) -> Result<Vec<[usize; 2]>> {
        let transcoders = &self.transcoders;
        let held = if transcoders.in_use() > 0 { self.transcoded_among(old) } else { Vec::new() };
        let pairs = plan.transcoded_pairs(&held);
        for (number, pair) in pairs.iter().enumerate() {
            let drafts = pair.map(|at| &plan.drafts[at]);
            let here = |error: Error| error.at_item("terminations", drafts[1].entry);
            transcoders.check_libraries(drafts).map_err(here)?;
            if number >= transcoders.free.len() + held.len() {
                return Err(here(transcoders.exhausted()));
            }
        }
        Ok(pairs)
    }

    /// The pairs that any of `terminations` is transcoded in.
    fn transcoded_among(&self, terminations: &[&Termination]) -> Vec<[TerminationId; 2]> {
        let pairs_of = |termination: &&Termination| {
            let id = termination.id();
            let call = self.call_of(id).and_then(|call| self.calls.get(&call));
            let transcoders = call.into_iter().flat_map(|call| &call.transcoders);
            transcoders.map(Transcoder::terminations).filter(move |pair| pair.contains(&id))
        };
        let mut pairs: Vec<_> = terminations.iter().flat_map(pairs_of).collect();
        pairs.sort();
        pairs.dedup();
        pairs
    }

    /// Gives `call` a transcoder for each of `pairs`, and no other. `sinks` says where media flows.
    pub(super) fn set_transcoders(
        &mut self,
        call: &mut Call,
        pairs: &[[usize; 2]],
        sinks: &[Vec<usize>],
    ) {
        let Transcoding { jitter, dtx, .. } = self.transcoders.settings;
        let leg = |from: usize, to| leg(&call.terminations[from], sinks[from].contains(&to));
        let spec =
            |&[a, b]: &[usize; 2]| TranscoderSpec { legs: [leg(a, b), leg(b, a)], jitter, dtx };
        let specs: Vec<TranscoderSpec> = pairs.iter().map(spec).collect();
        let serves = |transcoder: &Transcoder, spec: &TranscoderSpec| {
            transcoder.terminations() == spec.legs.map(|leg| leg.termination)
        };
        let unwanted = |old: &mut Transcoder| !specs.iter().any(|spec| serves(old, spec));
        call.transcoders.extract_if(.., unwanted).for_each(|old| self.close_transcoder(old));
        for spec in specs {
            match call.transcoders.iter_mut().find(|old| serves(old, &spec)) {
                Some(old) if old.spec == spec => {}
                Some(old) => {
                    old.spec = spec;
                    self.order_transcoder(old);
                }
                None => call.transcoders.push(self.open_transcoder(spec)),
            }
        }
    }

    fn open_transcoder(&mut self, spec: TranscoderSpec) -> Transcoder {
        let Transcoders { free, load, .. } = &mut self.transcoders;
        let thread = (0..load.len()).min_by_key(|thread| load[*thread].1);
        let (id, thread) = free.pop_front().zip(thread).expect("the plan was admitted");
        load[thread].1 += 1;
        let ports = self.backend.directory().transcoder(id);
        let transcoder = Transcoder { id, thread, spec, ports };
        self.order_transcoder(&transcoder);
        transcoder
    }

    fn order_transcoder(&mut self, Transcoder { id, thread, spec, .. }: &Transcoder) {
        let Transcoders { libraries, load, .. } = &self.transcoders;
        let command =
            self.backend.directory().set_transcoder(*id, load[*thread].0, spec, libraries);
        self.backend.submit(command.expect("the plan has loaded the libraries"));
    }

    pub(super) fn close_transcoder(&mut self, Transcoder { id, thread, .. }: Transcoder) {
        self.submit(|directory| directory.close_transcoder(id));
        self.transcoders.load[thread].1 -= 1;
        self.transcoders.free.push_back(id);
    }
}

fn leg(termination: &Termination, flows: bool) -> Leg {
    let (codec, event_clock_khz) = match &termination.transport {
        Transport::Bearer(bearer) => {
            (bearer.spec.codec, bearer.spec.up.is_none().then(|| bearer.spec.clock_khz()))
        }
        Transport::Channel(_, codec) => (*codec, None),
    };
    Leg { termination: termination.id(), codec, event_clock_khz, flows }
}
