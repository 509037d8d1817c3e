//! Who can read what the gateway writes.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use super::*;

#[test]
fn files_of_media_and_call_data_are_their_owners_alone_even_if_they_existed() {
    const FILES: [&str; 4] = ["e1.pcapng", "out.pcap", "records", "state/journal"];
    let site = Site::new();
    let config = format!("state_dir = 'state'\n{NETWORK}{CIRCUIT}[log]\ncall_records = 'records'");
    for round in ["new", "existing"] {
        let gateway = site.run("nbgw.toml", &config);
        site.nbgw(&["capture", "--circuit", "e1", "--packets", "3", "-w", FILES[0]]).unwrap();
        site.nbgw(&["replay", "--config", "nbgw.toml", FILES[0], FILES[1]]).unwrap();
        assert!(gateway.terminate().success());
        for name in FILES {
            assert_eq!(site.path(name).metadata().unwrap().mode() & 0o777, 0o600, "{round} {name}");
            fs::set_permissions(site.path(name), Permissions::from_mode(0o666)).unwrap();
        }
    }
}

#[test]
fn a_link_in_the_state_folder_is_not_written_through() {
    let site = Site::new();
    fs::create_dir(site.path("state")).unwrap();
    fs::set_permissions(site.path("state"), Permissions::from_mode(0o777)).unwrap();
    fs::write(site.path("precious"), "untouched").unwrap();
    symlink(site.path("precious"), site.path("state/journal.new")).unwrap();
    let gateway = crate::survival::lasting(&site, "");
    gateway.until_logged("others may write to `state_dir`", 1);
    assert!(gateway.terminate().success());
    assert_eq!(fs::read_to_string(site.path("precious")).unwrap(), "untouched");
}

#[test]
fn a_journal_that_is_a_pipe_is_refused_and_not_waited_for() {
    let site = Site::new();
    fs::create_dir(site.path("state")).unwrap();
    let mut mkfifo = std::process::Command::new("mkfifo");
    assert!(mkfifo.arg(site.path("state/journal")).status().unwrap().success());
    let config = site.localise(&format!("state_dir = 'state'\n{NETWORK}"));
    fs::write(site.path("nbgw.toml"), config).unwrap();
    assert!(site.nbgw(&["check", "-c", "nbgw.toml"]).unwrap().contains("would not start"));
    assert!(site.nbgw(&["run", "-c", "nbgw.toml"]).unwrap_err().contains("is not a journal"));
}
