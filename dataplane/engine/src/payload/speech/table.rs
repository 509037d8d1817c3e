//! What the RFCIs of an Initialisation stand for. Their numbers and order are the initiator's
//! choice (TS 25.415 6.5.2.1), so only the sizes say.

use nbgw_wire::speech::{Family, Format, FrameType, Modes};
use nbgw_wire::up::{Rfc, RfcSet, Rfci};

/// The highest rate of EVS on a circuit-switched bearer: 24.4 kbit/s.
const LARGEST_EVS_BITS: usize = 488;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Table {
    /// `None` if there is no table, or its sizes are of no codec that we know.
    pub family: Option<Family>,
    /// All of them, where there is no `family`.
    pub modes: Modes,
    frame_types: [Option<FrameType>; 64],
    rfcis: [Option<Rfci>; FrameType::COUNT],
}

impl Default for Table {
    fn default() -> Self {
        Self { family: None, modes: Modes::ALL, frame_types: [None; _], rfcis: [None; _] }
    }
}

impl Table {
    /// The table is of the `expected` codec if it has any of its modes, and else of the codec that
    /// has all of its sizes.
    pub(super) fn new(set: &RfcSet, expected: Option<Family>) -> Self {
        let frames = |family: Family| set.iter().map(move |rfc| family.frame_type_of(rfc.bits()));
        let has_speech = |family: &Family| frames(*family).flatten().any(FrameType::is_speech);
        let explains_all = |family: &Family| frames(*family).all(|frame| frame.is_some());
        let found = || Family::ALL.into_iter().filter(explains_all).find(has_speech);
        let Some(family) = expected.filter(has_speech).or_else(found) else {
            return Self::default();
        };
        let modes = frames(family).flatten().collect();
        let mut table = Self { family: Some(family), modes, ..Self::default() };
        for (rfc, frame_type) in set.iter().zip(frames(family)) {
            table.frame_types[usize::from(rfc.rfci.get())] = frame_type;
            // An empty SDU of EVS has no room for its request, so it is never sent.
            if let Some(frame_type) = frame_type.filter(|f| family.sdu_bits(*f) == rfc.bits()) {
                table.rfcis[frame_type.index()].get_or_insert(rfc.rfci);
            }
        }
        table
    }

    /// Whether the table leaves a configuration for `family` standing.
    pub(super) fn suits(&self, family: Family) -> bool {
        self.family.is_none_or(|own| own == family)
    }

    #[inline]
    pub(super) fn frame_type(&self, rfci: Rfci) -> Option<FrameType> {
        self.frame_types[usize::from(rfci.get())]
    }

    #[inline]
    pub(super) fn rfci(&self, frame_type: FrameType) -> Option<Rfci> {
        self.rfcis[frame_type.index()]
    }
}

/// The table that this end proposes for a codec: its modes from the highest down, comfort noise,
/// and NO_DATA.
pub(crate) fn table_of(format: &Format) -> RfcSet {
    let wanted = |frame_type: &FrameType| {
        format.modes.admits(*frame_type) && frame_type.bits() <= LARGEST_EVS_BITS
    };
    let mut set = RfcSet::default();
    for (rfci, frame_type) in (0..).zip(format.family.frame_types().filter(wanted)) {
        let (sizes, count) = format.family.subflows(frame_type);
        let rfc = Rfc { rfci: Rfci::from_field(rfci), subflows: &sizes[..count], ipti: Some(1) };
        set.push(rfc).expect("a codec has fewer frame types than a table has room for");
    }
    set
}
