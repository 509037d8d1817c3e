//! Contexts across a restart.

use super::*;
use crate::state::Keeper;

fn start(folder: &std::path::Path, seconds: u64) -> (Rig, Keeper) {
    let text = format!("{SITE}[h248]\ncontroller = '127.0.0.2:2944'\ntokens = 'compact'");
    let config = Config::parse(&text).unwrap();
    let mut keeper = Keeper::open(folder).unwrap();
    let backend = Offline::new(&config, 1, Duration::from_secs(1_700_000_000 + seconds));
    let gateway = keeper.restore(&config, backend, seconds).unwrap();
    let front = FrontEnd::new(config.h248.unwrap(), &gateway, seconds);
    (Rig { gateway, front, last_id: 0, history: Vec::new(), reports: Vec::new() }, keeper)
}

#[test]
fn a_controller_finds_its_contexts_as_it_left_them() {
    let folder = tempfile::tempdir().unwrap();
    let (mut rig, mut keeper) = start(folder.path(), 0);
    rig.wait(0);
    assert!(rig.take_reports()[0].contains("901 Cold Boot"));
    let nb = "A=${M{ST=7{O{MO=RC,threegup/initdir=Out,threegup/upversions=[1,2],bt/TunOpt=2}}},\
              E=9{g/cause,bt/TIND},SG{gb/EstBNC}}";
    rig.must(&format!("C=${{PR=5,EG,{nb},A=tdm/e1_0/2{{M{{O{{MO=SR}}}}}}}}"));
    rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
    rig.must("C=2{TP{rtp/2,rtp/3,OW}}");
    rig.must(&format!("C=${{{}}}", leg(4004, "8")));
    rig.must("C=3{S=rtp/4}");
    let audit = |rig: &mut Rig| {
        [1, 2].map(|id| rig.must(&format!("C={id}{{CA{{TP,EG,PR}},AV=*{{AT{{M,E}}}}}}")))
    };
    let before = audit(&mut rig);
    assert!(before[0].contains("threegup/initdir=Out") && before[0].contains("E=9"), "{before:?}");
    keeper.save(&mut rig.gateway);
    drop((rig, keeper));

    let (mut rig, _keeper) = start(folder.path(), 1);
    let registration = rig.listen(0).remove(0).2;
    assert!(registration.contains("MT=DC") && registration.contains("900 "), "{registration}");
    rig.answer(&registration);
    assert_eq!(audit(&mut rig), before);
    assert_eq!(code(&rig.ask("C=3{S=*}")), Some(411));
    assert!(rig.must(&format!("C=${{{}}}", leg(4006, "8"))).starts_with("C=4{A=rtp/5"));

    // T1 of the IPBCP Request still runs, and its end is still asked for.
    rig.take_reports();
    rig.wait(6000);
    assert!(rig.take_reports()[0].contains("not answered in time"));
    rig.must("C=1{S=*},C=2{S=*}");
    assert_eq!(rig.gateway.call_count(), 1);
}

#[test]
fn a_damaged_line_does_not_have_a_name_given_out_twice() {
    let folder = tempfile::tempdir().unwrap();
    let (mut rig, mut keeper) = start(folder.path(), 0);
    rig.wait(0);
    for action in ["C=${A=$}", "C=${A=$}", "C=2{MF=rtp/2{M{O{MO=SR}}}}"] {
        rig.must(action);
        keeper.save(&mut rig.gateway);
    }
    drop((rig, keeper));
    let path = folder.path().join("journal");
    let journal = std::fs::read_to_string(&path).unwrap();
    assert!(journal.contains(r#""last_ephemeral":2"#));
    std::fs::write(path, journal.replace(r#""last_ephemeral":2"#, "damage")).unwrap();

    let (mut rig, _keeper) = start(folder.path(), 1);
    rig.wait(0);
    assert!(rig.must("C=${A=$}").starts_with("C=3{A=rtp/3"));
    rig.must("C=2{S=rtp/2}");
}

#[test]
fn a_gateway_that_is_full_or_draining_says_which() {
    let mut rig = Rig::new("[admission]\nmax_calls = 1");
    let add = |context: &str| format!("C={context}{{{}}}", leg(4000, "8"));
    rig.must(&add("$"));
    assert_eq!(code(&rig.ask(&add("$"))), Some(510));
    rig.gateway.set_draining(true);
    assert_eq!(code(&rig.ask(&add("$"))), Some(503));
    rig.must(&add("1"));
}

#[test]
fn another_front_end_may_label_a_termination_but_not_change_its_media() {
    let folder = tempfile::tempdir().unwrap();
    let (mut rig, mut keeper) = start(folder.path(), 0);
    rig.wait(0);
    rig.must(&format!("C=${{{}}}", leg(4000, "8")));
    for life in 1..3 {
        let mut guest = |keys: &str| {
            let change = serde_json::from_str(&format!(r#"{{"terminations":[{keys}]}}"#)).unwrap();
            rig.gateway.change_call_as_guest(CallId(1), &change).map_err(|error| error.kind)
        };
        assert_eq!(guest(r#"{"label":"ticket 42"}"#), Ok(()));
        assert_eq!(guest(r#"{"remote":"127.0.0.2:4002"}"#), Err(crate::ErrorKind::Immutable));
        keeper.save(&mut rig.gateway);
        drop((rig, keeper));
        (rig, keeper) = start(folder.path(), life);
        rig.wait(0);
    }
    rig.must("C=1{S=rtp/1}");
}
