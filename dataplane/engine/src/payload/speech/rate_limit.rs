//! Rate control in a form that is no protocol's own (TS 29.414 7.4.4). A mode set, an RFCI table,
//! a CMR and a Rate Control frame each narrow the limit of their bearer, and every other bearer of
//! the call puts that limit to its own peer, in its own way.

use nbgw_wire::speech::{Bandwidth, Family, FrameType, ModeRequest, Modes};
use nbgw_wire::up::{Barred, Rfc, RfcSet};

use super::Speech;
use crate::base::SourceId;

/// The other terminations of the largest call.
const MAX_PARTNERS: usize = 7;

/// What a bearer's peer wants to be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    pub modes: Modes,
    pub request: ModeRequest,
    /// For tables of no known codec: the highest [`rate`] allowed.
    max_rate: u32,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { modes: Modes::ALL, request: ModeRequest::NONE, max_rate: u32::MAX }
    }
}

impl RateLimit {
    pub(super) fn pack(self) -> [u8; 16] {
        let limits = u64::from(self.max_rate) << 8 | u64::from(self.request.0);
        (u128::from(self.modes.0) << 64 | u128::from(limits)).to_ne_bytes()
    }

    pub fn unpack(packed: &[u8]) -> Option<Self> {
        let packed = u128::from_ne_bytes(packed.try_into().ok()?);
        let (modes, request) = (Modes((packed >> 64) as u64), ModeRequest(packed as u8));
        Some(Self { modes, request, max_rate: (packed >> 8) as u32 })
    }
}

/// The limits of a bearer's partners.
#[derive(Debug, Default)]
pub(super) struct RateLimits([Option<(SourceId, RateLimit)>; MAX_PARTNERS]);

impl RateLimits {
    pub(super) fn set(&mut self, partner: SourceId, limit: RateLimit) {
        self.retain(|other| other != partner);
        if let Some(free) = self.0.iter_mut().find(|slot| slot.is_none()) {
            *free = Some((partner, limit));
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(SourceId) -> bool) {
        self.0 = self.0.map(|slot| slot.filter(|(partner, _)| keep(*partner)));
    }

    /// What suits them all.
    fn common(&self) -> RateLimit {
        self.0.iter().flatten().fold(RateLimit::default(), |a, (_, b)| RateLimit {
            modes: a.modes & b.modes,
            request: if b.request.rate() < a.request.rate() { b.request } else { a.request },
            max_rate: a.max_rate.min(b.max_rate),
        })
    }
}

/// Bits in each timing interval, in sixteenths.
fn rate(rfc: &Rfc<'_>) -> u32 {
    16 * rfc.bits() as u32 / u32::from(rfc.ipti.unwrap_or(1).max(1))
}

impl Speech {
    /// The limit of this bearer's own peer. `rate_control` is what it has barred, of which table.
    pub(super) fn limit(&self, rate_control: Option<(Barred, &RfcSet)>) -> RateLimit {
        let mut limit =
            RateLimit { modes: self.modes(), request: self.heard, ..RateLimit::default() };
        let Some((barred, set)) = rate_control else { return limit };
        let allowed = || set.iter().filter(|rfc| !barred.contains(rfc.rfci));
        limit.max_rate = allowed().map(|rfc| rate(&rfc)).max().unwrap_or(0);
        if self.table.family.is_some() {
            let left =
                limit.modes & allowed().filter_map(|rfc| self.table.frame_type(rfc.rfci)).collect();
            limit.modes = if left.is_empty() { limit.modes.iter().take(1).collect() } else { left };
            // A request is made even when nothing is barred, since "none" may not undo the last.
            if limit.request == ModeRequest::NONE {
                limit.request = self.request_for_highest(limit.modes);
            }
        }
        limit
    }

    fn widest(&self) -> Bandwidth {
        self.format.map_or(Bandwidth::Full, |format| format.bandwidth)
    }

    fn request_for_highest(&self, modes: Modes) -> ModeRequest {
        modes
            .iter()
            .next_back()
            .map_or(ModeRequest::NONE, |top| ModeRequest::new(top, self.widest()))
    }

    /// The modes that the peer has and the partners can take, or with none in common, all it has.
    fn passable_modes(&self) -> Modes {
        let common = self.modes() & self.limits.common().modes;
        if common.is_empty() { self.modes() } else { common }
    }

    /// The partners' limit as a request in band, within this bearer's modes.
    pub(super) fn request_to_make(&self) -> ModeRequest {
        let (modes, asked) = (self.passable_modes(), self.limits.common().request);
        if asked != ModeRequest::NONE {
            return asked.within(modes, self.widest());
        }
        let highest = self.request_for_highest(modes);
        if highest == self.request_for_highest(self.modes()) { ModeRequest::NONE } else { highest }
    }

    /// The partners' limit as Rate Control. Comfort noise is never barred, nor is the last rate left.
    pub(super) fn rfcis_to_bar(&self, set: &RfcSet) -> Barred {
        let Some(family) = self.table.family else {
            let rates = set.iter().map(|rfc| rate(&rfc)).filter(|rate| *rate > 0);
            let limit = self.limits.common().max_rate.max(rates.min().unwrap_or(0));
            return set.iter().filter(|rfc| rate(rfc) > limit).map(|rfc| rfc.rfci).collect();
        };
        // The request of EVS travels in band (7.4.4.3).
        let limit = if family == Family::Evs { usize::MAX } else { self.request.rate() };
        let modes = self.passable_modes();
        let unwanted =
            |mode: FrameType| mode.is_speech() && (!modes.admits(mode) || mode.bits() > limit);
        let rfcis = set.iter().map(|rfc| rfc.rfci);
        rfcis.filter(|rfci| self.table.frame_type(*rfci).is_some_and(unwanted)).collect()
    }
}
