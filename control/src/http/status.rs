//! `/v1/status`, `/v1/quality` and `/v1/latency`.

use std::ops::ControlFlow::Continue;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use crate::live::Shared;
use crate::view::{LatencyView, Quality, Status};

/// Counts, each queue's real I/O mode, drops by reason and latency percentiles.
#[utoipa::path(get, path = "/v1/status", tag = "gateway", responses((status = 200, body = Status)))]
pub(super) async fn get_status(State(shared): State<Shared>) -> Json<Status> {
    Json(shared.with(Status::new))
}

/// How many calls are one-way, silent or lossy, the worst of them, and the circuits in alarm.
#[utoipa::path(get, path = "/v1/quality", tag = "gateway", responses((status = 200, body = Quality)))]
pub(super) async fn get_quality(State(shared): State<Shared>) -> Json<Quality> {
    Json(quality(&shared).await)
}

pub(super) async fn quality(shared: &Shared) -> Quality {
    let mut quality = Quality::default();
    let calls = shared.walk_calls(None, |gateway, id, call| {
        quality.count_call(gateway, id, call);
        Continue(())
    });
    calls.await;
    let circuits = shared.walk_circuits(None, |gateway, circuit| {
        quality.count_circuit(gateway, circuit);
        Continue(())
    });
    circuits.await;
    quality
}

/// The latency histograms in full.
#[utoipa::path(get, path = "/v1/latency", tag = "gateway",
    responses((status = 200, body = LatencyView)))]
pub(super) async fn get_latency(State(shared): State<Shared>) -> Json<LatencyView> {
    Json(shared.with(|gateway| LatencyView::new(gateway.backend_mut().dataplane.latency())))
}

/// Empties the latency histograms.
#[utoipa::path(delete, path = "/v1/latency", tag = "gateway", responses((status = 204)))]
pub(super) async fn reset_latency(State(shared): State<Shared>) -> StatusCode {
    shared.with(|gateway| gateway.backend_mut().dataplane.reset_latency());
    StatusCode::NO_CONTENT
}
