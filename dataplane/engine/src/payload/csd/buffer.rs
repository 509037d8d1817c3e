//! Holds the SDUs from Iu until the 64 kbit/s stream has room for them.

use crate::base::{DropReason, Hint, Lateness, Margins, Nanos, SourceId, Written};
use crate::source::{Marks, Pace, Timeline};

const SLOTS: usize = 32;
/// One slot is kept for the SDU that is being sent.
const DEPTH: u16 = SLOTS as u16 - 1;
const NO_SLOT: u8 = u8::MAX;

/// Eight RLP frames. A call seldom has more waiting.
const NEAR_OCTETS: usize = 576;

/// SDUs in the order of their turns. A turn may have none.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct SduBuffer {
    /// The slots that do not fit in `near`.
    far: Box<[u8]>,
    /// The lowest free slot is always taken, so that a call keeps using the same few cache lines.
    free: u32,
    /// The turn that comes next.
    head: u16,
    current: u8,

    sdu_octets: u8,
    near_slots: u8,
    turns: [u8; SLOTS],
    near: [u8; NEAR_OCTETS],
}

impl SduBuffer {
    pub(super) fn new(sdu_octets: usize) -> Self {
        let near_slots = NEAR_OCTETS / sdu_octets;
        Self {
            far: vec![0; SLOTS.saturating_sub(near_slots) * sdu_octets].into(),
            near: [0; _],
            near_slots: near_slots as u8,
            free: u32::MAX,
            head: 0,
            current: NO_SLOT,

            sdu_octets: sdu_octets as u8,
            turns: [NO_SLOT; _],
        }
    }

    /// The SDUs that wait.
    pub(super) fn len(&self) -> u16 {
        self.free.count_zeros() as u16 - u16::from(self.current != NO_SLOT)
    }

    /// Gives `sdu` the turn that is `ahead` of the next, less than [`DEPTH`].
    #[inline(always)]
    pub(super) fn put(&mut self, ahead: u16, sdu: &[u8]) {
        let turn = &mut self.turns[usize::from(self.head.wrapping_add(ahead)) % SLOTS];
        if *turn == NO_SLOT {
            *turn = self.free.trailing_zeros() as u8;
            self.free &= !(1 << *turn);
        }
        let slot = *turn;
        let (is_far, at) = self.locate(slot);
        (if is_far { &mut *self.far } else { &mut self.near })[at..][..sdu.len()]
            .copy_from_slice(sdu);
    }

    /// Moves on to the next turn.
    pub(super) fn advance(&mut self) {
        self.free |= 1_u32.unbounded_shl(self.current.into());
        self.current = std::mem::replace(&mut self.turns[usize::from(self.head) % SLOTS], NO_SLOT);

        self.head = self.head.wrapping_add(1);
    }

    /// The SDU whose turn it is.
    #[inline(always)]
    pub(super) fn current(&self) -> Option<&[u8]> {
        self.slot(self.current)
    }

    #[inline(always)]
    fn slot(&self, slot: u8) -> Option<&[u8]> {
        let (is_far, at) = self.locate(slot);
        (if is_far { &self.far[..] } else { &self.near }).get(at..)?.get(..self.sdu_octets.into())
    }

    /// Whether a slot is in `far`, and where it starts.
    #[inline(always)]
    fn locate(&self, slot: u8) -> (bool, usize) {
        let far = slot.checked_sub(self.near_slots);
        (far.is_some(), usize::from(far.unwrap_or(slot)) * usize::from(self.sdu_octets))
    }

    /// Fetches the SDUs of the next two turns.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        for ahead in 0..2 {
            self.prefetch_slot(self.turns[(usize::from(self.head) + ahead) % SLOTS]);
        }
    }

    /// Fetches the place of the next SDU to come.
    #[inline(always)]
    pub(crate) fn prefetch_vacancy(&self) {
        self.prefetch_slot(self.free.trailing_zeros() as u8);
    }

    #[inline(always)]
    fn prefetch_slot(&self, slot: u8) {
        if let Some(sdu) = self.slot(slot) {
            Hint::at(sdu).fetch();
            Hint::at(sdu).plus(sdu.len().wrapping_sub(1)).fetch();
        }
    }
}

/// SDUs over which the margin is watched before a slip is decided.
const WATCHED_SDUS: u32 = 64;
/// SDUs that miss their turn for this long come from a stream that has moved. Those that a stall
/// held back arrive all at once.
const PATIENCE: Nanos = Nanos::from_millis(30);
/// The 16 kHz ticks of one sample.
const TICKS: u32 = 2;

