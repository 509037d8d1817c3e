//! A capture file, and all that `nbgw inspect` makes of it.

use std::io::{self, Seek, SeekFrom, Write};

use nbgw_inspect::Detail;
use nbgw_inspect::capture::Capture;
use nbgw_inspect::write::{self, Choice, Demultiplexed, Wav};
use nbgw_wire::udp::Datagram;
use nbgw_wire::up::{DataHeader, Fqc, Rfci, payload_crc};

pub fn run(input: &[u8]) -> bool {
    let choice = Choice { stream: None, timeslot: 1, law: None };
    let mut wav = Wav::new(choice, || Ok(SmallDisk(1 << 16)));
    let mut plain = Demultiplexed::new(|| Ok(io::sink()));
    let mut capture = Capture::from_octets("input", input.into());
    let report =
        nbgw_inspect::inspect(&mut capture, Detail::Timelines, &mut [&mut wav, &mut plain]);
    let Ok(report) = report else { return false };
    let it = &report.capture;
    assert_eq!(it.packets, it.media + it.rtcp + it.other + it.foreign);
    write::text(&report, &mut io::sink()).expect("a sink takes all");
    write::html(&report, "input", &mut io::sink()).expect("a sink takes all");
    serde_json::to_string(&report).expect("the report is JSON");
    if let Ok(config) = write::config(&report, None) {
        nbgw_control::Config::parse(&config).expect(&config);
    }
    let _ = wav.finish(&report);
    !report.streams.is_empty()
}

/// Is full after so many octets, as two packets can stand for a minute of sound.
struct SmallDisk(usize);

impl Write for SmallDisk {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        self.0 = self.0.checked_sub(octets.len()).ok_or(io::ErrorKind::StorageFull)?;
        Ok(octets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for SmallDisk {
    fn seek(&mut self, _: SeekFrom) -> io::Result<u64> {
        Ok(0)
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let rtp = |kind: u8, number: u8, payload: &[u8]| {
        [
            &[0x80, kind, 0, number, 0, 0][..],
            &(160 * u16::from(number)).to_be_bytes(),
            b"peer",
            payload,
        ]
        .concat()
    };
    let pdu = |number: u8| {
        let sdu = crate::counting(31);
        let header = DataHeader {
            frame_number: number,
            fqc: Fqc::Good,
            rfci: Rfci::default(),
            payload_crc: Some(payload_crc(&sdu)),
        };
        match number {
            0 => b"\xe0\x10\x0c\xf3\x02\xc0\x01\x40\x00\x02\x00".to_vec(),
            _ => [&header.emit().0, &sdu[..]].concat(),
        }
    };
    let multiplex = |number: u8| {
        let (t_bit, pdu) = match number {
            0 => (0, rtp(97, number, &pdu(number))),
            _ => (0x80, [&[number, number, 0], &pdu(number)[..]].concat()),
        };
        [&[t_bit | 0x20, 0, pdu.len() as u8, 0x20, 1], &pdu[..]].concat()
    };
    let offer = b"\x80\xc9\0\x01peer\x81\xcc\0\x03peer3GPP\xc0\0\x03\xe9";
    let aal1 =
        |number: u8| nbgw_wire::aal1::Header { indication: number == 0, sequence: number }.emit();
    // The microseconds between two packets, and the payload of each by its number.
    type Flow<'a> = (u32, &'a dyn Fn(u8) -> Vec<u8>);
    let flows: [Flow<'_>; 7] = [
        (20_000, &|it| if it == 4 { offer.to_vec() } else { rtp(8, it, &[0xd5; 8]) }),
        (20_000, &|it| rtp(98, it, &[0xf0, 0x44, 1, 2, 3, 4, 5])),
        (20_000, &|it| rtp(97, it, &pdu(it))),
        (20_000, &multiplex),
        (1000, &|it| [&[0, 0, 0, it][..], &crate::counting(16)].concat()),
        (125, &|it| [&[0, 0, 0, it][..], &crate::counting(32)].concat()),
        (2000, &|it| [&[0, 0, 0, it, aal1(it)][..], &[0; 47]].concat()),
    ];
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<u8>>();
    let block = |kind: u32, body: &[u8]| {
        let (padding, length) =
            (vec![0; body.len().wrapping_neg() % 4], 12 + body.len().next_multiple_of(4) as u32);
        [&words(&[kind, length]), body, &padding, &words(&[length])].concat()
    };
    let mut seeds = Vec::new();
    for (micros, payload) in flows {
        let mut pcap = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101]);
        let mut pcapng = [
            block(0x0a0d_0d0a, &words(&[0x1a2b_3c4d, 1, 0, 0])),
            block(1, &words(&[101, 0, 0x0001_0009, 6, 0])),
        ]
        .concat();
        for number in 0..5 {
            let (source, destination) =
                (([192, 0, 2, 1], 4000).into(), ([192, 0, 2, 2], 4000).into());
            let (payload, mut packet) = (&payload(number), [0; 128]);
            let datagram = Datagram { source, destination, dscp: Default::default(), payload };
            let (octets, at) =
                (datagram.emit_packet(&mut packet).expect("it fits"), micros * u32::from(number));
            let record =
                [&words(&[0, at, octets as u32, octets as u32]), &packet[..octets]].concat();
            pcapng.extend(block(6, &[&[0; 4], &record[..]].concat()));
            pcap.extend(record);
        }
        seeds.extend([pcap, pcapng]);
    }
    seeds
}
