//! Expected values are written out from TS 29.007 clause 11 and TR 23.910 5.2.

use clap::ValueEnum;

use super::*;

/// The clause; sources; targets; mode; rates; capability; coding; then the framing with its
/// sub-streams, or `refused`. A list stands for each of its members, and `-` for a key left out.
const ROWS: &str = "
11.1   a-gb,utran,geran a-gb  NT 14400       -     -     a-trau 1
11.1   a-gb,utran,geran a-gb  NT 28800       -     f14.4,f28.8 a-trau 2
11.1   a-gb,utran,geran a-gb  NT 43200       -     f14.4,f43.2 a-trau 3
11.1   a-gb,utran,geran a-gb  NT 57600       -     -     a-trau 4
11.1   a-gb,utran,geran a-gb  NT 9600,12000  -     -     v110 1
11.1   a-gb,utran,geran a-gb  NT 19200,24000 -     -     v110 2
11.1   a-gb,utran,geran a-gb  NT 28800,36000 -     f9.6  v110 3
11.1   a-gb,utran,geran a-gb  NT 38400,48000 -     -     v110 4
11.1   a-gb,utran,geran a-gb  NT 4800        -     -     v110-8k 1
11.1   a-gb,utran,geran a-gb  NT 19200,24000 -     f4.8  v110-8k 4
11.1   a-gb,utran,geran a-gb  NT 57600,14400 -     f9.6  refused
11.1   a-gb,utran,geran a-gb  NT 28800       -     f4.8,f32.0 refused
11.1   a-gb,utran,geran a-gb  T  28800       -     -     a-trau 2
11.1   a-gb,utran,geran a-gb  T  28800       -     f9.6  v110 3
11.1   a-gb,utran,geran a-gb  T  32000       -     -     i460
11.1   a-gb,utran,geran a-gb  T  64000       -     -,f9.6,f14.4 plain
11.1   a-gb             a-gb  T  2400,4800   -     -     v110-8k 1
11.1   a-gb             a-gb  T  9600        -     -     v110 1
11.1   a-gb             a-gb  T  38400       -     -     a-trau 3
11.1   a-gb             a-gb  T  48000,56000 -     f14.4 a-trau 4
11.1   a-gb,utran,geran a-gb  T  56000       -     -,f32.0,f9.6 plain
11.2   a-gb       utran T  28800,33600       -,audio   - a-trau-prime
11.2   a-gb       utran NT 14400,28800,57600 udi,rdi,audio -,f4.8,f9.6,f14.4 a-trau-prime
11.2   a-gb       utran T  32000             -,udi     - i460
11.2   a-gb       utran T  56000             -,rdi     -,f32.0,f9.6 plain
11.2   a-gb       utran T  64000             -,udi     - plain
11.2   a-gb       utran T  32000,64000       rdi,audio - refused
11.2   a-gb       utran T  56000             udi,audio - refused
11.3.1 a-gb       geran T  28800,33600       -,audio   - a-trau-prime
11.3.1 a-gb       geran T  32000             udi       - i460
11.3.1 a-gb       geran T  56000             rdi       - plain
11.3.1 a-gb       geran T  64000             udi       - plain
11.3.1 a-gb       geran T  32000,64000       rdi       - refused
11.3.2 a-gb       geran NT 12000,24000,36000,48000 -   - a-trau-double-prime
11.3.2 a-gb       geran NT 14400,28800,43200,57600 -   - a-trau-prime
11.4   utran,geran utran T  28800,33600      audio     - a-trau-prime
11.4   utran,geran utran NT 14400,28800,57600 -        -,f9.6 a-trau-prime
11.4   utran,geran utran T  32000            udi,rdi   - i460
11.4   utran,geran utran,geran T 56000       rdi       -,f14.4 plain
11.4   utran,geran utran,geran T 64000       udi       - plain
11.4   utran,geran utran,geran T 64000       rdi,audio - refused
11.4   utran,geran geran T  28800,33600      audio     - a-trau-prime
11.4   utran,geran geran T  32000            udi       - i460
11.4   utran,geran geran T  32000            rdi       - refused
11.4   utran,geran geran NT 12000,24000,36000,48000 -  - a-trau-double-prime
11.4   utran,geran geran NT 14400,28800,43200,57600 -  - a-trau-prime
11.5   a-gb        utran,geran T 56000       rdi   f14.4 refused
11.5   utran,geran a-gb        T 56000       rdi   f14.4 refused
11.5   a-gb        a-gb,utran  T 56000       rdi   f4.8,f28.8 refused
12.2   a-gb,geran  utran NT 12000,43200,48000 -    -     refused
12.2   a-gb,utran  geran NT 4800,33600,64000 -     -     refused
12.3   a-gb,utran  utran,geran T 9600,14400,57600 - -    refused
12.3   utran,geran a-gb        T 9600        -     -     refused
";

/// Every way to take one member from each list.
fn combinations<'a>(lists: &[&'a str]) -> Vec<Vec<&'a str>> {
    lists.iter().fold(vec![Vec::new()], |so_far, list| {
        let longer =
            |start: Vec<_>| list.split(',').map(move |last| [&start[..], &[last]].concat());
        so_far.into_iter().flat_map(longer).collect()
    })
}

fn word<T: ValueEnum>(text: &str) -> Option<T> {
    (text != "-").then(|| T::from_str(text, false).unwrap())
}

fn request(mode: &str, rate: u32) -> DataRequest {
    let mode = if mode == "T" { DataMode::Transparent } else { DataMode::NonTransparent };
    DataRequest { mode: Some(mode), rate: Some(rate), ..Default::default() }
}

