//! The keys of an `nb`, `iu` or `rtp` termination, checked and with their defaults.

use nbgw_engine::{BearerSpec, Codec, ErroneousSdus, InitDirection, Nanos, NetworkId, UpSpec};
use nbgw_wire::ids::Port;

use super::record::Resumed;
use super::{Bearer, DEFAULT_PTIME_MS, OCTETS_PER_MS};
use crate::error::within;
use crate::gateway::codec;
use crate::rtcp::Offer;
use crate::{
    Backend, Delivery, Direction, Error, ErrorKind, Gateway, Init, Mux, Network, Result,
    TerminationRequest, TerminationType, input,
};

const DEFAULT_JITTER_MS: u16 = 20;
pub const MAX_FMTP_OCTETS: usize = 256;
const MAX_PTIME_MS: u16 = 160;
const RTP_HEADER_OCTETS: usize = 12;

pub(in crate::gateway) struct DraftBearer {
    pub network: NetworkId,
    /// `packet_octets` waits for the other terminations, and `origin` for the opening.
    pub spec: BearerSpec,
    pub ptime_ms: Option<u16>,
    pub offer: Option<Offer>,
    pub resumed: Option<Box<Resumed>>,
}

impl<B: Backend> Gateway<B> {
    pub(in crate::gateway) fn draft_bearer(
        &self,
        request: &TerminationRequest,
        kind: TerminationType,
        codec: Codec,
    ) -> Result<DraftBearer> {
        let id = self.network_named(request.network.as_deref())?;
        let network = self.network(id);
        let offer = offer(request, network)?;
        let up = (kind != TerminationType::Rtp).then(|| up(request, codec)).transpose()?;
        check_local_port(request, network)?;
        check_remote(request, network, kind == TerminationType::Nb || offer.is_some())?;
        check_fmtp(request.stated_fmtp())?;
        let TerminationRequest { payload_type: media, dtmf_payload_type: events, .. } = *request;
        let (payload_type, event_payload_type) =
            codec::payload_types(request, ["payload_type", "dtmf_payload_type"], [media, events])?;
        let (sent, sent_events) = codec::payload_types(
            request,
            ["remote_payload_type", "remote_dtmf_payload_type"],
            [request.remote_payload_type.or(media), request.remote_dtmf_payload_type.or(events)],
        )?;
        let spec = BearerSpec {
            remote: request.remote,
            payload_type,
            event_payload_type,
            remote_payload_type: Some(sent),
            remote_event_payload_type: sent_events,
            alias_payload_type: request.alias_payload_type(),
            event_clock_khz: request.event_clock_khz(),
            passed_types: request.passed_types(),
            rtcp_remote: request.remote_rtcp.as_deref().copied(),
            iu: kind == TerminationType::Iu,
            codec,
            up,
            data: None,
            packet_octets: None,
            jitter: Some(input::jitter(request.jitter_ms.unwrap_or(DEFAULT_JITTER_MS))?),
            dscp: input::dscp(request.dscp, network.dscp)?,
            accepts_mux: offer.is_some(),
            learns_remote: request.direction == Some(Direction::Loopback),
            latch: request.latch == Some(true),
            ..BearerSpec::default()
        };
        let ptime_ms = match codec {
            Codec::Speech(_) => speech_ptime(request, kind)?,
            Codec::Sdus => None,
            _ => ptime(request, kind, network)?,
        };
        Ok(DraftBearer { network: id, spec, ptime_ms, offer, resumed: None })
    }
}

fn check_local_port(request: &TerminationRequest, network: &Network) -> Result<()> {
    let Some(port) = request.local_port.map(Port) else { return Ok(()) };
    if port.is_rtp() && network.ports.contains(&port) {
        return Ok(());
    }
    let (first, last) = (network.ports.start(), network.ports.end().0 - 1);
    let cause = format!("{port} is not an RTP port of network `{}`", network.name);
    let remedy = format!("give an even port from {first} to {last}, or leave the key out");
    Err(Error::invalid("local_port", cause, remedy))
}

fn check_remote(request: &TerminationRequest, network: &Network, needs_block: bool) -> Result<()> {
    let Some(remote) = request.remote else { return Ok(()) };
    input::check_remote(remote, network.address)?;
    if let Some(rtcp) = request.remote_rtcp.as_deref().copied() {
        input::check_remote(rtcp, network.address)
            .map_err(|error| Error::invalid("remote_rtcp", error.cause, error.remedy))?;
    }
    if !Port(remote.port()).is_rtp() && (needs_block || remote.port() == u16::MAX) {
        let cause = format!("port {} is odd, and so is for RTCP (TS 29.414 6.2.2)", remote.port());
        return Err(Error::invalid("remote", cause, "give the peer's even RTP port"));
    }
    Ok(())
}

pub(in crate::gateway) fn check_fmtp(fmtp: Option<&str>) -> Result<()> {
    let fmtp = fmtp.unwrap_or_default();
    if fmtp.len() > MAX_FMTP_OCTETS || fmtp.chars().any(char::is_control) {
        let remedy = format!("give one line of at most {MAX_FMTP_OCTETS} octets");
        return Err(Error::invalid("fmtp", "this cannot be an SDP attribute's value", remedy));
    }
    Ok(())
}

