//! `/openapi.json`. The types give the keys, and this adds the limits that the model checks.

use std::sync::LazyLock;

use axum::http::header;
use axum::response::IntoResponse;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use super::{calls, capture, circuits, ipbcp, metrics, service, status};
use crate::model::{
    MAX_FMTP_OCTETS, MAX_FORMATS, MAX_TERMINATIONS, TerminationRequest, TerminationType,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "nbgw", description = "Calls, circuits and figures of a running gateway."),
    security((), ("token" = [])),
    paths(
        calls::create_call,
        calls::list_calls,
        calls::get_call,
        calls::change_call,
        calls::delete_call,
        capture::capture_call,
        capture::capture_circuit,
        ipbcp::get_ipbcp,
        ipbcp::request_bearer,
        ipbcp::deliver_ipbcp,
        circuits::create_circuit,
        circuits::list_circuits,
        circuits::get_circuit,
        circuits::change_circuit,
        circuits::delete_circuit,
        service::get_health,
        service::start_drain,
        service::cancel_drain,
        status::get_status,
        status::get_quality,
        status::get_latency,
        status::reset_latency,
        metrics::get_metrics,
        get_openapi,
    )
)]
struct Description;

const NAME: &str = "^[A-Za-z0-9_:@+-][A-Za-z0-9_.:@+-]{0,63}$";
const NAME_IN_ANY_SCRIPT: &str = concat!(
    r"^(?![. ])[^\x00-\x1f!-'*/;-?\[-^`{-\xa0\u061c\u1680\u2000-\u200b\u200e\u200f",
    r"\u2028-\u202f\u205f-\u206f\u3000\ufeff]{1,64}(?<! )$"
);
const CODEC: &str =
    "^[A-Za-z0-9._+-]{1,64}(/([1-9]|[1-9][0-9]|1[0-9]{2}|2[0-4][0-9]|25[0-5])000(/[0-9]{1,2})?)?$";
const ONE_LINE: &str = r"^[^\u0000-\u001f\u007f-\u009f]*$";

/// This description.
#[utoipa::path(get, path = "/openapi.json", tag = "gateway", responses((status = 200, body = Object)))]
pub(super) async fn get_openapi() -> impl IntoResponse {
    static TEXT: LazyLock<String> = LazyLock::new(|| description().to_string());
    ([(header::CONTENT_TYPE, "application/json")], TEXT.as_str())
}

fn description() -> Value {
    let mut all = json!(Description::openapi());
    all["components"]["securitySchemes"]["token"] = json!({ "type": "http", "scheme": "bearer" });
    let schemas = &mut all["components"]["schemas"];
    merge(schemas, &limits());
    add_creations(schemas);
    for (path, name) in [("/v1/calls", "NewCall"), ("/v1/circuits", "NewCircuit")] {
        let body = &mut all["paths"][path]["post"]["requestBody"];
        body["content"]["application/json"]["schema"] = reference(name);
    }
    let after = json!({ "type": "integer", "minimum": 0, "maximum": u32::MAX });
    all["paths"]["/v1/calls"]["get"]["parameters"][0]["schema"] = after;
    // Any route can refuse a token or a host.
    let refusal = all["paths"]["/v1/calls"]["get"]["responses"]["default"].clone();
    for operation in members(&mut all["paths"]).flat_map(members) {
        operation["responses"]["default"] = refusal.clone();
    }
    all
}

fn limits() -> Value {
    let range = |least: u32, most: u32| json!({ "minimum": least, "maximum": most });
    let (name, position) = (json!({ "pattern": NAME }), range(0, 2 * MAX_TERMINATIONS as u32 - 1));
    let address = address_pattern();
    let codec = json!({ "maxLength": 64, "pattern": CODEC });
    let fmtp = json!({ "maxLength": MAX_FMTP_OCTETS, "pattern": ONE_LINE });
    let slots = "([1-9]|[12][0-9]|3[01])(-([1-9]|[12][0-9]|3[01]))?";
    let keys = json!({
        "TerminationRequest": {
            "label": { "maxLength": 128, "pattern": ONE_LINE },
            "codec": codec,
            "network": { "pattern": NAME_IN_ANY_SCRIPT },
            "local_port": { "minimum": 2, "maximum": 65_534, "multipleOf": 2 },
            "remote": { "pattern": address },
            "remote_rtcp": { "pattern": address },
            "payload_type": range(0, 127),
            "remote_payload_type": range(0, 127),
            "formats": { "maxItems": MAX_FORMATS },
            "remote_formats": { "maxItems": MAX_FORMATS },
            "ptime_hint_ms": range(0, 65_535),
            "max_ptime_ms": range(0, 65_535),
            "ptime_ms": range(1, 160),
            "pcm_ptime_ms": { "enum": [5, 20, null] },
            "jitter_ms": range(1, 200),
            "dscp": range(0, 63),
            "keepalive_ms": { "anyOf": [{ "enum": [0, null] }, range(100, 3_600_000)] },
            "up_versions": { "minItems": 1, "items": range(1, 2) },
            "pdu_type": range(0, 1),
            "init_timeout_ms": range(10, 60_000),
            "init_repeats": range(0, 100),
            "fmtp": fmtp,
            "dtmf_payload_type": range(96, 127),
            "remote_dtmf_payload_type": range(96, 127),
            "circuit": name,
            "timeslot": range(1, 31),
        },
        "RtpFormat": { "codec": codec, "payload_type": range(0, 127), "fmtp": fmtp },
        "CallRequest": {
            "name": { "pattern": NAME_IN_ANY_SCRIPT, "not": { "type": "string", "pattern": r"^\+*[0-9]*$" } },
            "terminations": { "maxItems": 2 * MAX_TERMINATIONS },
        },
        "IpbcpInput": {
            "message": { "pattern": "a=ipbcp:" },
            "bctp": { "pattern": "^([0-9A-Fa-f]{2}){2,}$" },
        },
        "Link": { "from": position, "to": position },
        "DataRequest": {
            "rate": range(0, u32::MAX),
            "rate_codes": { "propertyNames": { "pattern": "^[0-9]+$" }, "additionalProperties": range(0, 15) },
        },
        "CircuitRequest": {
            "name": name,
            "network": { "pattern": NAME_IN_ANY_SCRIPT },
            "local_port": range(1, 65_535),
            "remote": { "pattern": address },
            "timeslots": { "pattern": format!("^{slots}(, ?{slots})*$") },
            "packet_ms": range(1, 8),
            "payload_octets": range(1, 9000),
            "jitter_ms": range(1, 200),
            "rtp_payload_type": range(96, 127),
            "idle_pattern": range(0, 255),
            "dscp": range(0, 63),
            "worker": range(0, 63),
        },
    });
    let schemas = keys.as_object().into_iter().flatten();
    let mut schemas: Value =
        schemas.map(|(name, keys)| (name.clone(), json!({ "properties": keys }))).collect();
    schemas["IpbcpInput"]["oneOf"] = json!([requiring("message"), requiring("bctp")]);
    schemas
}

