//! What every jitter buffer watches: the time from each frame's arrival to its playout.

/// The range of the margins so far. Only what all agree on is drift; jitter moves some of them.
#[derive(Clone, Copy, Debug)]
pub struct Margins {
    pub least: i32,
    pub most: i32,
    count: u32,
}

impl Margins {
    pub const NONE: Self = Self { least: i32::MAX, most: i32::MIN, count: 0 };

    /// Gives the range once it is of `enough` frames, and then starts afresh.
    #[inline(always)]
    pub fn watch(&mut self, margin: i32, enough: u32) -> Option<Self> {
        let (least, most) = (self.least.min(margin), self.most.max(margin));
        *self = Self { least, most, count: self.count + 1 };
        (self.count == enough).then(|| std::mem::replace(self, Self::NONE))
    }
}

/// Late frames on this many occasions show that a buffer is too short for its stream.
const OCCASIONS: u8 = 4;
/// The samples without one after which the count starts afresh.
const CALM: u32 = 24_000;

/// Moves a buffer that keeps losing some share of its frames. One stall is one occasion, however
/// many frames it holds back, and moves nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lateness {
    /// The delay that has been added, which stays for as long as the source does.
    pub extra: u32,
    worst: u32,
    last_occasion: u32,
    occasions: u8,
    is_late: bool,
}

impl Lateness {
    pub const NONE: Self =
        Self { extra: 0, worst: 0, last_occasion: 0, occasions: 0, is_late: false };

    /// Notes a frame that would have been in time with so much more delay.
    pub fn miss(&mut self, by: u32, clock: u32) {
        if clock.wrapping_sub(self.last_occasion) > CALM {
            (self.occasions, self.worst) = (0, 0);
        }
        self.occasions = self.occasions.saturating_add((!self.is_late).into());
        (self.worst, self.last_occasion, self.is_late) = (self.worst.max(by), clock, true);
    }

    /// Notes a frame in time, and gives the delay to add now: whole `step`s, up to `room` in all.
    /// It is more than would have been enough, so that the buffer need not move again.
    #[inline]
    pub fn hit(&mut self, step: u32, room: u32) -> u32 {
        if !std::mem::take(&mut self.is_late) || self.occasions < OCCASIONS {
            return 0;
        }
        let wanted = self.worst.saturating_add(self.worst / 2).div_ceil(step) + 1;
        let added = wanted.min(room.saturating_sub(self.extra) / step) * step;
        *self = Self { extra: self.extra + added, ..Self::NONE };
        added
    }

    /// The stream has been anchored afresh, so its late frames were no matter of jitter.
    pub fn forgive(&mut self) {
        *self = Self { extra: self.extra, ..Self::NONE };
    }
}
