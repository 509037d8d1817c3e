use nbgw_engine::Codec;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{TransportView, Unusable};
use crate::gateway::CallData;
use crate::{
    Backend, Call, CallId, DataRequest, Direction, Framing, Gateway, Link, Media, Protocol, Result,
    TerminationType,
};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CallList {
    pub calls: Vec<CallView>,
    /// If more follow, the `after` of the next page.
    pub next: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CallView {
    pub id: u32,
    pub name: Option<String>,
    pub media: Media,
    /// Present while media is being dropped because the ends disagree.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unusable: Option<Unusable>,
    pub terminations: Vec<TerminationView>,
    /// The links that are not both ways.
    pub topology: Vec<Link>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<DataRequest>,
    /// Of a data call's 64 kbit/s side.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub framing: Option<Framing>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TerminationView {
    #[serde(rename = "type")]
    pub kind: TerminationType,
    pub direction: Direction,
    /// Whether media is expected from it, and none comes.
    pub silent: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The protocol whose controller made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<Protocol>,
    pub codec: String,
    /// Whether its media passes through a codec.
    pub transcoded: bool,
    #[serde(flatten)]
    pub transport: TransportView,
}

impl CallView {
    pub fn of(gateway: &Gateway<impl Backend>, id: CallId) -> Result<Self> {
        Ok(Self::new(gateway, id, gateway.call(id)?))
    }

    pub fn new(gateway: &Gateway<impl Backend>, id: CallId, call: &Call) -> Self {
        let terminations = 0..call.terminations().len();
        Self {
            id: id.0,
            name: call.name().map(str::to_owned),
            media: gateway.media(call),
            unusable: gateway.unusable(call),
            terminations: terminations.map(|at| TerminationView::new(gateway, call, at)).collect(),
            topology: call.topology().collect(),
            data: call.data.as_deref().map(CallData::in_full),
            framing: call.data.as_deref().map(CallData::framing),
        }
    }
}

impl TerminationView {
    pub fn new(gateway: &Gateway<impl Backend>, call: &Call, position: usize) -> Self {
        let termination = &call.terminations()[position];
        let request = termination.request();
        Self {
            kind: request.kind.expect("a termination has its type"),
            direction: request.direction.unwrap_or_default(),
            silent: gateway.is_silent(call, termination),
            label: termination.label().map(str::to_owned),
            owner: request.owner.as_ref().map(|owner| owner.protocol),
            codec: match termination.bearer().map(|bearer| (bearer.spec.data, bearer.spec.codec)) {
                Some((Some(_), _)) if termination.is_iu() => "IUFP".into(),
                Some((None, Codec::Sdus)) if request.codec.is_none() => "IUFP".into(),
                _ => request.codec_text().into(),
            },
            transcoded: call.is_transcoded(termination.id()),
            transport: gateway.transport_view(call, position),
        }
    }
}