/// Gives each SDU of a transparent bearer the turn that its place in the stream says, so that a lost
/// one leaves a gap of its own length (TR 23.910 6.2.2).
#[derive(Debug)]
pub(super) struct Placement {
    source: SourceId,
    /// A number plus this is a turn.
    offset: u16,
    timeline: Timeline,
    /// The number, time and timestamp of the last SDU placed.
    last: (u16, u32, u32),
    lateness: Lateness,
    misfit_since: Option<Nanos>,
    margins: Margins,
    period: i32,
    jitter: i32,
}

impl Placement {
    pub(super) fn new(period_samples: u32, jitter: Nanos) -> Self {
        Self {
            source: SourceId::NONE,
            offset: 0,
            timeline: Timeline::default(),
            last: (0, 0, 0),
            lateness: Lateness::NONE,
            misfit_since: None,
            margins: Margins::NONE,
            period: period_samples as i32,
            jitter: jitter.samples() as i32,
        }
    }

    /// The next turn comes in `wait` samples.
    pub(super) fn place(
        &mut self,
        buffer: &mut SduBuffer,
        marks: Marks,
        sdu: &[u8],
        wait: i32,
        now: Nanos,
    ) -> Result<Written, DropReason> {
        let (is_new, clock) = (marks.source != self.source, now.samples() as u32);
        if is_new {
            (self.timeline, self.lateness) = (Timeline::default(), Lateness::NONE);
        }
        let pace = Pace { is_up: true, is_speech: false };
        let (time, _) = self.timeline.place(marks, self.period as u16, pace, clock);
        let steps = (time.wrapping_sub(self.last.1) as i32)
            .saturating_add(self.period / 2)
            .div_euclid(self.period);
        let (number, mut written) = (self.last.0.wrapping_add(steps as u16), Written::InPlace);
        let mut ahead = number.wrapping_add(self.offset).wrapping_sub(buffer.head);
        if is_new || ahead >= DEPTH {
            if !is_new {
                self.check_moved(steps, marks.timestamp, ahead, now)?;
                written = Written::Slipped;
            }
            ahead = self.turns_for(self.jitter + self.lateness.extra as i32 - wait).min(DEPTH - 1);
            (self.source, self.margins) = (marks.source, Margins::NONE);
            self.offset = buffer.head.wrapping_add(ahead).wrapping_sub(number);
            self.lateness.forgive();
        }
        buffer.put(ahead, sdu);
        (self.last, self.misfit_since) = ((number, time, marks.timestamp), None);

        let room = (i32::from(DEPTH - 1) * self.period - self.ceiling()).max(0) as u32;
        let turns = self.lateness.hit(self.period as u32, room) / self.period as u32;
        let margin = wait + i32::from(ahead) * self.period - self.lateness.extra as i32;
        if turns > 0 {
            (self.offset, self.margins) = (self.offset.wrapping_add(turns as u16), Margins::NONE);
            written = Written::Slipped;
        } else if self
            .margins
            .watch(margin, WATCHED_SDUS)
            .is_some_and(|all| self.slip_if_drifted(all))
        {
            written = Written::Slipped;
        }
        Ok(written)
    }

    /// The margin above which the stream slips.
    fn ceiling(&self) -> i32 {
        2 * (self.jitter + self.period).min(self.jitter / 2 + 4 * self.period)
    }

    /// Decides whether an SDU that misses the buffer is lost, or the first of a new timeline.
    #[cold]
    fn check_moved(
        &mut self,
        steps: i32,
        timestamp: u32,
        ahead: u16,
        now: Nanos,
    ) -> Result<(), DropReason> {
        let samples = timestamp.wrapping_sub(self.last.2) as i32 / TICKS as i32;
        let has_paused = steps > 0 && samples - self.period / 2 > steps.saturating_mul(self.period);
        if has_paused || now - *self.misfit_since.get_or_insert(now) >= PATIENCE {
            return Ok(());
        }
        let turns @ ..0 = ahead as i16 else { return Err(DropReason::Early) };
        self.lateness
            .miss(u32::from(turns.unsigned_abs()) * self.period as u32, now.samples() as u32);
        Err(DropReason::Late)
    }

    #[cold]
    fn slip_if_drifted(&mut self, Margins { least, most, .. }: Margins) -> bool {
        let shift = if most < self.jitter / 2 {
            self.turns_for(self.jitter - most)
        } else if least > self.ceiling() {
            (((least - self.jitter) / self.period) as u16).wrapping_neg()
        } else {
            0
        };
        self.offset = self.offset.wrapping_add(shift);
        shift != 0
    }

    fn turns_for(&self, samples: i32) -> u16 {
        (samples.max(0) as u32).div_ceil(self.period as u32) as u16
    }
}
