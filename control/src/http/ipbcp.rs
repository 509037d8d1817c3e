//! `/v1/calls/{id}/terminations/{position}/ipbcp`.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use nbgw_engine::TerminationId;
use nbgw_signalling::ipbcp::bctp::{self, Pdu};
use nbgw_signalling::ipbcp::{self, Message, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::problem::Body;
use super::{Problem, Reply};
use crate::error::printable;
use crate::live::{Live, Shared};
use crate::model::Handshake;
use crate::{Error, ErrorKind, Gateway, Result};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Target {
    /// The call's id or name.
    id: String,
    /// The position of an `nb` termination, from 0.
    position: String,
}

type Url = std::result::Result<Path<Target>, PathRejection>;

/// The peer's message, in one of two forms.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct IpbcpInput {
    /// The IPBCP text.
    message: Option<String>,
    /// A BCTP PDU, in hexadecimal.
    bctp: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct IpbcpView {
    state: IpbcpState,
    /// Why the peer's message was refused or discarded, or else why the state is `failed`.
    cause: Option<String>,
    /// What is to be passed to the peer, as IPBCP text.
    message: Option<String>,
    /// The same as a BCTP PDU, in hexadecimal. A BCTP error report has only this form.
    bctp: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum IpbcpState {
    Idle,
    Requested,
    Established,
    Failed,
}

/// How far IPBCP has come.
#[utoipa::path(get, path = "/v1/calls/{id}/terminations/{position}/ipbcp", params(Target),
    responses((status = 200, body = IpbcpView), (status = "default", body = Problem)))]
pub(super) async fn get_ipbcp(State(shared): State<Shared>, url: Url) -> Reply<Json<IpbcpView>> {
    serve(&shared, url, |_, _| Ok(Response::default()))
}

/// Makes an IPBCP Request for the peer, and starts its timer.
#[utoipa::path(post, path = "/v1/calls/{id}/terminations/{position}/ipbcp/request", params(Target),
    responses((status = 200, body = IpbcpView), (status = "default", body = Problem)))]
pub(super) async fn request_bearer(
    State(shared): State<Shared>,
    url: Url,
) -> Reply<Json<IpbcpView>> {
    serve(&shared, url, |gateway, id| {
        gateway.termination(id)?.check_unowned()?;
        Ok(Response {
            answer: Some(shared.signalling().ipbcp.request_bearer(gateway, id)?),
            refusal: None,
        })
    })
}

/// Takes an IPBCP message from the peer, and gives the answer if it has one.
#[utoipa::path(post, path = "/v1/calls/{id}/terminations/{position}/ipbcp", params(Target),
    request_body = IpbcpInput,
    responses((status = 200, body = IpbcpView), (status = "default", body = Problem)))]
pub(super) async fn deliver_ipbcp(
    State(shared): State<Shared>,
    url: Url,
    Body(input, _): Body<IpbcpInput>,
) -> Reply<Json<IpbcpView>> {
    let pdu = match (input.message, input.bctp) {
        (Some(text), None) => Message::parse(&text).map(Pdu::Ipbcp).map_err(|e| e.at("message")),
        (None, Some(hex)) => Pdu::from_hex(&hex).map_err(|error| error.at("bctp")),
        (None, None) => Err(Error::missing("message", "give `message` or `bctp`")),
        (Some(_), Some(_)) => Err(Error::invalid("bctp", "`message` is given too", "keep one")),
    }?;
    serve(&shared, url, |gateway, id| {
        gateway.termination(id)?.check_unowned()?;
        shared.signalling().ipbcp.handle_pdu(gateway, id, &pdu)
    })
}

fn serve(
    shared: &Shared,
    url: Url,
    action: impl FnOnce(&mut Gateway<Live>, TerminationId) -> Result<Response>,
) -> Reply<Json<IpbcpView>> {
    let Path(target) =
        url.map_err(|error| Error::new(ErrorKind::Syntax, error.body_text(), "correct the URL"))?;
    shared.with(|gateway| {
        let id = target.find(gateway)?;
        let response = action(gateway, id)?;
        Ok(Json(IpbcpView::new(ipbcp::handshake(gateway, id)?, response)))
    })
}

impl Target {
    fn find(&self, gateway: &Gateway<Live>) -> Reply<TerminationId> {
        let all = gateway.call(gateway.find_call(&self.id)?)?.terminations();
        let found = self.position.parse().ok().and_then(|position: usize| all.get(position));
        found.map(|termination| termination.id()).ok_or_else(|| {
            let cause = format!("the call has no termination `{}`", printable(&self.position));
            let code = ErrorKind::UnknownTermination.code();
            Problem::new(StatusCode::NOT_FOUND, code, cause, "give its position, from 0")
        })
    }
}

impl IpbcpView {
    fn new(handshake: Handshake, Response { answer, refusal }: Response) -> Self {
        let (state, failure) = match handshake {
            Handshake::Idle => (IpbcpState::Idle, None),
            Handshake::Requested { .. } => (IpbcpState::Requested, None),
            Handshake::Established => (IpbcpState::Established, None),
            Handshake::Failed(failure) => (IpbcpState::Failed, Some(ipbcp::explain(&failure))),
        };
        let message = answer.as_deref().and_then(bctp::message).map(str::to_owned);
        Self { state, cause: refusal.or(failure), message, bctp: answer.as_deref().map(bctp::hex) }
    }
}
