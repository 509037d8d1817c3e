//! `/v1/calls`.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::ignored::{self, Outcome};
use super::page::{Listing, Page};
use super::problem::{Body, Id};
use super::{Problem, Reply};
use crate::Error;
use crate::live::Shared;
use crate::model::{CallId, CallRequest};
use crate::view::{CallList, CallView};

/// Sets a call up.
#[utoipa::path(post, path = "/v1/calls", request_body = CallRequest,
    responses((status = 201, body = Outcome<CallView>), (status = "default", body = Problem)))]
pub(super) async fn create_call(
    State(shared): State<Shared>,
    Body(request, _): Body<CallRequest>,
) -> Reply<impl IntoResponse> {
    let call = shared.with(|gateway| {
        let id = gateway.create_call(&request)?;
        CallView::of(gateway, id)
    })?;
    let location = [(header::LOCATION, format!("/v1/calls/{}", call.id))];
    let outcome = Outcome { view: call, ignored: ignored::in_call(&request) };
    Ok((StatusCode::CREATED, location, Json(outcome)))
}

/// Lists calls in the order of their ids.
#[utoipa::path(get, path = "/v1/calls", params(Page),
    responses((status = 200, body = CallList), (status = "default", body = Problem)))]
pub(super) async fn list_calls(State(shared): State<Shared>, page: Page) -> Reply<Listing> {
    let after = page.after.as_deref().map(|id| id.parse().map(CallId)).transpose();
    let after = after
        .map_err(|_| Error::invalid("after", "this is not a call's id", "give a page's `next`"))?;
    let mut list = Listing::new("calls", &page);
    shared
        .walk_calls(after, |gateway, id, call| list.add(id.0, &CallView::new(gateway, id, call)))
        .await;
    Ok(list)
}

/// One call, with its figures.
#[utoipa::path(get, path = "/v1/calls/{id}", params(("id" = String, Path, description = "Its id or name")),
    responses((status = 200, body = CallView), (status = "default", body = Problem)))]
pub(super) async fn get_call(State(shared): State<Shared>, Id(id): Id) -> Reply<Json<CallView>> {
    Ok(Json(shared.with(|gateway| CallView::of(gateway, gateway.find_call(&id)?))?))
}

/// Changes, adds and removes terminations and links, all or nothing.
#[utoipa::path(patch, path = "/v1/calls/{id}", params(("id" = String, Path, description = "Its id or name")),
    request_body = CallRequest,
    responses((status = 200, body = Outcome<CallView>), (status = "default", body = Problem)))]
pub(super) async fn change_call(
    State(shared): State<Shared>,
    Id(id): Id,
    Body(mut change, json): Body<CallRequest>,
) -> Reply<Json<Outcome<CallView>>> {
    shared.with(|gateway| {
        let id = gateway.find_call(&id)?;
        let ignored =
            ignored::in_change(&mut change, &json, gateway.call(id)?.terminations().len());
        gateway.change_call_as_guest(id, &change)?;
        Ok(Json(Outcome { view: CallView::of(gateway, id)?, ignored }))
    })
}

/// Ends a call.
#[utoipa::path(delete, path = "/v1/calls/{id}", params(("id" = String, Path, description = "Its id or name")),
    responses((status = 204), (status = "default", body = Problem)))]
pub(super) async fn delete_call(State(shared): State<Shared>, Id(id): Id) -> Reply<StatusCode> {
    shared.with(|gateway| gateway.delete_call(gateway.find_call(&id)?))?;
    Ok(StatusCode::NO_CONTENT)
}
