//! From descriptors to the keys of a termination (RFC 3525 7.1.7 and 7.1.8).

use nbgw_model::{
    Call, Direction, Mux, Network, Termination, TerminationRequest, TerminationType, UpMode,
};

use super::Settings;
use super::descriptors::{Change, Signal};
use super::fault::{Code, Outcome};
use super::names::Physical;
use super::properties::{Interface, Properties, Tunnel};
use crate::sdp::{Connection, Description, Encoding, Field, Format, IUFP};

const DTMF: &str = "telephone-event";

/// What a UP termination gets where plain RTP had a static payload type.
const UP_PAYLOAD_TYPE: u16 = 97;

/// The codecs of 64 kbit/s, which all join each other.
const FULL_RATE: [&str; 3] = ["CLEARMODE", "PCMA", "PCMU"];

/// One format of one alternative.
#[derive(Clone, Copy)]
struct Offer<'a> {
    description: &'a Description,
    format: &'a Format,
}

pub(super) fn timeslot_keys(
    settings: &Settings,
    slot: &Physical<'_>,
    change: &Change,
) -> TerminationRequest {
    TerminationRequest {
        kind: Some(TerminationType::Tdm),
        circuit: Some(slot.circuit.name().into()),
        timeslot: Some(slot.timeslot.get().into()),
        codec: Some(settings.tdm_codec.as_str().into()),
        ..mode_keys(change)
    }
}

pub(super) fn mode_keys(change: &Change) -> TerminationRequest {
    let direction = match (change.setup.properties.mode(), change.setup.held) {
        (Direction::SendRecv, true) => Direction::RecvOnly,
        (Direction::SendOnly | Direction::Loopback, true) => Direction::Inactive,
        (mode, _) => mode,
    };
    TerminationRequest { direction: Some(direction), ..Default::default() }
}

/// `beside` has the codecs of the other terminations in the context.
pub(super) fn bearer_keys(
    settings: &Settings,
    networks: &[Network],
    old: Option<&Termination>,
    beside: &[&str],
    change: &mut Change,
) -> Outcome<TerminationRequest> {
    let before = old.map(Termination::request);
    let offers = offers(change, before, beside)?;
    let kind = kind(change, before, offers.first())?;
    let mut keys = codec_keys(kind, before, &offers);
    let local = alternative(change.local.as_deref(), &offers);
    let remote = alternative(change.remote.as_deref(), &offers);
    let ptime = |description: Option<&Description>| description?.audio()?.ptime_ms;
    let properties = &change.setup.properties;
    let network = network(settings, networks, old, properties, local, remote)?;
    keys.network = Some(network.name.as_str().into());
    keys.local_port = local.and_then(|local| local.audio()?.port.given()).filter(|port| *port != 0);
    keys.remote = remote.and_then(Description::audio_address);
    keys.jitter_ms = properties.jitter_ms;
    if kind == TerminationType::Rtp {
        keys.ptime_ms = ptime(remote).or(ptime(local));
        keys.dtmf_payload_type = dtmf_payload_type(local, remote);
    } else {
        let mode = |transparent| if transparent { UpMode::Transparent } else { UpMode::Support };
        keys.mode = properties.transparent.map(mode).filter(|_| kind == TerminationType::Iu);
        keys.init = properties.init;
        keys.up_versions.clone_from(&properties.up_versions);
        keys.erroneous_sdus = properties.erroneous_sdus;
    }
    // TS 29.414 6.4.3.2: once the peer has heard our offer, it stands.
    if before.is_none_or(|before| before.remote.is_none()) {
        let mux = match kind {
            _ if network.mux_port.is_none() => Mux::Off,
            TerminationType::Nb => settings.nb_mux,
            TerminationType::Rtp => settings.rtp_mux,
            _ => Mux::Off,
        };
        keys.mux = Some(mux);
    }
    check_signals(change, &keys, before)?;
    if change.remote.is_some() {
        change.setup.held = keys.remote.is_none() && before.is_some_and(|b| b.remote.is_some());
    }
    if change.signals.iter().any(|signal| matches!(signal, Signal::Release)) {
        change.setup.properties.mode = Some(Direction::Inactive);
    }
    Ok(TerminationRequest { direction: mode_keys(change).direction, ..keys })
}

