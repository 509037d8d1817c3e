//! `/v1/health` and `/v1/drain`.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use crate::health;
use crate::live::Shared;

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    /// Whether there are no faults.
    healthy: bool,
    faults: Vec<String>,
    /// Troubles that leave most media unharmed.
    warnings: Vec<String>,
    draining: bool,
}

/// Whether the workers run, the links carry media and the journal can be written. It never waits for a worker.
#[utoipa::path(get, path = "/v1/health", tag = "gateway",
    responses((status = 200, body = Health), (status = 503, body = Health)))]
pub(super) async fn get_health(State(shared): State<Shared>) -> (StatusCode, Json<Health>) {
    let (faults, warnings, draining) =
        shared.with(|it| (health::faults(it), health::warnings(it), it.is_draining()));
    let healthy = faults.is_empty();
    let status = if healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(Health { healthy, faults, warnings, draining }))
}

/// Refuses new calls, and stops the gateway a second after the last has ended.
#[utoipa::path(put, path = "/v1/drain", tag = "gateway", responses((status = 204)))]
pub(super) async fn start_drain(State(shared): State<Shared>) -> StatusCode {
    shared.with(|gateway| gateway.set_draining(true));
    StatusCode::NO_CONTENT
}

/// Takes new calls again.
#[utoipa::path(delete, path = "/v1/drain", tag = "gateway", responses((status = 204)))]
pub(super) async fn cancel_drain(State(shared): State<Shared>) -> StatusCode {
    shared.with(|gateway| gateway.set_draining(false));
    StatusCode::NO_CONTENT
}
