//! The HTTP front end.

mod address;
mod batched;
mod calls;
mod capture;
mod circuits;
mod client;
mod connections;
mod ipbcp;
mod listener;
mod metrics;
mod problem;
mod service;
mod status;

use std::sync::Arc;

pub use address::ApiAddress;
pub(crate) use address::SYSTEM_SOCKET;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
pub use client::Client;
pub(crate) use connections::MAX_CONNECTIONS;
pub(crate) use listener::Listener;
pub(crate) use problem::Problem;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use crate::error::printable;
use crate::live::Shared;

type Reply<T> = Result<T, Problem>;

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

pub(crate) fn router(gateway: Shared, token: Option<String>) -> Router {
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
        .route("/openapi.json", get(get_openapi))
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .layer(DefaultBodyLimit::max(problem::MAX_BODY_OCTETS))
        .layer(middleware::from_fn_with_state(token.map(Arc::from), guard))
        .with_state(gateway)
}

/// This description.
#[utoipa::path(get, path = "/openapi.json", tag = "gateway", responses((status = 200, body = Object)))]
async fn get_openapi() -> Json<utoipa::openapi::OpenApi> {
    let mut description = Description::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("token", bearer);
    Json(description)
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

async fn guard(State(token): State<Option<Arc<str>>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match token {
        Some(token) if !bears(headers.get(header::AUTHORIZATION), &token) => {
            let cause = "the token is missing or wrong".into();
            let remedy = "send `Authorization: Bearer TOKEN`; for nbgw's commands, set NBGW_TOKEN";
            let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", cause, remedy);
            ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        // Any web page can make a browser send a POST to a loopback address.
        None if headers.contains_key(header::ORIGIN) => {
            let cause = "without a token, requests from web pages are refused".into();
            Problem::new(StatusCode::FORBIDDEN, "forbidden", cause, "configure a token")
                .into_response()
        }
        _ => next.run(request).await,
    }
}

fn bears(authorization: Option<&HeaderValue>, token: &str) -> bool {
    let parts = authorization.and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((scheme, given)) = parts else { return false };
    // The time taken must not tell how much of a guess was right.
    let pairs = given.bytes().zip(token.bytes());
    let difference = pairs.fold(0, |sum, (a, b)| std::hint::black_box(sum | a ^ b));
    scheme.eq_ignore_ascii_case("bearer") && given.len() == token.len() && difference == 0
}