fn list(alternatives: Option<&[Description]>) -> Outcome<Vec<Offer<'_>>> {
    let alternatives = alternatives.unwrap_or_default();
    let streams = alternatives.iter().filter(|description| !description.media.is_empty());
    if streams.clone().next().is_some() && streams.clone().all(|it| it.audio().is_none()) {
        return Err(Code::UnsupportedMedia.because("the gateway carries audio over RTP/AVP"));
    }
    let all = streams.flat_map(|description| {
        let formats = description.audio().into_iter().flat_map(|media| &media.formats);
        formats.map(move |format| Offer { description, format })
    });
    let is_open = |format: &Format| format.payload_type == Field::Choose;
    let usable: Vec<_> = all.clone().filter(|offer| offer.format.is_codec()).collect();
    if usable.is_empty() && all.clone().any(|offer| !is_open(offer.format)) {
        return Err(Code::UnsupportedMedia.because("no payload type names a codec"));
    }
    Ok(usable)
}

/// The formats that both descriptors allow, the best first. Empty where the codec is left open.
fn offers<'a>(
    change: &'a Change,
    before: Option<&TerminationRequest>,
    beside: &[&str],
) -> Outcome<Vec<Offer<'a>>> {
    let (local, remote) = (list(change.local.as_deref())?, list(change.remote.as_deref())?);
    let rank = |offer: &Offer<'_>| {
        local.iter().position(|ours| ours.format.encoding == offer.format.encoding)
    };
    let mut offers = if remote.is_empty() { local.clone() } else { remote };
    if !local.is_empty() {
        offers.retain(|offer| rank(offer).is_some());
        if offers.is_empty() {
            return Err(Code::UnsupportedMedia.because("Local and Remote have no codec in common"));
        }
    }
    // With Remote alone, the codec that the controller was told of stays if it can.
    let current = before.filter(|_| local.is_empty()).map(TerminationRequest::codec_name);
    let is_current = |offer: &Offer<'_>| current.is_some_and(|name| offer.is(name));
    let joins = |offer: &Offer<'_>| offer.is(IUFP) || beside.iter().all(|name| offer.joins(name));
    offers.sort_by_key(|offer| (!joins(offer), !is_current(offer), rank(offer)));
    Ok(offers)
}

impl Offer<'_> {
    fn is(&self, name: &str) -> bool {
        self.format.encoding.as_ref().is_some_and(|encoding| encoding.is(name))
    }

    /// Whether it joins `codec` without a transcoder.
    fn joins(&self, codec: &str) -> bool {
        self.is(codec) || (FULL_RATE.contains(&codec) && FULL_RATE.iter().any(|name| self.is(name)))
    }
}

/// The alternative that has the chosen format.
fn alternative<'a>(
    all: Option<&'a [Description]>,
    offers: &[Offer<'_>],
) -> Option<&'a Description> {
    let has_choice = |description: &&Description| {
        let mut formats = description.audio().into_iter().flat_map(|media| &media.formats);
        offers.first().is_none_or(|offer| formats.any(|it| it.encoding == offer.format.encoding))
    };
    let mut usable = all?.iter().filter(|it| it.media.is_empty() || it.audio().is_some());
    let own =
        usable.clone().find(|it| offers.first().is_some_and(|o| std::ptr::eq(o.description, *it)));
    own.or_else(|| usable.clone().find(has_choice)).or_else(|| usable.next())
}

fn kind(
    change: &Change,
    before: Option<&TerminationRequest>,
    best: Option<&Offer<'_>>,
) -> Outcome<TerminationType> {
    let properties = &change.setup.properties;
    let was_framed = before.is_some_and(|before| before.kind != Some(TerminationType::Rtp));
    let tunnels = change.signals.iter().any(|signal| !matches!(signal, Signal::Release));
    if !(properties.ask_for_up() || tunnels || best.map_or(was_framed, |offer| offer.is(IUFP))) {
        return Ok(TerminationType::Rtp);
    }
    match (properties.interface, properties.transparent) {
        (Some(Interface::Ran), _) => Ok(TerminationType::Iu),
        (_, Some(true)) => Err(Code::UnsupportedValue.because("Nb UP runs in support mode")),
        _ => Ok(TerminationType::Nb),
    }
}

