//! The IWF of a transparent V.110 call: between one sub-stream of the A interface and a V.110
//! channel of the ISDN, with the status bits of TS 29.007 table 8. Both have the same frame at the
//! same intermediate rate, so the data and the E bits cross as they are.

use nbgw_wire::csd::v110::{self, Dce, Frame, Side};
use nbgw_wire::csd::{Aligner, Framing, Slot, i460};

use super::adaptor::{Block, Found};
use super::buffer::SduBuffer;
use super::supervision::Supervision;
use crate::base::DropReason;

/// V.110 7.1.5: a terminal adaptor that has lost sync gives up after three seconds.
const RESYNC_BLOCKS: u16 = 600;
const FAULTS: [DropReason; 2] = [DropReason::DataMalformed, DropReason::DataNoSync];

#[derive(Debug)]
pub(super) struct Iwf {
    /// What lies behind the bearer. The rest of the call is the other side.
    peer: Side,
    from_ue: Stream,
    from_isdn: Stream,
    terminal: TerminalAdaptor,
}

impl Iwf {
    pub(super) fn new(framing: Framing, peer: Side) -> Self {
        let [from_ue, from_isdn] = [(); 2].map(|()| Stream::new(framing == Framing::V110Narrow));
        let terminal =
            TerminalAdaptor { dce: Dce::OFF, last_read: None, blocks_without_sync: RESYNC_BLOCKS };
        Self { peer, from_ue, from_isdn, terminal }
    }

    pub(super) fn in_sync(&self) -> bool {
        self.from_ue.supervision.in_sync() && self.from_isdn.supervision.in_sync()
    }

    #[inline(never)]
    pub(super) fn fill(&mut self, sdus: &mut SduBuffer, block: &mut Block) {
        sdus.advance();
        let sdu = sdus.current().and_then(<[u8]>::first_chunk);
        *block = self.relay(self.peer, sdu.unwrap_or(&[0xff; _]));
    }

    /// Reports the faults of both directions.
    #[inline(never)]
    pub(super) fn push(&mut self, block: &Block, found: &mut Found<'_>) {
        found(Ok((&self.relay(self.peer.other(), block), 1)));
        for stream in [&mut self.from_ue, &mut self.from_isdn] {
            for (reason, count) in FAULTS.into_iter().zip(std::mem::take(&mut stream.faults)) {
                (0..count).for_each(|_| found(Err(reason)));
            }
        }
    }

    fn relay(&mut self, from: Side, block: &Block) -> Block {
        let Self { from_ue, from_isdn, terminal, .. } = self;
        match from {
            Side::Isdn => {
                from_isdn.receive(block, |frame| terminal.read(frame));
                terminal.pass_block(from_isdn.supervision.in_sync());
                from_isdn.send(|frame| frame.towards_ue(terminal.dce))
            }
            Side::Ue => {
                from_ue.receive(block, |_| {});
                from_ue.send(|frame| match terminal.blocks_without_sync {
                    0 => frame.from_ue(),
                    // V.110 7.1.2.1: ones, and every status bit OFF.
                    RESYNC_BLOCKS => frame.emptied(),
                    _ => frame.from_ue().without_x(),
                })
            }
        }
    }
}

/// The end of the ISDN's V.110 channel, which the tables know by its V.24 circuits.
#[derive(Debug)]
struct TerminalAdaptor {
    dce: Dce,
    last_read: Option<Dce>,
    /// Up to [`RESYNC_BLOCKS`], which also stands for the time before the first sync.
    blocks_without_sync: u16,
}

impl TerminalAdaptor {
    /// Twice in a row, since a frame whose end is lost reads as OFF, and would drop the carrier.
    fn read(&mut self, frame: Option<Frame>) {
        let read = frame.map(Frame::dce);
        if std::mem::replace(&mut self.last_read, read) == read {
            self.dce = read.unwrap_or(self.dce);
        }
    }

    fn pass_block(&mut self, in_sync: bool) {
        self.blocks_without_sync =
            if in_sync { 0 } else { (self.blocks_without_sync + 1).min(RESYNC_BLOCKS) };
        if self.blocks_without_sync == RESYNC_BLOCKS {
            self.dce = Dce::OFF;
        }
    }
}

/// One direction. A frame goes out in every frame's time, whatever comes in.
#[derive(Debug)]
struct Stream {
    /// At 8 kbit/s, where a frame takes two blocks.
    is_narrow: bool,
    aligner: Aligner<{ v110::FRAME_OCTETS }, { v110::SYNC_ZEROS }>,
    supervision: Supervision,
    /// How many of each of [`FAULTS`] have yet to be reported.
    faults: [u8; 2],
    /// The next to go: the last that came, emptied once it has gone.
    next: Frame,
    second_half: Option<[u8; v110::FRAME_OCTETS / 2]>,
}

impl Stream {
    fn new(is_narrow: bool) -> Self {
        Self {
            is_narrow,
            aligner: Aligner::default(),
            supervision: Supervision::default(),
            faults: [0; _],
            next: Frame::IDLE,
            second_half: None,
        }
    }

    /// `watch` sees each frame, or `None` for one that is missing or malformed.
    fn receive(&mut self, block: &Block, mut watch: impl FnMut(Option<Frame>)) {
        let mut octets = [0; v110::FRAME_OCTETS];
        let octets = if self.is_narrow {
            i460::extract::<1>(block, 0, &mut octets);
            &octets[..v110::FRAME_OCTETS / 2]
        } else {
            i460::extract::<2>(block, 0, &mut octets);
            &octets[..]
        };
        self.aligner.push(octets, |slot| {
            let frame = if let Slot::Frame(octets) = slot { Frame::parse(octets) } else { None };
            watch(frame);
            if let Some(frame) = frame {
                self.supervision.good();
                if self.supervision.in_sync() {
                    self.next = frame;
                }
            } else if let Some(reason) = self.supervision.bad() {
                let count = &mut self.faults[usize::from(reason != FAULTS[0])];
                *count = count.saturating_add(1);
            }
        });
    }

    fn send(&mut self, map: impl FnOnce(Frame) -> Frame) -> Block {
        let mut block = [0xff; _];
        if let Some(half) = self.second_half.take() {
            i460::insert::<1>(&half, 0, &mut block);
            return block;
        }
        let octets = map(self.next).emit();
        self.next = self.next.emptied();
        if self.is_narrow {
            i460::insert::<1>(&octets[..v110::FRAME_OCTETS / 2], 0, &mut block);
            self.second_half = octets.last_chunk().copied();
        } else {
            i460::insert::<2>(&octets, 0, &mut block);
        }
        block
    }
}
