//! Bearer establishment (TS 29.414 6.3.2), as initiator and as responder.

use std::net::SocketAddr;

use nbgw_engine::TerminationId;
use nbgw_model::{
    Backend, Bearer, Error, ErrorKind, Failure, Gateway, Handshake, Result, TerminationRequest,
    TerminationType,
};

use super::bctp::{self, Pdu};
use super::message::{Announced, End};
use super::{Message, Settings};

const NO_MODIFICATION: &str = "the bearer is set up, and cannot be modified (TS 29.414 6.3.2.2)";

pub fn explain(failure: &Failure) -> String {
    match failure {
        Failure::Timeout => "the IPBCP Request was not answered in time".into(),
        Failure::Rejected => "the peer rejected the IPBCP Request".into(),
        Failure::Confused => "the peer does not have IPBCP version 1".into(),
        Failure::Tunnel => "the peer cannot take IPBCP in BCTP version 1".into(),
        Failure::Unacceptable(cause) => format!("the peer's Accepted is wrong: {cause}"),
    }
}

/// What came of a PDU from the peer.
#[derive(Debug, Default)]
pub struct Response {
    /// The BCTP PDU that answers it.
    pub answer: Option<Vec<u8>>,
    /// Why it was refused or discarded.
    pub refusal: Option<String>,
}

pub fn handshake(gateway: &Gateway<impl Backend>, id: TerminationId) -> Result<Handshake> {
    Ok(gateway.handshake(nb_bearer(gateway, id)?))
}

impl Settings {
    /// Starts the timer, and gives the BCTP PDU of the Request.
    pub fn request_bearer(
        &self,
        gateway: &mut Gateway<impl Backend>,
        id: TerminationId,
    ) -> Result<Vec<u8>> {
        if handshake(gateway, id)? == Handshake::Established {
            let remedy = "replace the termination";
            return Err(Error::new(ErrorKind::Immutable, NO_MODIFICATION, remedy));
        }
        let request = self.own_end(gateway, id)?.write("Request");
        let deadline = gateway.backend().now() + self.timeout;
        gateway.set_handshake(id, Handshake::Requested { deadline });
        Ok(bctp::wrap(&request))
    }

    pub fn handle_pdu(
        &self,
        gateway: &mut Gateway<impl Backend>,
        id: TerminationId,
        pdu: &Pdu,
    ) -> Result<Response> {
        let (state, own) = (handshake(gateway, id)?, self.own_end(gateway, id)?);
        let failure = match pdu {
            Pdu::Unsupported(header) => {
                let refusal = Some("the BCTP version or protocol is not supported".into());
                return Ok(Response { answer: Some(header.into()), refusal });
            }
            Pdu::Ipbcp(Message::ForeignRequest) => {
                return Ok(refuse(own, "Confused", "only IPBCP version 1 is supported".into()));
            }
            Pdu::Ipbcp(Message::Request(peer)) => {
                return Ok(match respond(gateway, id, &state, own, peer.clone()) {
                    Ok(end) => {
                        Response { answer: Some(bctp::wrap(&end.write("Accepted"))), refusal: None }
                    }
                    Err(cause) => refuse(own, "Rejected", cause),
                });
            }
            _ if !matches!(state, Handshake::Requested { .. }) => {
                let refusal = Some("no Request awaits an answer".into());
                return Ok(Response { answer: None, refusal });
            }
            Pdu::Ipbcp(Message::Accepted(peer)) => match conclude(gateway, id, own, peer.clone()) {
                Ok(_) => return Ok(Response::default()),
                Err(cause) => Failure::Unacceptable(cause.into()),
            },
            Pdu::Ipbcp(Message::Rejected) => Failure::Rejected,
            Pdu::Ipbcp(Message::Confused) => Failure::Confused,
            Pdu::Error => Failure::Tunnel,
        };
        gateway.set_handshake(id, Handshake::Failed(failure));
        Ok(Response::default())
    }

    fn own_end(&self, gateway: &Gateway<impl Backend>, id: TerminationId) -> Result<End> {
        let bearer = nb_bearer(gateway, id)?;
        let payload_type = bearer.spec().payload_type.get();
        Ok(End { address: bearer.local(), payload_type, pcm_20ms: self.pcm_20ms })
    }
}

fn respond(
    gateway: &mut Gateway<impl Backend>,
    id: TerminationId,
    state: &Handshake,
    own: End,
    peer: Announced,
) -> Announced {
    match state {
        Handshake::Established => Err(NO_MODIFICATION.into()),
        Handshake::Requested { .. } => Err("it crosses our own Request".into()),
        Handshake::Idle | Handshake::Failed(_) => establish(gateway, id, own, peer?),
    }
}

fn conclude(
    gateway: &mut Gateway<impl Backend>,
    id: TerminationId,
    own: End,
    peer: Announced,
) -> Announced {
    let peer = peer?;
    if peer.payload_type != own.payload_type {
        return Err("it does not echo the payload type (TS 29.414 6.3.3.4)".into());
    }
    establish(gateway, id, own, peer)
}

/// Gives our end as it then is.
fn establish(
    gateway: &mut Gateway<impl Backend>,
    id: TerminationId,
    own: End,
    peer: End,
) -> Announced {
    let pcm_20ms = own.pcm_20ms && peer.pcm_20ms;
    let change = TerminationRequest {
        remote: Some(peer.address),
        payload_type: Some(peer.payload_type.into()),
        remote_payload_type: Some(peer.payload_type.into()),
        pcm_ptime_ms: Some(if pcm_20ms { 20 } else { 5 }),
        ..Default::default()
    };
    gateway.modify_termination(id, change).map_err(|error| error.cause)?;
    Ok(End { payload_type: peer.payload_type, pcm_20ms, ..own })
}

fn nb_bearer(gateway: &Gateway<impl Backend>, id: TerminationId) -> Result<&Bearer> {
    let termination = gateway.termination(id)?;
    let is_nb = termination.request().kind == Some(TerminationType::Nb);
    termination.bearer().filter(|_| is_nb).ok_or_else(|| {
        let cause = "IPBCP sets up only `nb` terminations";
        Error::new(ErrorKind::InvalidValue, cause, "give any other its `remote`")
    })
}

/// A refusal offers no port.
fn refuse(own: End, kind: &str, cause: String) -> Response {
    let end = End { address: SocketAddr::new(own.address.ip(), 0), pcm_20ms: false, ..own };
    Response { answer: Some(bctp::wrap(&end.write(kind))), refusal: Some(cause) }
}