/// Under the UP protocol, the payload type is that of IUFP, and any other format is its contents.
fn codec_keys(
    kind: TerminationType,
    before: Option<&TerminationRequest>,
    offers: &[Offer<'_>],
) -> TerminationRequest {
    let keys_of = |framing: bool| {
        let offer = offers.iter().find(|offer| offer.is(IUFP) == framing);
        offer.and_then(|offer| offer.format.termination(kind)).unwrap_or_default()
    };
    let codec = keys_of(false);
    if kind == TerminationType::Rtp {
        let default = (before.is_none() && offers.is_empty()).then(|| "PCMA".into());
        return TerminationRequest { kind: Some(kind), codec: codec.codec.or(default), ..codec };
    }
    let was_plain = before.filter(|before| before.kind == Some(TerminationType::Rtp));
    TerminationRequest {
        kind: Some(kind),
        payload_type: keys_of(true).payload_type.or(was_plain.map(|_| UP_PAYLOAD_TYPE)),
        // A packet time of plain RTP must give way to one that the UP protocol has.
        ptime_ms: was_plain.filter(|before| before.ptime_ms.is_some()).map(|before| {
            let name = codec.codec.as_deref().unwrap_or(before.codec_name());
            if FULL_RATE.contains(&name) { 5 } else { 20 }
        }),
        codec: codec.codec,
        fmtp: codec.fmtp,
        ..Default::default()
    }
}

/// Telephone events are relayed if each descriptor that is given lists them.
fn dtmf_payload_type(local: Option<&Description>, remote: Option<&Description>) -> Option<u16> {
    let listed = |description: &Description| {
        let is_dtmf = |format: &&Format| format.encoding.as_ref().is_some_and(|it| it.is(DTMF));
        description.audio()?.formats.iter().find(is_dtmf)?.payload_type.given().map(u16::from)
    };
    listed(remote.or(local)?).filter(|_| local.is_none_or(|local| listed(local).is_some()))
}

/// What Local says of the termination at `position`.
pub(super) fn describe(call: &Call, position: usize) -> Option<Description> {
    let termination = call.terminations().get(position)?;
    let mut description = Description::of_termination(termination)?;
    let (keys, formats) = (termination.request(), &mut description.media.first_mut()?.formats);
    if keys.kind == Some(TerminationType::Rtp) {
        formats.first_mut()?.fmtp = call.fmtp_answer(position);
    }
    if let Some(number) = keys.dtmf_payload_type {
        let clock_hz = u32::from(termination.bearer()?.spec().clock_khz()) * 1000;
        let encoding = Some(Encoding { name: DTMF.into(), clock_hz, channels: None });
        formats.push(Format { payload_type: Field::Given(number as u8), encoding, fmtp: None });
    }
    Some(description)
}

/// The network with Local's address, or else the realm, or else the first of the right family.
fn network<'a>(
    settings: &Settings,
    networks: &'a [Network],
    old: Option<&Termination>,
    properties: &Properties,
    local: Option<&Description>,
    remote: Option<&Description>,
) -> Outcome<&'a Network> {
    let connection = local.and_then(Description::audio_connection);
    let address = connection.and_then(|it| it.address.given()).filter(|ip| !ip.is_unspecified());
    let family: Option<Connection> = connection.or(remote.and_then(Description::audio_connection));
    let own = old.and_then(|old| old.request().network.as_deref());
    let fitting = networks.iter().filter(|network| {
        address.is_none_or(|address| address == network.address)
            && family.is_none_or(|family| family.ipv6 == network.address.is_ipv6())
            && properties.realm.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(&network.name))
    });
    let preferred = own.or(settings.network.as_deref());
    fitting.min_by_key(|network| Some(&*network.name) != preferred).ok_or_else(|| {
        Code::UnsupportedValue.because("no network has this address, address family or realm")
    })
}

fn check_signals(
    change: &Change,
    keys: &TerminationRequest,
    before: Option<&TerminationRequest>,
) -> Outcome<()> {
    let has = |wanted: fn(&Signal) -> bool| change.signals.iter().any(wanted);
    let delivers = has(|signal| matches!(signal, Signal::Tunnel(_)));
    let initiates = has(|signal| matches!(signal, Signal::Establish)) && !delivers;
    let events = change.setup.events.as_ref();
    let text = if !(delivers || initiates) {
        return Ok(());
    } else if keys.kind != Some(TerminationType::Nb) {
        "IPBCP sets up only Nb bearers"
    } else if change.setup.properties.tunnel == Some(Tunnel::Never) {
        "bt/TunOpt rules tunnelling out"
    } else if !events.is_some_and(|events| events.names.contains(&"bt/TIND")) {
        "IPBCP needs the event bt/TIND"
    } else if initiates && keys.remote.or(before.and_then(|before| before.remote)).is_some() {
        "the bearer is set up, and cannot be modified (TS 29.414 6.3.2.2)"
    } else {
        return Ok(());
    };
    Err(Code::CannotSignal.because(text))
}
