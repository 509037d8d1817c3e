//! The report as tables of text, for the terminal and the page alike.

use std::fmt::Display;

use crate::Map;
use crate::report::{Answer, Initialisation, Multiplex, Negotiation, Report, Stream};

pub(super) struct Table {
    /// A heading, and whether its column holds numbers.
    pub columns: Vec<(&'static str, bool)>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` is of a column of numbers.
    fn new<const N: usize>(
        headings: [&'static str; N],
        rows: impl Iterator<Item = [String; N]>,
    ) -> Self {
        let column = |heading: &'static str| {
            heading.strip_prefix('>').map_or((heading, false), |it| (it, true))
        };
        Self { columns: headings.map(column).into(), rows: rows.map(Vec::from).collect() }
    }
}

fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub(super) fn plural(count: u64, one: &str) -> String {
    let ending = if count == 1 {
        ""
    } else if one.ends_with('x') {
        "es"
    } else {
        "s"
    };
    format!("{count} {one}{ending}")
}

fn joined<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// What the file holds, in a sentence.
pub(super) fn contents(report: &Report) -> String {
    let it = &report.capture;
    let packets = plural(it.packets, "packet");
    format!(
        "{packets} in {:.1} s: {} of media, {} of RTCP, {} other",
        it.duration_s, it.media, it.rtcp, it.other
    )
}

pub(super) const NOTHING_FOUND: &str = "No media was found. A stream needs at least two packets, in UDP that is \
                                        not in a tunnel.";

pub(super) fn codec(stream: &Stream) -> String {
    match (&stream.pseudowire, stream.codec, stream.fmtp) {
        (Some(it), ..) => {
            it.line.map_or_else(|| plural(it.timeslots.into(), "timeslot"), str::to_uppercase)
        }
        (_, Some(codec), Some(fmtp)) => format!("{codec} {fmtp}"),
        (_, codec, _) => codec.unwrap_or("unknown").into(),
    }
}

pub(super) fn streams<'a>(streams: impl Iterator<Item = &'a Stream>) -> Table {
    let row = |it: &Stream| {
        [
            it.number.to_string(),
            it.source.to_string(),
            it.destination.to_string(),
            it.kind.to_string(),
            codec(it),
            or_dash(it.payload_type),
            it.packets.to_string(),
            it.lost.to_string(),
            it.reordered.to_string(),
            it.duplicates.to_string(),
            or_dash(it.jitter_max_ms.map(|ms| format!("{ms:.2}"))),
            or_dash(it.crc_errors),
            or_dash(it.multiplex),
        ]
    };
    let headings = [
        ">Stream",
        "Source",
        "Destination",
        "Kind",
        "Codec",
        ">PT",
        ">Packets",
        ">Lost",
        ">Reordered",
        ">Duplicates",
        ">Jitter ms",
        ">Bad CRC",
        ">Mux",
    ];
    Table::new(headings, streams.map(row))
}

/// What is amiss with a stream and has no column.
pub(super) fn remarks(stream: &Stream) -> Vec<String> {
    let (up, line) =
        (stream.up.clone().unwrap_or_default(), stream.pseudowire.clone().unwrap_or_default());
    let counted = [
        (stream.restarts, "restart", "of the SSRC or the sequence numbers"),
        (up.bad_frames, "frame", "marked bad by the sender"),
        (line.failed, "packet", "with the L bit: the sender's circuit has failed"),
        (line.remote_loss, "packet", "with the R bit: the sender is not receiving"),
        (line.malformed, "packet", "of another size or form"),
    ];
    let counted = counted.into_iter().filter(|(count, ..)| *count > 0);
    let others = stream.payload_types.iter().skip(1).map(|it| {
        let codec = it.codec.unwrap_or("unknown");
        format!("{} of payload type {} ({codec})", plural(it.packets, "packet"), it.payload_type)
    });
    counted
        .map(|(count, noun, rest)| format!("{} {rest}", plural(count, noun)))
        .chain(others)
        .collect()
}

pub(super) fn multiplexes(multiplexes: &[Multiplex]) -> Table {
    let rate = |rate: Option<f64>| or_dash(rate.map(|rate| format!("{rate:.1}")));
    let row = |it: &Multiplex| {
        [
            it.number.to_string(),
            it.source.to_string(),
            it.destination.to_string(),
            it.streams.to_string(),
            it.packets.to_string(),
            it.pdus.to_string(),
            it.compressed.to_string(),
            it.malformed.to_string(),
            rate(it.kbit_per_s),
            rate(it.saved_kbit_per_s),
            format!("{:.1}%", it.saved_percent),
        ]
    };
    let headings = [
        ">Mux",
        "Source",
        "Destination",
        ">Streams",
        ">Packets",
        ">PDUs",
        ">Compressed",
        ">Malformed",
        ">kbit/s",
        ">Saved kbit/s",
        ">Saved",
    ];
    Table::new(headings, multiplexes.iter().map(row))
}

pub(super) fn negotiations(negotiations: &[Negotiation]) -> Table {
    let row = |it: &Negotiation| {
        let offer = match (it.multiplexing, it.compression) {
            (true, true) => "multiplexing, compression",
            (true, false) => "multiplexing",
            (false, true) => "compression only",
            (false, false) => "nothing",
        };
        [
            it.source.to_string(),
            it.destination.to_string(),
            format!("{:.3}", it.first_s),
            offer.into(),
            it.mux_port.to_string(),
            it.selection.into(),
            if it.answered { "yes" } else { "no" }.into(),
        ]
    };
    Table::new(
        ["From", "To", ">First at s", "Offers", ">Mux port", "Sends", "Answered"],
        negotiations.iter().map(row),
    )
}

/// Each distinct Initialisation, under a sentence that names the streams that sent it.
pub(super) fn initialisations(report: &Report) -> Vec<(String, Table)> {
    const NAMED: usize = 8;
    let mut senders: Map<&Initialisation, Vec<usize>> = Map::default();
    for stream in &report.streams {
        if let Some(sent) = stream.up.as_ref().and_then(|up| up.initialisation.as_ref()) {
            senders.entry(sent).or_default().push(stream.number);
        }
    }
    let mut senders: Vec<_> = senders.into_iter().collect();
    senders.sort_by_key(|(_, numbers)| numbers[0]);
    let describe = |(sent, numbers): (&Initialisation, Vec<usize>)| {
        let who = match numbers.len() {
            1 => format!("Stream {}", numbers[0]),
            ..=NAMED => format!("Streams {}", joined(numbers, ", ")),
            more => {
                format!("Streams {} and {} more", joined(&numbers[..NAMED], ", "), more - NAMED)
            }
        };
        let answer = match sent.answer {
            Some(Answer::Ack { version }) => format!("acknowledged with version {version}"),
            Some(Answer::Nack { cause }) => format!("refused with cause {}", or_dash(cause)),
            None => "no answer in the capture".into(),
        };
        let versions = joined(&sent.versions, " or ");
        let rows = sent.rfcis.iter().map(|it| {
            [
                it.rfci.to_string(),
                joined(&it.subflow_bits, " + "),
                or_dash(it.ipti),
                or_dash(it.mode.as_ref()),
            ]
        });
        let sentence = format!("{who}: version {versions}, PDU type {}; {answer}", sent.pdu_type);
        (sentence, Table::new([">RFCI", "Subflow bits", ">IPTI", "Mode"], rows))
    };
    senders.into_iter().map(describe).collect()
}
