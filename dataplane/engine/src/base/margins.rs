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
