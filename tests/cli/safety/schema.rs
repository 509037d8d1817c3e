//! The OpenAPI description against the gateway.

use std::path::Path;
use std::process::Command;

use nbgw_testkit::netns::Namespace;

use super::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// It makes calls to random addresses, so it runs where there is no route.
#[test]
fn schemathesis_finds_no_fault() {
    let program = Path::new(ROOT).join("target/test-tools/bin/schemathesis");
    if !program.exists() {
        return nbgw_testkit::skip("needs schemathesis: run scripts/install-test-tools.sh");
    }
    let Some(namespace) = Namespace::new() else { return };
    namespace.run(|| {
        let (site, here) = (Site::new(), Path::new(ROOT).join("tests/cli/safety"));
        let calls = "[[call]]\nname = 'nb'\nterminations = [{ type = 'nb' }]\n\
                     [[call]]\nterminations = [{ type = 'rtp' }, { type = 'nb' }]\n";
        let gateway =
            site.gateway(&format!("mux_port = 2002\n{CIRCUIT}{calls}{TCP}token = '{TOKEN}'"));
        let mut run = Command::new(program);
        run.arg("--config-file").arg(here.join("schemathesis.toml")).current_dir(site.path(""));
        run.args(["run", &format!("http://{}/openapi.json", gateway.address)]);
        run.args(["--header", &format!("Authorization: Bearer {TOKEN}")]);
        run.env("PYTHONPATH", &here).env("PYTHONDONTWRITEBYTECODE", "1").env("no_proxy", "*");
        let output = run.output().unwrap();
        let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{report}");
        assert!(gateway.terminate().success());
    });
}

/// Random requests seldom get as far as a limit, so each is tried here from both sides.
#[test]
fn each_range_in_the_schema_is_the_one_that_is_enforced() {
    let site = Site::new();
    let config = format!("quarantine_ms = 0\n{}", CIRCUIT.replace("'1'", "'1-31'"));
    let mut gateway = site.gateway(&config);
    let schemas = gateway.get("/openapi.json")["components"]["schemas"].take();
    let circuit = json!({ "name": "new", "local_port": 50002, "timeslots": "1",
        "remote": site.address("127.0.0.2:50002") });
    let mut is_taken = |schema: &Value, key: &str, value: i64| {
        let kind = &schema["properties"]["type"]["const"];
        let (path, mut keys) = match kind.as_str() {
            None => ("/v1/circuits", circuit.clone()),
            Some("tdm") => ("/v1/calls", json!({ "type": kind, "circuit": "e1", "timeslot": 1 })),
            Some(_) => ("/v1/calls", json!({ "type": kind, "codec": "PCMU" })),
        };
        keys[key] = json!(value);
        let body = if kind.is_null() { keys } else { json!({ "terminations": [keys] }) };
        let (status, reply) = gateway.ask("POST", path, body);
        let id = reply["id"].to_string().replace('"', "");
        status == 201 && gateway.ask("DELETE", &format!("{path}/{id}"), Value::Null).0 == 204
    };
    let (kinds, mut tried) = (schemas["NewTermination"]["oneOf"].as_array().unwrap(), 0);
    for schema in kinds.iter().chain([&schemas["NewCircuit"]]) {
        for (key, rule) in schema["properties"].as_object().unwrap() {
            if !rule["type"].to_string().contains("integer") {
                continue;
            }
            let rule = rule.get("anyOf").map_or(rule, |choices| &choices[1]);
            let ends = match rule.get("enum") {
                Some(choices) => [&choices[0], &choices[1]],
                None => [&rule["minimum"], &rule["maximum"]],
            };
            let [least, most] = ends.map(|end| end.as_i64().expect(key));
            assert!(!is_taken(schema, key, least - 1) && !is_taken(schema, key, most + 1), "{key}");
            // The configuration narrows these further.
            if !["local_port", "payload_octets", "worker"].contains(&key.as_str()) {
                assert!(is_taken(schema, key, least) && is_taken(schema, key, most), "{key}");
            }
            tried += 1;
        }
    }
    assert!(tried >= 30, "{tried}");
}
