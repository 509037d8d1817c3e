//! Files that change under a gateway, or between two.

use super::*;

#[test]
fn a_reload_names_every_key_that_waits_for_a_restart() {
    let site = Site::new();
    let mut gateway =
        site.gateway("dscp = 1\n[media]\nsilence_ms = 900\n[rtcp]\ninterval_ms = 900");
    let file = "mtu = 900\n[media]\nsilence_ms = 901\n[rtcp]\ninterval_ms = 900\n[mgcp]\n[api]";
    reload(&site, &gateway, &format!("{file}\ntoken = '{TOKEN}'"));
    gateway.until_logged("keys=\"media.silence_ms, mgcp, network[0].dscp, network[0].mtu\"", 1);
    gateway.client = Client::connect(&gateway.address, Some(TOKEN)).unwrap();
    until_metric(&mut gateway.client, r#"reloads_total{outcome="done"}"#, 1);
    assert_eq!(metric(&mut gateway.client, "keys_awaiting_restart"), 4);

    reload(&site, &gateway, "[[call");
    until_metric(&mut gateway.client, r#"reloads_total{outcome="failed"}"#, 1);
    assert_eq!(metric(&mut gateway.client, "reload_failed"), 1);
}

#[test]
fn a_renamed_network_is_warned_of_and_costs_no_call() {
    let site = Site::new();
    let right = format!("state_dir = 'state'\n{NETWORK}");
    let wrong = right.replace("'core'", "'core-a'");
    let mut gateway = site.run("nbgw.toml", &right);
    let before = [(); 5].map(|()| gateway.post("/v1/calls", lone_leg()));
    assert!(!site.nbgw(&["check", "-c", "nbgw.toml"]).unwrap().contains("warning"));
    fs::write(site.path("next.toml"), site.localise(&wrong)).unwrap();
    let said = site.nbgw(&["check", "-c", "next.toml"]).unwrap();
    assert!(
        said.contains("leave out 5 of the journal's calls") && said.contains("`core`"),
        "{said}"
    );
    assert!(gateway.terminate().success());

    let mut gateway = site.run("nbgw.toml", &wrong);
    assert_eq!(metric(&mut gateway.client, "calls_unrestored"), 5);
    assert_eq!(gateway.post("/v1/calls", lone_leg())["terminations"][0]["local_port"], 16394);
    assert!(gateway.terminate().success());

    let mut gateway = site.run("nbgw.toml", &right);
    assert_eq!(gateway.get("/v1/calls")["calls"], json!(before));
    assert_eq!(metric(&mut gateway.client, "calls_unrestored"), 1);
}

#[test]
fn requests_are_served_while_a_large_reload_is_carried_out() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    let call = |n| {
        format!("[[call]]\nterminations = [{{ type = 'rtp', local_port = {} }}]\n", 30_000 + 2 * n)
    };
    reload(&site, &gateway, &(0..300).map(call).collect::<String>());
    let (start, mut counts) = (std::time::Instant::now(), std::collections::BTreeSet::new());
    while !counts.contains(&300) {
        assert!(start.elapsed() < crate::process::PATIENCE);
        counts.insert(gateway.get("/v1/status")["calls"].as_u64().unwrap());
    }
    assert!(counts.len() > 2, "{counts:?}");
}
