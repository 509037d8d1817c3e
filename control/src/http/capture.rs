//! `/v1/calls/{id}/capture` and `/v1/circuits/{id}/capture`.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::sync::mpsc::{Receiver, channel};

use super::problem::Id;
use super::stream::Handle;
use super::{Access, Problem, Reply};
use crate::capture::{self, Session, Subject};
use crate::error::within;
use crate::live::Shared;
use crate::{Error, ErrorKind};

/// Batches that may wait for a slow reader. Beyond them, packets are missed and counted.
const WAITING_BATCHES: usize = 4;

#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Limits {
    /// The default is 60.
    #[param(minimum = 1, maximum = 3600)]
    seconds: Option<u32>,
    /// The default is 100,000.
    #[param(minimum = 1, maximum = 10_000_000)]
    packets: Option<u32>,
}

/// Streams a call's packets, both ways, until a limit or the call's end.
#[utoipa::path(get, path = "/v1/calls/{id}/capture", tag = "calls",
    params(("id" = String, Path, description = "Its id or name"), Limits),
    responses((status = 200, content_type = "application/x-pcapng"), (status = "default", body = Problem)))]
pub(super) async fn capture_call(
    State(shared): State<Shared>,
    ConnectInfo(connection): ConnectInfo<Handle>,
    Extension(access): Extension<Access>,
    Id(id): Id,
    uri: Uri,
) -> Reply<Response> {
    let id = shared.with(|gateway| gateway.find_call(&id))?;
    stream(shared, connection, &access, Subject::Call(id), &uri)
}

/// Streams a circuit's packets, both ways, until a limit or the circuit's removal.
#[utoipa::path(get, path = "/v1/circuits/{id}/capture", tag = "circuits",
    params(("id" = String, Path, description = "Its name"), Limits),
    responses((status = 200, content_type = "application/x-pcapng"), (status = "default", body = Problem)))]
pub(super) async fn capture_circuit(
    State(shared): State<Shared>,
    ConnectInfo(connection): ConnectInfo<Handle>,
    Extension(access): Extension<Access>,
    Id(name): Id,
    uri: Uri,
) -> Reply<Response> {
    stream(shared, connection, &access, Subject::Circuit(name), &uri)
}

fn stream(
    shared: Shared,
    connection: Handle,
    access: &Access,
    subject: Subject,
    uri: &Uri,
) -> Reply<Response> {
    let Query(Limits { seconds, packets }) = Query::try_from_uri(uri).map_err(|error| {
        Error::new(ErrorKind::Syntax, error.body_text(), "use `?seconds=S&packets=N`")
    })?;
    let seconds = seconds.unwrap_or(capture::DEFAULT_SECONDS);
    let seconds = within("seconds", seconds, 1..=capture::MAX_SECONDS)?;
    let packets = packets.unwrap_or(capture::DEFAULT_PACKETS);
    let packets = within("packets", packets, 1..=capture::MAX_PACKETS)?;
    let session = shared.with(|gateway| match &gateway.backend().capturing {
        Some(other) => {
            let cause = format!("a capture of {other} is running");
            let remedy = "stop it, or wait for its end";
            Err(Problem::new(StatusCode::CONFLICT, "capture_in_use", cause, remedy))
        }
        None => Ok(Session::start(gateway, subject, packets)?),
    })?;
    let (out, batches) = channel(WAITING_BATCHES);
    // The capture of a silent call sends nothing, and yet is not idle.
    let (hold, revocation) = (connection.hold(), access.revocation());
    tokio::spawn(async move {
        session.run(shared, Duration::from_secs(seconds.into()), revocation, out).await;
        drop(hold);
    });
    let body = Body::from_stream(Batches(batches));
    Ok(([(header::CONTENT_TYPE, "application/x-pcapng")], body).into_response())
}

struct Batches(Receiver<Vec<u8>>);

impl futures_core::Stream for Batches {
    type Item = Result<Vec<u8>, Infallible>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_recv(cx).map(|batch| batch.map(Ok))
    }
}
