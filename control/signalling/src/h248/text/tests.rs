use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn items(body: &str) -> Vec<Item> {
    parse(format!("MEGACO/1 [192.0.2.1]:2944 {body}").as_bytes()).unwrap().items
}

#[test]
fn no_two_tokens_are_spelled_alike() {
    for token in Token::ALL {
        for style in [Style::Long, Style::Compact] {
            assert_eq!(Token::of(&token.spelled(style).to_lowercase()), Some(*token));
        }
    }
}

#[test]
fn every_form_of_mid_is_read() {
    for mid in ["[192.0.2.1]", "[2001:db8::1]:2944", "<mgw-1.example.org>:1", "mgw/1", "MTP{0A0B}"]
    {
        let message = parse(format!("!/1 {mid} K{{1}}").as_bytes()).unwrap();
        assert_eq!((&*message.mid, message.style), (mid, Style::Compact));
        assert!(is_mid(mid));
    }
    for wrong in ["", "[192.0.2]", "[::1]:65536", "<>", "a b", "1a", "a\nT=1{"] {
        assert!(!is_mid(wrong), "{wrong}");
    }
}

#[test]
fn comments_case_and_a_trailing_nul_do_not_matter() {
    let text = b"; first\r\n megaco/1 a ; {\"\n t = 1 {;x\rc=-{av=root}}\n\0";
    assert_eq!(parse(text).unwrap().items[0].write(Style::Compact), "t=1{c=-{av=root}}");
}

#[test]
fn every_form_of_value_is_read() {
    let text = "O{a/b=[1,2],a/c={x,\"y;}\"},a/d=[1:9],a/e>3,MG=[::1]:2,L=1}";
    let item = &items(text)[0];
    assert_eq!(item.items()[2].value, Value::Range("1".into(), "9".into()));
    assert_eq!(item.items()[4].text(), Some("[::1]:2"));
    assert_eq!(item.write(Style::Compact), text);
}

#[test]
fn sdp_and_digit_maps_are_taken_as_they_stand() {
    let item = &items("M{L{ \n v=0\na=x:;\"{\\}\n},DM=plan{(0|[1-7]xx)},DM={xx}}")[0];
    let bodies: Vec<_> = item.items().iter().map(|item| item.body.clone()).collect();
    assert_eq!(bodies, ["v=0\na=x:;\"{}", "(0|[1-7]xx)", "xx"].map(|it| Body::Octets(it.into())));
}

#[test]
fn a_fault_is_placed_and_names_the_requests_before_it() {
    let error = parse(b"!/1 a\nT=7{C=1{S=*}}\nT=8{C=1{S=* S=*}}").unwrap_err();
    assert_eq!(error.cause, "line 3, octet 33: expected a comma or }");
    assert_eq!(error.requests, [7, 8]);
}

#[test]
fn depth_and_size_have_limits() {
    let nested = |depth| format!("!/1 a {}x{}", "x{".repeat(depth), "}".repeat(depth));
    assert!(parse(nested(16).as_bytes()).is_ok());
    assert!(parse(nested(17).as_bytes()).unwrap_err().cause.contains("16 levels"));
    let padded = |size| format!("{:size$}", "!/1 a T=1{C=1{S=*}}");
    assert!(parse(padded(32_768).as_bytes()).is_ok());
    assert_eq!(parse(padded(32_769).as_bytes()).unwrap_err().requests, [1]);
}

fn tree() -> impl Strategy<Value = Item> {
    let word = || {
        prop_oneof![
            "[x-z0-9/*$._-]{1,8}".prop_map(Word::Bare),
            "[ !#-~]{0,8}".prop_map(Word::Quoted)
        ]
    };
    let value = prop_oneof![
        Just(Value::None),
        word().prop_map(Value::One),
        vec(word(), 1..4).prop_map(Value::List),
        vec(word(), 1..4).prop_map(Value::Choice),
        (word(), word()).prop_map(|(first, last)| Value::Range(first, last)),
        word().prop_map(|word| Value::Unequal('#', word)),
    ];
    let plain = (word(), value).prop_map(|(name, value)| Item { value, ..Item::new(name) }).boxed();
    let local = "[!-~]([ -~\n]{0,20}[!-~])?"
        .prop_map(|text| Item { body: Body::Octets(text), ..Item::new("Local") });
    prop_oneof![plain.clone(), local].prop_recursive(5, 30, 4, move |inner| {
        (plain.clone(), vec(inner, 1..4)).prop_map(|(item, items)| item.with(items))
    })
}

proptest! {
    #[test]
    fn any_tree_is_read_as_it_was_written(item in tree()) {
        for style in [Style::Long, Style::Compact] {
            prop_assert_eq!(&items(&item.write(style))[..], std::slice::from_ref(&item));
        }
    }

    #[test]
    fn any_text_stays_inside_its_quotes(text in any::<String>()) {
        let read = items(&Item::new("x").with([Item::new(Word::Quoted(text))]).write(Style::Long));
        prop_assert_eq!((read.len(), read[0].items().len()), (1, 1));
    }

    #[test]
    fn whatever_is_read_is_stable(body in "([TLR{}=,:;\"\\[\\]<>#\\\\ \n1\0é]|DM|MG|MD){0,24}") {
        if let Ok(message) = parse(format!("!/1 a {body}").as_bytes()) {
            let text: String = message.items.iter().map(|item| item.write(Style::Long)).collect();
            prop_assert_eq!(items(&text), message.items);
        }
    }
}
