//! A bearer as JSON.

use std::net::{IpAddr, SocketAddr};

use nbgw_engine::{Selection, UpState};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Bearer;
use crate::{Backend, Gateway, Init, Mux, RtpFormat, TerminationRequest};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BearerView {
    pub network: String,
    #[schema(value_type = String)]
    pub local_address: IpAddr,
    pub local_port: u16,
    #[schema(value_type = Option<String>)]
    pub remote: Option<SocketAddr>,
    /// With `latch`: where the peer has been found, if not at `remote`.
    #[schema(value_type = Option<String>)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latched: Option<SocketAddr>,
    pub payload_type: u8,
    /// What is sent, where that differs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_payload_type: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub formats: Option<Box<[RtpFormat]>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_formats: Option<Box<[RtpFormat]>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub remote_rtcp: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_ptime_ms: Option<u16>,
    /// Null where payloads are relayed at the size they come.
    pub ptime_ms: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmtp: Option<String>,
    /// The format parameters to answer the peer with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmtp_answer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dtmf_payload_type: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote_dtmf_payload_type: Option<u16>,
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

impl BearerView {
    pub(in crate::gateway) fn new(
        gateway: &Gateway<impl Backend>,
        bearer: &Bearer,
        request: &TerminationRequest,
        fmtp_answer: Option<String>,
    ) -> Self {
        let (spec, stats) = (bearer.spec(), gateway.backend.directory().bearer_stats(bearer.id));
        Self {
            network: gateway.network(bearer.binding.network).name.clone(),
            local_address: bearer.local().ip(),
            local_port: bearer.local().port(),
            remote: spec.remote,
            latched: bearer.latched.as_deref().copied(),
            payload_type: spec.payload_type.get(),
            ptime_ms: bearer.ptime_ms(request),
            remote_payload_type: request.remote_payload_type,
            formats: request.formats.clone(),
            remote_formats: request.remote_formats.clone(),
            remote_rtcp: request.remote_rtcp.as_deref().copied(),
            max_ptime_ms: request.max_ptime_ms,
            remote_dtmf_payload_type: request.remote_dtmf_payload_type,
            fmtp: request.fmtp.as_deref().map(str::to_owned),
            fmtp_answer,
            dtmf_payload_type: request.dtmf_payload_type,
            dscp: spec.dscp.get(),
            ssrc: spec.origin.ssrc,
            worker: bearer.binding.worker.0,
            rtcp: request.has_rtcp(),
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
