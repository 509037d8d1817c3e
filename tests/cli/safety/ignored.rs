//! No part of a request is passed over in silence.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use super::*;

#[test]
fn a_null_remote_forgets_the_peer_and_what_has_no_effect_is_named() {
    let site = Site::new();
    let mut gateway = site.gateway(CIRCUIT);
    let leg = json!({ "type": "rtp", "codec": "PCMA", "remote": site.address("127.0.0.2:4000") });
    let call = gateway.post("/v1/calls", json!({ "terminations": [leg, leg, leg], "name": null }));
    assert_eq!(call.get("ignored"), None);
    let mut patch = |path: &str, change: Value| {
        let (status, reply) = gateway.ask("PATCH", path, change);
        assert_eq!(status, 200, "{reply}");
        reply
    };
    let call = patch("/v1/calls/1", json!({ "terminations": [{ "remote": null }] }));
    assert_eq!((&call["terminations"][0]["remote"], call.get("ignored")), (&Value::Null, None));

    let every_key = json!({ "type": null, "remote": null, "dscp": 5 });
    let link = |from, to| json!({ "from": from, "to": to, "flow": "oneway" });
    let change = json!({ "name": null, "topology": [link(0, 1), link(1, 2), link(1, 0)],
        "terminations": [{ "codec": null }, every_key, { "remove": true, "dscp": 1 }] });
    let call = patch("/v1/calls/1", change);
    assert_eq!(call["terminations"][1]["remote"], leg["remote"]);
    let ignored = [
        "name",
        "terminations[0].codec",
        "terminations[1].remote",
        "terminations[1].type",
        "terminations[2].dscp",
        "topology[1]",
        "topology[0]",
    ];
    assert_eq!(call["ignored"], json!(ignored));

    let change = json!({ "remote": null, "packet_ms": 2, "payload_octets": 40 });
    assert_eq!(patch("/v1/circuits/e1", change)["ignored"], json!(["remote", "packet_ms"]));
}

#[test]
fn a_key_that_is_given_twice_is_refused() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    for (keys, status) in [
        (r#""dscp": 1, "dscp": 2"#, 400),
        (r#""dscp": 1, "\u0064scp": 2"#, 400),
        (r#""label": "\\\":{\"label\": }\\""#, 201),
    ] {
        let body = format!(r#"{{"terminations": [{{"type": "rtp"}}, {{"type": "rtp", {keys}}}]}}"#);
        let reply = gateway.client.request("POST", "/v1/calls", &body).unwrap();
        assert_eq!((reply.0, reply.1.contains("`dscp` is given twice")), (status, status == 400));
    }
}

#[test]
fn a_query_or_a_body_that_a_route_does_not_take_is_named_in_a_header() {
    let site = Site::new();
    let _gateway = site.gateway("");
    for (request, body, ignored) in [
        ("GET /v1/status?verbose=1", "", Some("query")),
        ("DELETE /v1/drain", "{}", Some("body")),
        ("GET /v1/calls?limit=1", "", None),
        ("POST /v1/calls", &lone_leg().to_string(), None),
    ] {
        let mut stream = UnixStream::connect(site.path("nbgw/api.sock")).unwrap();
        write!(stream, "{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len())
            .unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        assert!(reply.starts_with("HTTP/1.0 20"), "{reply}");
        assert_eq!(reply.lines().find_map(|line| line.strip_prefix("nbgw-ignored: ")), ignored);
    }
}
