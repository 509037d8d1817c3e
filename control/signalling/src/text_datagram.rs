//! Tells the text of a command from media that holds such text.

/// RTP and RTCP have an octet of 128 or more first, and a multiplex has one first or sixth. A
/// pseudowire starts with a control character.
const OPENING_OCTETS: usize = 8;

/// Whether a datagram starts as text does, and so as no packet of media does.
pub(crate) fn opens_as_text(datagram: &[u8]) -> bool {
    let mut opening = unpadded(datagram).iter().take(OPENING_OCTETS);
    opening.all(|octet| octet.is_ascii() && !is_control(*octet))
}

/// Past its opening, text may be in any character set, as the names in SDP are.
pub(crate) fn is_text(datagram: &[u8]) -> bool {
    opens_as_text(datagram) && !unpadded(datagram).iter().any(|octet| is_control(*octet))
}

fn is_control(octet: u8) -> bool {
    octet.is_ascii_control() && !matches!(octet, b'\t' | b'\r' | b'\n')
}

/// Some stacks send the terminator of their C string.
fn unpadded(mut datagram: &[u8]) -> &[u8] {
    while let [rest @ .., 0 | b'\r' | b'\n'] = datagram {
        datagram = rest;
    }
    datagram
}
