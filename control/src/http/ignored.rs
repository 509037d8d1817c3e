//! What a request holds that has no effect. Clients rely on its being accepted, so it is not
//! refused; the reply names it.

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::Method;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::model::{CallRequest, CircuitRequest};

pub(super) const HEADER: &str = "nbgw-ignored";

/// What a request has made or changed.
#[derive(Serialize, ToSchema)]
pub(super) struct Outcome<T> {
    #[serde(flatten)]
    pub view: T,
    /// The keys of the request that had no effect, as in `terminations[0].codec`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub ignored: Vec<String>,
}

/// A query or a body that the request's route has no use for.
pub(super) fn unread_part(request: &Request) -> Option<&'static str> {
    let (method, path) = (request.method(), request.uri().path());
    let takes_query = matches!(*method, Method::GET | Method::HEAD)
        && (matches!(path, "/v1/calls" | "/v1/circuits")
            || path.ends_with("/capture") && path.matches('/').count() == 4);
    let takes_body =
        method == Method::PATCH || method == Method::POST && !path.ends_with("/request");
    let query = request.uri().query().is_some_and(|query| !query.is_empty()) && !takes_query;
    match (query, !request.body().is_end_stream() && !takes_body) {
        (true, true) => Some("query, body"),
        (true, false) => Some("query"),
        (false, true) => Some("body"),
        (false, false) => None,
    }
}

fn keys(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// In a change, `null` leaves a key as it is.
pub(super) fn nulls(object: &Value) -> impl Iterator<Item = String> {
    keys(object).filter(|(_, value)| value.is_null()).map(|(key, _)| key.clone())
}

/// Completes a change to a call of so many terminations with what only its JSON shows, which is
/// that `"remote": null` forgets the peer. Gives the keys that have no effect.
pub(super) fn in_change(change: &mut CallRequest, json: &Value, present: usize) -> Vec<String> {
    let mut ignored: Vec<String> = nulls(json).collect();
    for (position, entry) in change.terminations.iter_mut().enumerate().take(present) {
        let json = &json["terminations"][position];
        let is_null = |key: &str| json.get(key).is_some_and(Value::is_null);
        // A client that gives no type in this way writes `null` for every key that it leaves alone.
        entry.forget_remote = is_null("remote") && !is_null("type") && !entry.remove;
        let is_idle = |(key, value): &(&String, &Value)| match key.as_str() {
            "remove" => false,
            "remote" if entry.forget_remote => false,
            _ => value.is_null() || entry.remove,
        };
        let idle = keys(json).filter(is_idle);
        ignored.extend(idle.map(|(key, _)| format!("terminations[{position}].{key}")));
    }
    let leaves = |position: usize| change.terminations.get(position).is_some_and(|it| it.remove);
    let links = change.topology.iter().enumerate();
    let links = links.filter(|(_, link)| leaves(link.from) || leaves(link.to));
    ignored.extend(links.map(|(index, _)| format!("topology[{index}]")));
    ignored.extend(in_call(change));
    ignored
}

/// A later link between the same two overrides an earlier, and `"off"` ends a data call whatever
/// stands beside it.
pub(super) fn in_call(call: &CallRequest) -> Vec<String> {
    let (mut ignored, mut seen) = (Vec::new(), std::collections::BTreeSet::new());
    for (index, link) in call.topology.iter().enumerate().rev() {
        if !seen.insert((link.from.min(link.to), link.from.max(link.to))) {
            ignored.push(format!("topology[{index}]"));
        }
    }
    ignored.reverse();
    let data = call.data.as_ref().map_or(Value::Null, |data| serde_json::json!(data));
    let beside_off = keys(&data).filter(|(key, _)| data["mode"] == "off" && *key != "mode");
    ignored.extend(beside_off.map(|(key, _)| format!("data.{key}")));
    ignored
}

pub(super) fn in_circuit(circuit: &CircuitRequest) -> Vec<String> {
    let has_both = circuit.payload_octets.is_some() && circuit.packet_ms.is_some();
    has_both.then(|| "packet_ms".into()).into_iter().collect()
}
