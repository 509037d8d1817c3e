//! TPKT (RFC 1006), which delimits messages over TCP (RFC 3525 D.2).

const VERSION: u8 = 3;
const HEADER_OCTETS: usize = 4;

/// The stream is not TPKT, and nothing further in it can be delimited.
#[derive(Debug, PartialEq, Eq)]
pub struct NotTpkt;

/// `message` is within the front end's limit for what it sends, which TPKT's length can state.
pub fn frame(message: &[u8]) -> Vec<u8> {
    let length = (HEADER_OCTETS + message.len()) as u16;
    [&[VERSION, 0], &length.to_be_bytes()[..], message].concat()
}

/// Takes the first message out of `stream`, if it has come whole.
pub fn take(stream: &mut Vec<u8>) -> Result<Option<Vec<u8>>, NotTpkt> {
    let length = match stream[..] {
        [VERSION, _, high, low, ..] => usize::from(u16::from_be_bytes([high, low])),
        [] | [VERSION, ..] => return Ok(None),
        _ => return Err(NotTpkt),
    };
    if length < HEADER_OCTETS {
        return Err(NotTpkt);
    }
    Ok((length <= stream.len()).then(|| stream.drain(..length).skip(HEADER_OCTETS).collect()))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_length_counts_the_header() {
        assert_eq!(frame(b"!/1"), b"\x03\x00\x00\x07!/1");
        assert_eq!(take(&mut b"\x03\x00\x00\x03".to_vec()), Err(NotTpkt));
        assert_eq!(take(&mut b"MEGACO/1".to_vec()), Err(NotTpkt));
    }

    proptest! {
        #[test]
        fn messages_survive_any_segmentation(
            messages in vec(vec(any::<u8>(), 0..300), 0..5),
            segment in 1..700usize,
        ) {
            let sent: Vec<u8> = messages.iter().flat_map(|message| frame(message)).collect();
            let (mut stream, mut received) = (Vec::new(), Vec::new());
            for piece in sent.chunks(segment) {
                stream.extend(piece);
                received.extend(std::iter::from_fn(|| take(&mut stream).unwrap()));
            }
            prop_assert_eq!(received, messages);
        }
    }
}
