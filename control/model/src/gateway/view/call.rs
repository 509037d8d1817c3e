use std::net::{IpAddr, SocketAddr};

use nbgw_engine::{BearerStats, Selection, UpState};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::gateway::CallData;
use crate::{
    Backend, Bearer, Call, CallId, DataRequest, Direction, Framing, Gateway, Init, Link, Media,
    Mux, Result, Termination, TerminationStats, TerminationType,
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
    pub codec: String,
    /// Whether its media passes through a codec.
    pub transcoded: bool,
    #[serde(flatten)]
    pub transport: TransportView,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum TransportView {
    Bearer(Box<BearerView>),
    Timeslot { circuit: String, timeslot: u16, stats: TimeslotFigures },
}

/// Of the direction towards the circuit.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TimeslotFigures {
    pub late_frames: u32,
    pub slips: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BearerView {
    pub network: String,
    #[schema(value_type = String)]
    pub local_address: IpAddr,
    pub local_port: u16,
    #[schema(value_type = Option<String>)]
    pub remote: Option<SocketAddr>,
    pub payload_type: u8,
    /// Null where payloads are relayed at the size they come.
    pub ptime_ms: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmtp: Option<String>,
    /// The format parameters to answer the peer with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmtp_answer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dtmf_payload_type: Option<u16>,
    pub dscp: u8,
    pub ssrc: u32,
    pub worker: u8,
    pub rtcp: bool,
    /// What we offer.
    pub mux: Mux,
    /// How the last packet was sent.
    pub mux_sending: Mux,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub init: Option<Init>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<UpView>,
    /// In a data call: whether frames are being found on the 64 kbit/s side, if that has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_sync: Option<bool>,
    pub stats: BearerFigures,
    /// What the peer's last RTCP said of the stream that we send.
    pub peer_report: Option<PeerFigures>,
}

/// How far the UP Initialisation has come.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(tag = "state", rename_all = "lowercase")]
pub enum UpView {
    Waiting,
    Ready {
        version: u8,
    },
    /// The cause is of TS 25.415 6.6.3.16.
    Failed {
        cause: u8,
    },
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BearerFigures {
    pub packets_received: u32,
    pub octets_received: u64,
    pub packets_lost: u32,
    pub jitter_ms: f64,
    pub packets_sent: u32,
    pub octets_sent: u64,
    pub slips: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PeerFigures {
    pub packets_lost: i32,
    pub jitter_ms: f64,
    pub round_trip_ms: Option<f64>,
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
        let transport = match gateway.stats(termination.id()) {
            TerminationStats::Bearer(stats) => {
                let (bearer, fmtp_answer) =
                    (BearerView::new(gateway, termination, &stats), call.fmtp_answer(position));
                TransportView::Bearer(Box::new(BearerView { fmtp_answer, ..bearer }))
            }
            TerminationStats::Channel(stats) => TransportView::Timeslot {
                circuit: request.circuit.as_deref().unwrap_or_default().into(),
                timeslot: request.timeslot.unwrap_or_default(),
                stats: TimeslotFigures { late_frames: stats.late_frames, slips: stats.slips },
            },
        };
        Self {
            kind: request.kind.expect("a termination has its type"),
            direction: request.direction.unwrap_or_default(),
            silent: gateway.is_silent(call, termination),
            label: request.label.as_deref().map(str::to_owned),
            codec: match termination.bearer().and_then(|bearer| bearer.spec().data) {
                Some(_) if request.kind == Some(TerminationType::Iu) => "IUFP".into(),
                _ => request.codec_text().into(),
            },
            transcoded: call.is_transcoded(termination.id()),
            transport,
        }
    }
}

impl BearerView {
    fn new(
        gateway: &Gateway<impl Backend>,
        termination: &Termination,
        stats: &BearerStats,
    ) -> Self {
        let request = termination.request();
        let bearer = termination.bearer().expect("only a bearer has these figures");
        let spec = bearer.spec();
        Self {
            network: gateway.network(bearer.binding.network).name.clone(),
            local_address: bearer.local().ip(),
            local_port: bearer.local().port(),
            remote: spec.remote,
            payload_type: spec.payload_type.get(),
            ptime_ms: spec.packet_octets.map(|octets| octets / 8).or(request.ptime_ms),
            fmtp: request.fmtp.as_deref().map(str::to_owned),
            fmtp_answer: None,
            dtmf_payload_type: request.dtmf_payload_type,
            dscp: spec.dscp.get(),
            ssrc: spec.origin.ssrc,
            worker: bearer.binding.worker.0,
            rtcp: request.rtcp.unwrap_or(true),
            mux: request.mux.unwrap_or_default(),
            mux_sending: match stats.selection {
                Selection::Unmultiplexed => Mux::Off,
                Selection::Multiplexed => Mux::On,
                Selection::Compressed => Mux::Compressed,
            },
            init: spec.up.map(|_| request.init.unwrap_or_default()),
            up: spec.up.map(|_| match stats.up {
                UpState::Waiting => UpView::Waiting,
                UpState::Ready { version } => UpView::Ready { version },
                UpState::Failed { cause } => UpView::Failed { cause },
            }),
            in_sync: stats.in_sync,
            stats: BearerFigures {
                packets_received: stats.packets_received,
                octets_received: stats.octets_received,
                packets_lost: stats.packets_lost,
                jitter_ms: millis(bearer, stats.jitter),
                packets_sent: stats.packets_sent,
                octets_sent: stats.octets_sent,
                slips: stats.slips,
            },
            peer_report: PeerFigures::new(bearer),
        }
    }
}

impl PeerFigures {
    fn new(bearer: &Bearer) -> Option<Self> {
        let report = bearer.session.as_ref()?.peer_report()?;
        Some(Self {
            packets_lost: report.packets_lost,
            jitter_ms: millis(bearer, report.jitter),
            round_trip_ms: report.round_trip.map(|units| f64::from(units) * 1000.0 / 65536.0),
        })
    }
}

fn millis(bearer: &Bearer, ticks: u32) -> f64 {
    f64::from(ticks) / f64::from(bearer.spec().clock_khz())
}
