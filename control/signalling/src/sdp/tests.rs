use proptest::prelude::*;

use super::*;

#[test]
fn case_line_ends_and_missing_lines_do_not_matter() {
    let text = " C=in ip4 192.0.2.1\nm=AUDIO 4000 rtp/avp 112 8\r\n\r\n\
                a=fmtp:112 mode-set=0,2,4,7; mode-change-period=2\ra=RTPMAP:112 amr/8000/1\n\0";
    let description = Description::parse(text).unwrap();
    assert_eq!(description.audio_address(), Some("192.0.2.1:4000".parse().unwrap()));
    let [amr, pcma] = &description.audio().unwrap().formats[..] else { panic!() };
    assert_eq!(amr.encoding, Encoding::parse("AMR/8000"));
    let keys = amr.listed(None).unwrap();
    assert_eq!(&*keys.codec, "AMR");
    assert_eq!(keys.fmtp.as_deref(), Some("mode-set=0,2,4,7; mode-change-period=2"));
    assert_eq!(pcma.encoding, Encoding::parse("PCMA"));
}

#[test]
fn wildcards_and_alternatives_are_read() {
    let text = "v=0\nc=IN IP6 $\nm=audio $ RTP/AVP $\na=rtpmap:$ AMR-WB/16000\n\
                v=0\nc=IN IP4 $\nm=audio $ RTP/AVP 0\nm=image $ udptl t38";
    let [first, second] = &Description::parse_alternatives(text).unwrap()[..] else { panic!() };
    assert_eq!(first.connection, Some(Connection { ipv6: true, address: Field::Choose }));
    assert_eq!(first.audio_address(), None);
    let keys = first.audio().unwrap().formats[0].listed(None).unwrap();
    assert_eq!((keys.payload_type, &*keys.codec), (None, "AMR-WB"));
    assert_eq!(second.media.len(), 2);
}

#[test]
fn an_ipbcp_request_is_written_as_it_was_read() {
    let text = "v=0\r\no=- 0 0 IN IP4 192.0.2.10\r\ns=-\r\nc=IN IP4 192.0.2.10\r\nt=0 0\r\n\
                a=ipbcp:1 Request\r\nm=audio 49170 RTP/AVP 97\r\n\
                a=rtpmap:97 VND.3GPP.IUFP/16000\r\na=fmtp:97 pcmptime=20\r\n";
    let description = Description::parse(text).unwrap();
    assert_eq!(description.attributes, [Attribute::new("ipbcp", "1 Request")]);
    assert_eq!(description.to_string(), text);
}

#[test]
fn a_wrong_line_is_named() {
    for line in [
        "v=1",
        "audio",
        "c=IN IP4 ::1",
        "c=IN IP4 example.org",
        "m=audio 65536 RTP/AVP 8",
        "m=audio 4000 RTP/AVP 128",
        "a=rtpmap:8 PCMA/fast",
    ] {
        let error = Description::parse(&format!("m=audio 2 RTP/AVP 8\n{line}")).unwrap_err();
        assert!(error.cause.contains(line), "{error}");
    }
    assert!(
        Description::parse("m=audio 2 RTP/AVP 8\na=fmtp:8 \u{1b}[2J")
            .unwrap_err()
            .cause
            .contains(r"\u{1b}")
    );
    assert!(Description::parse(&"a=x\n".repeat(2049)).is_err());
}

#[test]
fn a_line_that_decides_nothing_cannot_fail() {
    let plain = "c=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 8\n";
    for text in [
        format!("{plain}a=ptime:-1\na=maxptime:x\na=rtcp:\na=fmtp:webrtc x\na=rtpmap:99 ?"),
        ["s=\u{1b}\na=x:\u{1b}[2J\n", plain, "a=x:\u{7}"].concat(),
        format!("{plain}m=video 4002/2 RTP/AVP 31\nc=IN IP4 224.2.1.1/127/3\na=rtpmap:31 ?"),
        "c=IN IP4 example.org\nm=audio 4000/2 RTP/AVP 8\nc=IN IP4 192.0.2.1".into(),
        "c=IN IP4 192.0.2.1\nm=audio 0 RTP/AVP 0\nm=audio 4000 RTP/AVP 8".into(),
    ] {
        let keys = |text: &str| Description::parse(text).unwrap().peer_keys(true);
        assert_eq!(keys(&text), keys(plain), "{text}");
    }
}

proptest! {
    #[test]
    fn what_is_read_can_be_written_and_read_again(
        text in "((c=IN IP4 (\\$|10.0.0.1)|m=audio [0-9$] RTP/AVP( [089$]){0,3}|\
                  a=(rtpmap|fmtp):[089$] [A-C/1]{0,4}|[a-z]=\\PC{0,4})\n){0,6}"
    ) {
        if let Ok(description) = Description::parse(&text) {
            let again = Description::parse(&description.to_string()).unwrap();
            prop_assert_eq!(again.audio_address(), description.audio_address());
            prop_assert_eq!(again.media.len(), description.media.len());
        }
    }
}
