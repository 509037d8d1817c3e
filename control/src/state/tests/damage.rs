//! Journals that are not as they were written.

use super::*;

/// A journal in which calls 1 to 3 have a line each.
fn three_calls() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let mut life = Life::start(folder.path(), "");
    for port in [16400, 16402, 16404] {
        life.set_up(json!({ "terminations": [leg(port)] }));
    }
    fs::read(folder.path().join("journal")).unwrap()
}

fn folder_with(journal: &[u8]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("journal"), journal).unwrap();
    folder
}

fn copies(folder: &Path) -> Vec<Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some()).map(|path| fs::read(path).unwrap()).collect()
}

#[test]
fn a_cut_or_a_flipped_bit_anywhere_is_noticed_and_spares_other_lines() {
    let whole = three_calls();
    let calls = journal::read(&whole[..]).unwrap().state.calls;
    for at in "nbgw journal 1\n".len()..whole.len() {
        let cut = journal::read(&whole[..at]).unwrap();
        let lines = whole[..at].iter().filter(|octet| **octet == b'\n').count() - 1;
        assert_eq!((cut.state.calls.len(), cut.torn), (lines, whole[at - 1] != b'\n'));

        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        let read = journal::read(&flipped[..]).unwrap();
        assert!(read.torn || !read.damaged.is_empty());
        assert!(read.state.calls.len() >= if whole[at] == b'\n' { 1 } else { 2 });
        assert!(read.state.calls.iter().all(|(id, call)| calls[id] == *call));
    }
}

#[test]
fn a_torn_journal_is_kept_and_carried_on() {
    let whole = three_calls();
    let torn = &whole[..whole.len() - 20];
    let folder = folder_with(torn);
    let mut life = Life::start(folder.path(), "");
    assert_eq!(life.ids(), [1, 2]);
    life.set_up(json!({ "terminations": [leg(16406)] }));
    let mut life = life.crash(folder.path(), "", 1);
    assert_eq!(life.ids(), [1, 2, 3]);
    life.finish_compaction();
    assert_eq!(on_disk(folder.path()).calls.len(), 3);
    assert!(copies(folder.path())[0].starts_with(torn));
}

#[test]
fn calls_that_the_configuration_has_no_room_for_wait_an_hour_for_another_start() {
    const NARROW: &str = "ports = '16400-16403'";
    let folder = folder_with(&three_calls());
    let mut life = Life::start(folder.path(), NARROW);
    assert_eq!((life.ids(), life.keeper.unrestored()), (vec![1, 2], (1, 0)));
    life.finish_compaction();
    let life = life.crash(folder.path(), "", 1);
    assert_eq!(life.ids(), [1, 2, 3]);

    let mut life = life.crash(folder.path(), NARROW, 1);
    life.finish_compaction();
    life.keeper.ticks = crate::state::TICKS_UNTIL_WRITE_OFF;
    life.finish_compaction();
    assert_eq!((on_disk(folder.path()).calls.len(), life.keeper.unrestored()), (2, (0, 0)));
    let put_back = folder_with(&copies(folder.path())[0]);
    assert_eq!(Life::start(put_back.path(), "").ids(), [1, 2, 3]);
}

#[test]
fn circuits_and_their_calls_outlast_a_renamed_network() {
    let folder = tempfile::tempdir().unwrap();
    let mut life = Life::start(folder.path(), CIRCUIT);
    let made = json!({ "name": "made", "local_port": 50002, "remote": peer(1) });
    life.with(|it| it.create_circuit(serde_json::from_value(made).unwrap()).map(drop)).unwrap();
    let slot =
        |circuit, n| json!({ "type": "tdm", "circuit": circuit, "timeslot": n, "codec": "PCMA" });
    life.set_up(json!({ "terminations": [slot("e1", 1), slot("e1", 2)] }));
    life.set_up(json!({ "terminations": [slot("e1", 3), leg(16400)] }));
    life.set_up(json!({ "terminations": [slot("made", 1), leg(16402)] }));
    life.set_up(json!({ "terminations": [slot("e1", 4), leg(16404)] }));
    drop(life);

    let renamed = Config::parse(&[&NETWORK.replace("core", "other"), CIRCUIT].concat()).unwrap();
    let mut life = Life::try_start(folder.path(), &renamed, EPOCH).unwrap();
    assert_eq!((life.ids(), life.keeper.unrestored()), (vec![1], (3, 1)));
    // The controller has given call 4 up, and uses its timeslot again.
    life.set_up(json!({ "terminations": [slot("e1", 4)] }));
    life.finish_compaction();
    let life = life.crash(folder.path(), CIRCUIT, 1);
    assert_eq!((life.ids(), life.keeper.unrestored()), (vec![1, 2, 3, 5], (0, 0)));
}

#[test]
fn a_newer_or_foreign_file_is_refused_and_left_alone() {
    let line = r#"[{"conference":{}}]"#;
    let unknown_record =
        format!("nbgw journal 1\n{:08x} {line}\n", crc32fast::hash(line.as_bytes()));
    for (text, cause) in [
        ("nbgw journal 3\n", "newer version of nbgw (its format is 3"),
        (&unknown_record, "newer version of nbgw (line 2"),
        ("Dear diary\n", "is not a journal"),
        ("", "is not a journal"),
    ] {
        let folder = folder_with(text.as_bytes());
        let error = Life::try_start(folder.path(), &config(""), EPOCH).err().unwrap();
        assert!(error.cause.contains(cause), "{error}");
        assert_eq!(fs::read_to_string(folder.path().join("journal")).unwrap(), text);
    }
}

#[test]
fn two_gateways_cannot_share_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    let _first = Life::start(folder.path(), "");
    assert!(Keeper::open(folder.path()).err().unwrap().cause.contains("another gateway"));
}

#[test]
fn a_line_that_was_passed_over_does_not_come_back_at_the_next_start() {
    let whole = three_calls();
    let folder = folder_with(&whole[..whole.len() - 1]);
    let life = Life::start(folder.path(), "");
    assert_eq!(life.ids(), [1, 2]);
    assert_eq!(life.crash(folder.path(), "", 1).ids(), [1, 2]);
}

#[test]
fn a_failed_sync_is_a_fault_until_the_journal_has_been_written_anew() {
    let folder = tempfile::tempdir().unwrap();
    let mut life = Life::start(folder.path(), "");
    life.set_up(json!({ "terminations": [leg(16400)] }));
    life.finish_compaction();
    let obstacle = folder.path().join("journal.new");
    fs::create_dir(&obstacle).unwrap();
    let failure = std::thread::spawn(|| Err(std::io::Error::other("the disk is broken")));
    while !failure.is_finished() {
        std::thread::yield_now();
    }
    life.keeper.syncing = Some(failure);
    life.wait(3000);
    assert!(life.gateway.store_fault().unwrap().cause.contains("the disk is broken"));

    fs::remove_dir(obstacle).unwrap();
    life.wait(10_000);
    life.finish_compaction();
    life.wait(1000);
    assert!(life.gateway.store_fault().is_none());
    assert_eq!(on_disk(folder.path()).calls.len(), 1);
}

#[test]
fn the_folder_stays_locked_while_a_stopping_gateway_has_its_ports() {
    let folder = tempfile::tempdir().unwrap();
    let Life { mut gateway, keeper } = Life::start(folder.path(), "");
    keeper.close(&mut gateway).unwrap();
    assert!(Keeper::open(folder.path()).err().unwrap().cause.contains("another gateway"));
}
