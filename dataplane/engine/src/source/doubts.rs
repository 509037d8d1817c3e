//! What a stream remembers of packets that did not fit it. All times are in samples.

/// A source has stopped when its next packet is this late.
const STOPPED: u32 = 480;
/// The longest packet, 200 ms. A longer interval was a pause.
const LONGEST_INTERVAL: u32 = 1600;
/// A source that was displaced is forgotten after a silence longer than that between SID frames.
const FORGOTTEN: u32 = 4000;
/// How long after a step, and how far from it, packets of the old numbering may still come.
const STRAGGLING: (u32, u16) = (1600, 8);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Doubts {
    /// The SSRCs that others have displaced, and when each was last heard.
    rivals: [Option<(u32, u32)>; 3],
    probation: Probation,
    /// The highest sequence number before the last step, and when that was.
    step: Option<(u16, u32)>,
}

/// Packets in a row that were refused, while the stream itself stood still.
#[derive(Clone, Copy, Debug, Default)]
struct Probation {
    sequence: u16,
    highest: u16,
    count: u8,
    since: u32,
}

impl Doubts {
    /// Whether `ssrc` displaces the source that is `followed`, given with when it was last heard.
    /// A newcomer does so at once, so that a change of source loses nothing. One that was displaced
    /// and has gone on sending waits until the other has stopped.
    pub(super) fn takes_over(
        &mut self,
        ssrc: u32,
        followed: (u32, u32),
        interval: u32,
        clock: u32,
    ) -> bool {
        let silence = |(_, heard): (u32, u32)| clock.wrapping_sub(heard);
        let own = self.rivals.iter().position(|rival| rival.is_some_and(|it| it.0 == ssrc));
        let waits = own.and_then(|at| self.rivals[at]).is_some_and(|it| silence(it) < FORGOTTEN)
            && silence(followed) <= STOPPED + interval.min(LONGEST_INTERVAL);
        let oldest =
            (0..self.rivals.len()).max_by_key(|at| self.rivals[*at].map_or(u32::MAX, silence));
        self.rivals[own.or(oldest).unwrap_or(0)] =
            Some(if waits { (ssrc, clock) } else { followed });
        !waits
    }

    /// Whether a packet that was refused shows that the source has started afresh. Two in a row do
    /// if they cannot be of the stream (RFC 3550 A.1). Four do if they come at its pace, as a burst
    /// of duplicates does not.
    pub(super) fn has_restarted(
        &mut self,
        sequence: u16,
        highest: u16,
        is_alien: bool,
        interval: u32,
        clock: u32,
    ) -> bool {
        let last = self.probation;
        if last.count > 0 && (last.sequence, last.highest) == (sequence, highest) {
            return false;
        }
        // They may be out of order too.
        let is_near = matches!(sequence.wrapping_sub(last.sequence) as i16, -3..=-1 | 1..=3);
        let goes_on = last.count > 0 && last.highest == highest && is_near;
        let (count, since) =
            if goes_on { (last.count.saturating_add(1), last.since) } else { (1, clock) };
        self.probation = Probation { sequence, highest, count, since };
        let is_paced = clock.wrapping_sub(since) > interval.min(160);
        (count >= 2 && is_alien) || (count >= 4 && is_paced)
    }

    pub(super) fn note_step(&mut self, highest: u16, clock: u32) {
        self.step = Some((highest, clock));
    }

    pub(super) fn is_straggler(&self, sequence: u16, clock: u32) -> bool {
        self.step.is_some_and(|(highest, at)| {
            clock.wrapping_sub(at) < STRAGGLING.0
                && (sequence.wrapping_sub(highest) as i16).unsigned_abs() <= STRAGGLING.1
        })
    }
}