#[test]
fn each_row_of_clauses_11_1_to_11_5_gets_its_framing() {
    for row in ROWS.trim().lines() {
        let columns: Vec<&str> = row.split_whitespace().collect();
        let (clause, outcome) = (columns[0], columns[7]);
        for keys in combinations(&columns[1..7]) {
            let chosen = DataBearer::resolve(&DataRequest {
                source: word(keys[0]),
                target: word(keys[1]),
                capability: word(keys[4]),
                coding: word(keys[5]),
                ..request(keys[2], keys[3].parse().unwrap())
            });
            if outcome == "refused" {
                let cause = chosen.expect_err(row).cause;
                assert!(cause.ends_with(&format!("(TS 29.007 {clause})")), "{keys:?}: {cause}");
                continue;
            }
            let substreams = columns.get(8).map(|count| count.parse().unwrap());
            let expected = Choice { framing: word(outcome).unwrap(), substreams, clause };
            assert_eq!(chosen.map(|(_, choice)| choice), Ok(expected), "{keys:?}");
        }
    }
}

fn qos(request: &DataRequest) -> RabQos {
    RabQos::of(&DataBearer::resolve(request).unwrap().0).unwrap()
}

#[test]
fn transparent_rabs_are_as_in_tr_23_910_5_2_2() {
    for (user_rate, bit_rate, sdu_bits) in [
        (28_800, 28_800, 576),
        (32_000, 32_000, 640),
        (33_600, 33_600, 672),
        (56_000, 64_000, 640),
        (64_000, 64_000, 640),
    ] {
        let qos = qos(&request("T", user_rate));
        assert_eq!((qos.maximum_bit_rate, qos.guaranteed_bit_rate), (bit_rate, bit_rate));
        assert_eq!((qos.maximum_sdu_bits, qos.traffic_class), (sdu_bits, "conversational"));
        assert_eq!((qos.sdu_error_ratio, qos.residual_bit_error_ratio), (None, 1e-4));
    }
}

#[test]
fn non_transparent_rabs_are_as_in_tr_23_910_5_2_1() {
    // By the wanted air interface user rate: none, 9.6, 19.2, 28.8, 43.2 and 57.6 kbit/s.
    for (wanted, rates) in [
        (0, &[14_400, 0][..]),
        (1, &[14_400, 0]),
        (3, &[14_400, 0]),
        (5, &[28_800, 14_400, 0]),
        (7, &[28_800, 14_400, 0]),
        (8, &[57_600, 28_800, 14_400, 0]),
    ] {
        let element = format!("a1 88 89 21 15 63 20 07 53 8{wanted}");
        let qos =
            qos(&DataRequest { bearer_capability: Some(element.into()), ..Default::default() });
        assert_eq!(qos.subflow_combination_bit_rates, rates);
        assert_eq!((qos.maximum_bit_rate, qos.guaranteed_bit_rate), (rates[0], 14_400));
        assert_eq!((qos.traffic_class, qos.maximum_sdu_bits), ("streaming", 576));
        assert_eq!((qos.transfer_delay_ms, qos.sdu_error_ratio), (250, Some(0.1)));
    }
}

#[test]
fn the_wanted_rate_is_met_with_the_rates_of_the_target_whatever_the_source_s_coding() {
    // By the wanted air interface user rate: 9.6, 28.8 and 57.6 kbit/s.
    for (target, rates) in [
        (Some(RadioMode::Utran), [14_400, 28_800, 57_600]),
        (Some(RadioMode::Geran), [12_000, 36_000, 48_000]),
        (None, [12_000, 36_000, 48_000]),
    ] {
        let rate = |wanted| {
            let bearer_capability = Some(format!("a1 88 89 21 15 63 20 07 53 8{wanted}").into());
            let (source, coding) = (Some(RadioMode::AGb), Some(ChannelCoding::F9_6));
            qos(&DataRequest { bearer_capability, source, target, coding, ..Default::default() })
        };
        assert_eq!([1, 5, 8].map(|wanted| rate(wanted).maximum_bit_rate), rates);
    }
}

#[test]
fn geran_has_the_further_rates_of_clause_12_2() {
    let in_geran = |rate| DataRequest { target: Some(RadioMode::Geran), ..request("NT", rate) };
    let rates = |rate| qos(&in_geran(rate)).subflow_combination_bit_rates;
    assert_eq!(rates(57_600), [57_600, 43_200, 28_800, 14_400, 0]);
    assert_eq!(rates(38_400), [48_000, 36_000, 24_000, 12_000, 0]);
    assert_eq!(qos(&in_geran(24_000)).maximum_sdu_bits, 480);
}

#[test]
fn only_assumed_codes_can_be_set_and_none_twice() {
    let with = |rate: &str, code| {
        let rate_codes = [(rate.to_owned(), code)].into();
        DataBearer::resolve(&DataRequest { rate_codes, ..request("NT", 43_200) })
    };
    let codes = with("43200", 12).unwrap().0.codes;
    assert_eq!(codes.of(RlpSdu::Single).map(|code| code.0), [0b0111, 0b1000, 12, 0b1011]);
    for (rate, code, place) in [
        ("57600", 12, "rate_codes.57600"),
        ("12000", 16, "rate_codes.12000"),
        ("43200", 0b1011, "rate_codes"),
    ] {
        assert_eq!(with(rate, code).unwrap_err().place.to_string(), place);
    }
}