fn address_pattern() -> String {
    const OCTET: &str = "(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])";
    const GROUP: &str = "[0-9A-Fa-f]{1,4}";
    const PORT: &str =
        "(6553[0-5]|655[0-2][0-9]|65[0-4][0-9]{2}|6[0-4][0-9]{3}|[1-5][0-9]{4}|[1-9][0-9]{0,3})";
    let at_most = |count: usize| match count.checked_sub(1) {
        Some(more) => format!("({GROUP}(:{GROUP}){{0,{more}}})?"),
        None => String::new(),
    };
    let shortened = (0..8).map(|before| format!("|{}::{}", at_most(before), at_most(7 - before)));
    let ipv6 = format!("{GROUP}(:{GROUP}){{7}}{}", shortened.collect::<String>());
    format!(r"^({OCTET}(\.{OCTET}){{3}}|\[({ipv6})(%[0-9]{{1,9}})?\]):{PORT}$")
}

/// What is new must have some keys that a change may leave out.
fn add_creations(schemas: &mut Value) {
    use TerminationType::*;
    let kinds = [(Nb, &["type"][..]), (Iu, &["type"]), (Rtp, &["type"])];
    let kinds = kinds.into_iter().chain([(Tdm, &["type", "circuit", "timeslot"][..])]);
    let of_kind = |(kind, required): (TerminationType, &[&str])| {
        let mut schema = schemas["TerminationRequest"].clone();
        let keys = &mut schema["properties"];
        for key in TerminationRequest::foreign_keys(kind) {
            keys.get_mut(key).into_iter().for_each(|it| *it = json!({ "type": "null" }));
        }
        (keys["type"], keys["remove"]) = (json!({ "const": kind }), json!({ "const": false }));
        if matches!(kind, Nb | Iu) {
            keys["payload_type"]["minimum"] = json!(96);
            keys["remote_payload_type"]["minimum"] = json!(96);
            keys["ptime_ms"]["enum"] = json!([5, 20, null]);
        }
        require(schema, required)
    };
    schemas["NewTermination"] = json!({ "oneOf": kinds.map(of_kind).collect::<Value>() });
    let mut call = schemas["CallRequest"].clone();
    call["properties"]["terminations"] = json!({
        "type": "array",
        "items": reference("NewTermination"),
        "minItems": 1,
        "maxItems": MAX_TERMINATIONS,
    });
    schemas["NewCall"] = require(call, &["terminations"]);
    let circuit = schemas["CircuitRequest"].clone();
    schemas["NewCircuit"] = require(circuit, &["name", "local_port", "remote"]);
}

/// The keys must be there, and not `null`.
fn require(mut schema: Value, keys: &[&str]) -> Value {
    for key in keys {
        let key = &mut schema["properties"][key];
        if let Some(kind) = key.get("type").and_then(|types| types.get(0)).cloned() {
            key["type"] = kind;
        }
        key.as_object_mut().and_then(|key| key.remove("default"));
    }
    schema["required"] = json!(keys);
    schema
}

fn requiring(text: &str) -> Value {
    json!({ "required": [text], "properties": { text: { "type": "string" } } })
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

fn members(object: &mut Value) -> impl Iterator<Item = &mut Value> {
    object.as_object_mut().into_iter().flat_map(Map::values_mut)
}

fn merge(into: &mut Value, more: &Value) {
    match more.as_object().filter(|_| into.is_object()) {
        Some(more) => more.iter().for_each(|(key, value)| merge(&mut into[key], value)),
        None => into.clone_from(more),
    }
}