fn ptime(
    request: &TerminationRequest,
    kind: TerminationType,
    network: &Network,
) -> Result<Option<u16>> {
    if kind == TerminationType::Rtp {
        let fits = (network.max_payload() - RTP_HEADER_OCTETS) as u16 / OCTETS_PER_MS;
        let demand = request
            .ptime_ms
            .map(|ms| within("ptime_ms", ms, 1..=fits.min(MAX_PTIME_MS)))
            .transpose()?;
        let wanted = demand.or(request.ptime_hint_ms.map(|ms| ms.clamp(1, fits.min(MAX_PTIME_MS))));
        return Ok(request
            .max_ptime_ms
            .filter(|most| *most < wanted.unwrap_or(DEFAULT_PTIME_MS))
            .or(wanted));
    }
    let nb_ptime = |key: &str, ms: Option<u16>| match ms {
        None | Some(5 | 20) => Ok(ms),
        Some(ms) => {
            let cause = format!("Nb UP has no {ms} ms packets of 64 kbit/s (TS 29.414 6.3.2.1)");
            Err(Error::invalid(key, cause, "give 5 or 20"))
        }
    };
    let is_pcm = ["PCMA", "PCMU"].iter().any(|pcm| pcm.eq_ignore_ascii_case(request.codec_name()));
    let negotiated = nb_ptime("pcm_ptime_ms", request.pcm_ptime_ms)?.filter(|_| is_pcm);
    Ok(negotiated.or(nb_ptime("ptime_ms", request.ptime_ms)?).or(Some(5)))
}

fn speech_ptime(request: &TerminationRequest, kind: TerminationType) -> Result<Option<u16>> {
    let (most, remedy) = match kind {
        TerminationType::Rtp => (MAX_PTIME_MS, "give a multiple of 20, up to 160"),
        _ => (20, "give 20: a PDU holds one frame"),
    };
    let whole_frames = |ms: u16| ms - ms % 20;
    let hint = request.ptime_hint_ms.map_or(20, |ms| whole_frames(ms).clamp(20, most));
    let (key, ms, remedy) =
        match (request.ptime_ms.unwrap_or(hint), request.max_ptime_ms.unwrap_or(most)) {
            (_, limit @ ..20) => ("max_ptime_ms", limit, "give 20 or more"),
            (ms @ 1.., limit) if ms <= most && ms.is_multiple_of(20) => {
                return Ok(Some(whole_frames(ms.min(limit))));
            }
            (ms, _) => ("ptime_ms", ms, remedy),
        };
    Err(Error::invalid(key, format!("speech frames of 20 ms make no {ms} ms packets here"), remedy))
}

fn up(request: &TerminationRequest, codec: Codec) -> Result<UpSpec> {
    let mut up = UpSpec::new(match request.init.unwrap_or_default() {
        Init::In => InitDirection::In,
        Init::Out => InitDirection::Out,
        Init::Relay if codec.is_framed() => InitDirection::Relay,
        Init::Relay => {
            let cause = "a bearer of 64 kbit/s has a table of its own";
            return Err(Error::invalid("init", cause, "give `in` or `out`"));
        }
    });
    if let Some(versions) = &request.up_versions {
        if versions.is_empty() || versions.iter().any(|version| !matches!(version, 1 | 2)) {
            let remedy = "give [1], [2] or [1, 2]";
            return Err(Error::invalid("up_versions", "the UP versions are 1 and 2", remedy));
        }
        up.versions = versions.iter().fold(0, |set, version| set | 1 << (version - 1));
    }
    up.payload_crc = within("pdu_type", request.pdu_type.unwrap_or(0), 0..=1)? == 0;
    up.erroneous_sdus = match request.erroneous_sdus.unwrap_or_default() {
        Delivery::Deliver => ErroneousSdus::Deliver,
        Delivery::Discard => ErroneousSdus::Discard,
        Delivery::Unchecked => ErroneousSdus::Unchecked,
    };
    if let Some(ms) = request.init_timeout_ms {
        up.init_timeout = Nanos::from_millis(within("init_timeout_ms", ms, 10..=60_000)?.into());
    }
    if let Some(repeats) = request.init_repeats {
        up.init_repeats = within("init_repeats", repeats, 0..=100)? as u8;
    }
    Ok(up)
}

fn offer(request: &TerminationRequest, network: &Network) -> Result<Option<Offer>> {
    let mux = request.mux.unwrap_or_default();
    // A Mux ID is half a port. A controller's offer is its network's, and yields to the peer.
    let is_odd = request.remote.is_some_and(|remote| !Port(remote.port()).is_rtp());
    if mux == Mux::Off || is_odd && request.owner.is_some() {
        return Ok(None);
    }
    if request.rtcp == Some(false) {
        let cause = "multiplexing is negotiated by RTCP, which is off (TS 29.414 6.4.3.1)";
        return Err(Error::invalid("mux", cause, "turn `rtcp` on, or `mux` off"));
    }
    let port = network.mux_ports.first().ok_or_else(|| {
        let cause = format!("network `{}` has no multiplex port", network.name);
        Error::invalid("mux", cause, "give the network a `mux_port`, or turn `mux` off")
    })?;
    // TS 29.414 7.3.2.4: with header extensions, compression is neither offered nor accepted.
    let compressed = mux == Mux::Compressed && request.header_extensions != Some(true);
    Ok(Some(Offer { port, full: true, compressed }))
}

/// TS 29.414 6.4.3.2: a session always announces the same capabilities.
pub(in crate::gateway) fn check_same_offer(old: &Bearer, new: &DraftBearer) -> Result<()> {
    let same_session = old.spec.remote == new.spec.remote && old.spec.remote.is_some();
    if same_session && old.offer != new.offer {
        let cause = "the peer has been told what multiplexing is on offer (TS 29.414 6.4.3.2)";
        let remedy = "change it together with `remote`, or replace the termination";
        return Err(Error::new(ErrorKind::Immutable, cause, remedy).at("mux"));
    }
    Ok(())
}
