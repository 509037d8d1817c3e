//! The HTTP front end.

mod access;
mod calls;
mod capture;
mod circuits;
mod client;
mod connections;
mod ignored;
mod ipbcp;
mod listener;
mod metrics;
mod openapi;
mod page;
mod problem;
mod service;
mod status;
mod stream;
mod tls;

pub(crate) use access::Access;
use axum::body::HttpBody;
use axum::extract::{ConnectInfo, DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Extension, Router};
pub use client::Client;
pub(crate) use listener::Listener;
pub(crate) use problem::Problem;
use stream::Handle;

use crate::error::printable;
use crate::live::Shared;

type Reply<T> = Result<T, Problem>;

fn router(gateway: Shared, access: Access) -> Router {
    let call = get(calls::get_call).patch(calls::change_call).delete(calls::delete_call);
    let circuit =
        get(circuits::get_circuit).patch(circuits::change_circuit).delete(circuits::delete_circuit);
    Router::new()
        .route("/v1/calls", get(calls::list_calls).post(calls::create_call))
        .route("/v1/calls/{id}", call)
        .route("/v1/calls/{id}/capture", get(capture::capture_call))
        .route(
            "/v1/calls/{id}/terminations/{position}/ipbcp",
            get(ipbcp::get_ipbcp).post(ipbcp::deliver_ipbcp),
        )
        .route("/v1/calls/{id}/terminations/{position}/ipbcp/request", post(ipbcp::request_bearer))
        .route("/v1/circuits", get(circuits::list_circuits).post(circuits::create_circuit))
        .route("/v1/circuits/{id}", circuit)
        .route("/v1/circuits/{id}/capture", get(capture::capture_circuit))
        .route("/v1/health", get(service::get_health))
        .route("/v1/drain", put(service::start_drain).delete(service::cancel_drain))
        .route("/v1/status", get(status::get_status))
        .route("/v1/quality", get(status::get_quality))
        .route("/v1/latency", get(status::get_latency).delete(status::reset_latency))
        .route("/metrics", get(metrics::get_metrics))
        .route("/openapi.json", get(openapi::get_openapi))
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(DefaultBodyLimit::max(problem::MAX_BODY_OCTETS))
        .layer(middleware::from_fn_with_state((gateway.clone(), access.clone()), guard))
        .layer(Extension(access))
        .with_state(gateway)
}

async fn no_route(uri: Uri) -> Problem {
    let cause = format!("there is no route {}", printable(uri.path()));
    Problem::new(StatusCode::NOT_FOUND, "unknown_route", cause, "/openapi.json lists the routes")
}

async fn no_method(method: Method) -> Problem {
    let cause = format!("this route does not take {}", printable(method.as_str()));
    let remedy = "the Allow header lists what it takes";
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "unknown_method", cause, remedy)
}

/// Every request passes here.
async fn guard(
    State((gateway, access)): State<(Shared, Access)>,
    ConnectInfo(connection): ConnectInfo<Handle>,
    request: Request,
    next: Next,
) -> Response {
    gateway.take_turn().await;
    let (method, uri, unread) =
        (request.method().clone(), request.uri().clone(), ignored::unread_part(&request));
    let mut response = match access.admit(&request) {
        Ok(()) => {
            connection.mark_as_known();
            // The time that a whole request then takes is the gateway's own.
            let _hold = request.body().is_end_stream().then(|| connection.clone().hold());
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    let request = || format!("{} {}", printable(method.as_str()), printable(uri.path()));
    if let Some(problem::Detail { cause, .. }) = response.extensions().get() {
        let (from, request, status) = (connection.peer(), request(), response.status().as_u16());
        // Each statement has a rate limit of its own, so no kind of refusal hides another.
        match status {
            401 | 403 => tracing::warn!(from, request, status, cause, "access was refused"),
            500.. => tracing::warn!(from, request, status, cause, "a request was refused"),
            _ => tracing::info!(from, request, status, cause, "a request was refused"),
        }
    } else if let Some(part) = unread {
        tracing::info!(request = request(), part, "this route ignores a part of the request");
        response.headers_mut().insert(ignored::HEADER, HeaderValue::from_static(part));
    }
    response
}
