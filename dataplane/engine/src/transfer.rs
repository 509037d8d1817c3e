//! Records that pass between workers: a datagram that came to the wrong one, or a frame of a call
//! that spans two.

use nbgw_wire::ids::Port;
use nbgw_wire::up::Fqc;

use crate::base::{
    BearerId, Content, DropReason, Frame, Inbound, Ip, NetworkId, Output, Peer, SourceId,
    TerminationId, WorkerId,
};
use crate::shared::Directory;

const DATAGRAM: u8 = 0;
const FRAME: u8 = 1;
const DROPPED: u8 = 2;
/// No CRC-10 has this value.
const NO_CRC: u16 = u16::MAX;
const LARGEST_UDP_PAYLOAD: usize = 65_535;

pub(crate) enum Record<'a> {
    Datagram(Inbound<'a>),
    Frame(TerminationId, Frame<'a>),
    /// A frame of this bearer was unusable where it went.
    Dropped(BearerId, DropReason),
}

impl<'a> Record<'a> {
    pub(crate) fn parse(mut rest: &'a [u8]) -> Option<Self> {
        let [kind] = take(&mut rest)?;
        if kind == DROPPED {
            let id = BearerId(u32::from_ne_bytes(take(&mut rest)?));
            return Some(Self::Dropped(id, *DropReason::ALL.get(usize::from(*rest.first()?))?));
        }
        if kind == DATAGRAM {
            let network = NetworkId(u8::from_ne_bytes(take(&mut rest)?));
            let local_port = Port(u16::from_ne_bytes(take(&mut rest)?));
            let ip = Ip(u128::from_ne_bytes(take(&mut rest)?));
            let remote = Peer { ip, port: Port(u16::from_ne_bytes(take(&mut rest)?)) }.address();
            return Some(Self::Datagram(Inbound { network, local_port, remote, payload: rest }));
        }
        let sink = TerminationId::unpack(u32::from_ne_bytes(take(&mut rest)?));
        let content = Content::unpack(take(&mut rest)?)?;
        let source = SourceId(u32::from_ne_bytes(take(&mut rest)?));
        let sequence = u16::from_ne_bytes(take(&mut rest)?);
        let mut frame =
            Frame::new(content, source, sequence, u32::from_ne_bytes(take(&mut rest)?), &[]);
        let [marker, quality] = take(&mut rest)?;
        (frame.marker, frame.quality) = (marker != 0, Fqc::from_bits(quality));
        frame.payload_crc = Some(u16::from_ne_bytes(take(&mut rest)?)).filter(|crc| *crc != NO_CRC);
        let extension_octets = u16::from_ne_bytes(take(&mut rest)?);
        (frame.extension, frame.payload) = rest.split_at_checked(extension_octets.into())?;
        Some(Self::Frame(sink, frame))
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// Writes records, in buffers that are large enough for any from the start.
#[derive(Debug)]
pub(crate) struct Courier {
    header: Vec<u8>,
    /// By worker: its entries of the multiplex at hand.
    entries: Box<[Vec<u8>]>,
}

impl Courier {
    pub(crate) fn new(workers: u8) -> Self {
        let buffer = || Vec::with_capacity(LARGEST_UDP_PAYLOAD + 64);
        Self { header: buffer(), entries: (0..workers).map(|_| buffer()).collect() }
    }

    /// Sets entries aside, so that each worker gets its share of a multiplex in one record.
    #[inline(always)]
    pub(crate) fn keep_entries(&mut self, to: WorkerId, entries: &[u8]) {
        self.entries[usize::from(to.0)].extend_from_slice(entries);
    }

    /// Sends every share but that of `own`, which it lends until [`Self::take_back`].
    pub(crate) fn send_entries(
        &mut self,
        multiplex: &Inbound<'_>,
        own: WorkerId,
        out: &mut dyn Output,
    ) -> Vec<u8> {
        let own = std::mem::take(&mut self.entries[usize::from(own.0)]);
        self.describe(multiplex);
        for (worker, entries) in
            (0..=u8::MAX).zip(&mut self.entries).filter(|(_, entries)| !entries.is_empty())
        {
            out.transfer(WorkerId(worker), &self.header, entries);
            entries.clear();
        }
        own
    }

    pub(crate) fn take_back(&mut self, own: WorkerId, mut buffer: Vec<u8>) {
        buffer.clear();
        self.entries[usize::from(own.0)] = buffer;
    }

    /// The header of the record whose body is the frame's payload.
    #[inline]
    pub(crate) fn describe_frame(&mut self, sink: TerminationId, frame: &Frame<'_>) -> &[u8] {
        self.write_header(&[
            &[FRAME],
            &sink.pack().to_ne_bytes(),
            &frame.content.pack(),
            &frame.source.0.to_ne_bytes(),
            &frame.sequence.to_ne_bytes(),
            &frame.time.to_ne_bytes(),
            &[frame.marker.into(), frame.quality as u8],
            &frame.payload_crc.unwrap_or(NO_CRC).to_ne_bytes(),
            &(frame.extension.len() as u16).to_ne_bytes(),
            frame.extension,
        ])
    }

    /// The record that tells a frame's source of its fate, if that is due, and where it goes.
    pub(crate) fn describe_drop(
        &mut self,
        source: SourceId,
        outcome: Result<(), DropReason>,
        directory: &Directory,
    ) -> Option<(WorkerId, &[u8])> {
        let reason = outcome.err().filter(|reason| reason.is_unusable())?;
        let TerminationId::Bearer(id) = source.termination() else { return None };
        let owner = directory.notes(id).and_then(|_| directory.owner(source.termination()))?;
        Some((owner, self.write_header(&[&[DROPPED], &id.0.to_ne_bytes(), &[reason as u8]])))
    }

    /// The header of the record whose body is the datagram's payload.
    pub(crate) fn describe(&mut self, datagram: &Inbound<'_>) -> &[u8] {
        let Peer { ip, port } = datagram.remote.into();
        self.write_header(&[
            &[DATAGRAM, datagram.network.0],
            &datagram.local_port.0.to_ne_bytes(),
            &ip.0.to_ne_bytes(),
            &port.0.to_ne_bytes(),
        ])
    }

    #[inline(always)]
    fn write_header(&mut self, fields: &[&[u8]]) -> &[u8] {
        self.header.clear();
        fields.iter().for_each(|field| self.header.extend_from_slice(field));
        &self.header
    }
}
