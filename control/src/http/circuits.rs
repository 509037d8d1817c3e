//! `/v1/circuits`.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::ignored::{self, Outcome};
use super::page::{Listing, Page};
use super::problem::{Body, Id};
use super::{Problem, Reply};
use crate::live::Shared;
use crate::model::CircuitRequest;
use crate::view::{CircuitList, CircuitView};

/// Starts a circuit.
#[utoipa::path(post, path = "/v1/circuits", request_body = CircuitRequest,
    responses((status = 201, body = Outcome<CircuitView>), (status = "default", body = Problem)))]
pub(super) async fn create_circuit(
    State(shared): State<Shared>,
    Body(request, _): Body<CircuitRequest>,
) -> Reply<impl IntoResponse> {
    let ignored = ignored::in_circuit(&request);
    let circuit = shared.with(|gateway| {
        let name = gateway.create_circuit(request)?.name().to_owned();
        CircuitView::of(gateway, &name)
    })?;
    let location = format!("/v1/circuits/{}", circuit.id);
    Ok((
        StatusCode::CREATED,
        [(header::LOCATION, location)],
        Json(Outcome { view: circuit, ignored }),
    ))
}

/// Lists circuits in the order of their names.
#[utoipa::path(get, path = "/v1/circuits", params(Page),
    responses((status = 200, body = CircuitList), (status = "default", body = Problem)))]
pub(super) async fn list_circuits(State(shared): State<Shared>, page: Page) -> Listing {
    let mut list = Listing::new("circuits", &page);
    let walk = shared.walk_circuits(page.after, |gateway, circuit| {
        list.add(circuit.name(), &CircuitView::new(gateway, circuit))
    });
    walk.await;
    list
}

/// One circuit, with its figures and alarms.
#[utoipa::path(get, path = "/v1/circuits/{id}", params(("id" = String, Path, description = "Its name")),
    responses((status = 200, body = CircuitView), (status = "default", body = Problem)))]
pub(super) async fn get_circuit(
    State(shared): State<Shared>,
    Id(name): Id,
) -> Reply<Json<CircuitView>> {
    Ok(Json(shared.with(|gateway| CircuitView::of(gateway, &name))?))
}

/// Changes the keys given. The pseudowire starts over, and its calls stay.
#[utoipa::path(patch, path = "/v1/circuits/{id}", params(("id" = String, Path, description = "Its name")),
    request_body = CircuitRequest,
    responses((status = 200, body = Outcome<CircuitView>), (status = "default", body = Problem)))]
pub(super) async fn change_circuit(
    State(shared): State<Shared>,
    Id(name): Id,
    Body(change, json): Body<CircuitRequest>,
) -> Reply<Json<Outcome<CircuitView>>> {
    let ignored = ignored::nulls(&json).chain(ignored::in_circuit(&change)).collect();
    shared.with(|gateway| {
        gateway.change_circuit(&name, change)?;
        Ok(Json(Outcome { view: CircuitView::of(gateway, &name)?, ignored }))
    })
}

/// Removes a circuit that no call uses.
#[utoipa::path(delete, path = "/v1/circuits/{id}", params(("id" = String, Path, description = "Its name")),
    responses((status = 204), (status = "default", body = Problem)))]
pub(super) async fn delete_circuit(
    State(shared): State<Shared>,
    Id(name): Id,
) -> Reply<StatusCode> {
    shared.with(|gateway| gateway.delete_circuit(&name))?;
    Ok(StatusCode::NO_CONTENT)
}
