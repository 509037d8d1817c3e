//! From descriptors to the keys of a termination (RFC 3525 7.1.7 and 7.1.8).

use nbgw_model::{
    Direction, Mux, Network, RtpFormat, Termination, TerminationRequest, TerminationType, UpMode,
};

use super::Settings;
use super::descriptors::{Change, Signal};
use super::fault::{Code, Outcome};
use super::names::Physical;
use super::properties::{Interface, Properties, Tunnel};
use crate::sdp::{Connection, Description, Encoding, Field, is_up};

/// What a UP termination gets where plain RTP had a static payload type.
const UP_PAYLOAD_TYPE: u16 = 97;
/// What it gets where IUFP is named with `$`.
const IUFP_PAYLOAD_TYPE: u16 = 96;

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

/// `beside` has the keys of the other terminations in the context.
pub(super) fn bearer_keys(
    settings: &Settings,
    networks: &[Network],
    old: Option<&Termination>,
    beside: &[&TerminationRequest],
    change: &mut Change,
) -> Outcome<TerminationRequest> {
    let before = old.map(Termination::request);
    let (ours, theirs) = (list(&change.local, before)?, list(&change.remote, before)?);
    let kind = kind(change, before, lead(&ours, &theirs)?)?;
    let is_plain = kind == TerminationType::Rtp;
    let (local, remote) = (first(&change.local), first(&change.remote));
    let peer = remote.map(|remote| remote.peer_keys(is_plain)).unwrap_or_default();
    let mut keys = TerminationRequest { kind: Some(kind), ..peer };
    if is_plain {
        set_formats(&mut keys, [ours, theirs], before.is_none().then_some(beside));
    } else {
        set_up_formats(&mut keys, [ours, theirs], before);
    }
    let properties = &change.setup.properties;
    let network = network(settings, networks, old, properties, local, remote)?;
    keys.network = Some(network.name.as_str().into());
    keys.local_port = local.and_then(|local| local.audio()?.port.given()).filter(|port| *port != 0);
    keys.latch = (settings.latch && before.is_none()).then_some(true);
    keys.jitter_ms = properties.jitter_ms;
    if is_plain {
        keys.ptime_hint_ms = keys.ptime_hint_ms.or(local.and_then(Description::ptime_ms));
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
            _ if network.mux_ports.first().is_none() => Mux::Off,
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

/// The alternative that says where media goes.
fn first(all: &Option<Vec<Description>>) -> Option<&Description> {
    all.iter().flatten().find(|it| it.media.is_empty() || it.audio().is_some())
}

/// The formats of a descriptor. It has no codec among them where that is left open.
fn list(
    all: &Option<Vec<Description>>,
    before: Option<&TerminationRequest>,
) -> Outcome<Vec<RtpFormat>> {
    let all = all.as_deref().unwrap_or_default();
    if all.iter().any(|it| !it.media.is_empty()) && all.iter().all(|it| it.audio().is_none()) {
        return Err(Code::UnsupportedMedia.because("the gateway carries audio over RTP/AVP"));
    }
    let formats = Description::listed(all, before);
    let mut given =
        all.iter().filter_map(Description::audio).flat_map(|audio| &audio.formats).peekable();
    let is_open = given.peek().is_none() || given.any(|it| it.payload_type == Field::Choose);
    if !is_open && codecs(&formats).next().is_none() {
        return Err(Code::UnsupportedMedia.because("no payload type names a codec"));
    }
    Ok(formats)
}

fn codecs(list: &[RtpFormat]) -> impl Iterator<Item = (&RtpFormat, Encoding)> {
    list.iter().filter_map(|it| Some((it, Encoding::parse(&it.codec).filter(Encoding::is_codec)?)))
}

/// The first codec that both descriptors allow, which decides the framing.
fn lead<'a>(ours: &'a [RtpFormat], theirs: &'a [RtpFormat]) -> Outcome<Option<&'a RtpFormat>> {
    let first = |list| codecs(list).next().map(|(format, _)| format);
    let (Some(_), Some(_)) = (first(ours), first(theirs)) else {
        return Ok(first(ours).or(first(theirs)));
    };
    let common = codecs(ours).find(|(_, own)| codecs(theirs).any(|(_, other)| other == *own));
    let common = common
        .ok_or_else(|| Code::UnsupportedMedia.because("Local and Remote have no codec in common"));
    common.map(|(format, _)| Some(format))
}

/// A new termination whose codec is left open may have A-law, or what those `beside` it have.
fn set_formats(
    keys: &mut TerminationRequest,
    mut lists: [Vec<RtpFormat>; 2],
    beside: Option<&[&TerminationRequest]>,
) {
    if let Some(beside) = beside.filter(|_| lists.iter().all(|list| codecs(list).next().is_none()))
    {
        let carried = beside.iter().map(|keys| (keys.codec_text(), keys.stated_fmtp()));
        let open = [("PCMA", None)].into_iter().chain(carried);
        lists[0].extend(open.map(|(codec, fmtp)| RtpFormat {
            codec: codec.into(),
            payload_type: None,
            fmtp: fmtp.map(Into::into),
        }));
    }
    [keys.formats, keys.remote_formats] = lists.map(|mut list| {
        list.retain(|format| !is_up(format));
        (!list.is_empty()).then(|| list.into())
    });
}

/// Under the UP protocol, the payload type is that of IUFP, and any other codec is its contents.
/// A type that the command leaves open stays as it was answered, or as IPBCP agreed it.
fn set_up_formats(
    keys: &mut TerminationRequest,
    lists: [Vec<RtpFormat>; 2],
    before: Option<&TerminationRequest>,
) {
    let [ours, theirs] = lists
        .each_ref()
        .map(|list| list.iter().find(|it| is_up(it)).and_then(|it| it.payload_type));
    let was_plain = before.map(|before| before.kind == Some(TerminationType::Rtp));
    let usual = lists
        .iter()
        .flatten()
        .any(is_up)
        .then_some(IUFP_PAYLOAD_TYPE)
        .or(was_plain.map(|_| UP_PAYLOAD_TYPE));
    keys.payload_type = ours.or(theirs.or(usual).filter(|_| was_plain != Some(false)));
    keys.remote_payload_type = theirs;
    [keys.formats, keys.remote_formats] = lists.map(|list| {
        let inside: Box<[_]> =
            codecs(&list).map(|(format, _)| format).filter(|it| !is_up(it)).cloned().collect();
        (!inside.is_empty()).then_some(inside)
    });
}

fn kind(
    change: &Change,
    before: Option<&TerminationRequest>,
    lead: Option<&RtpFormat>,
) -> Outcome<TerminationType> {
    let properties = &change.setup.properties;
    let was_framed = before.is_some_and(|before| before.kind != Some(TerminationType::Rtp));
    let tunnels = change.signals.iter().any(|signal| !matches!(signal, Signal::Release));
    if !(properties.ask_for_up() || tunnels || lead.map_or(was_framed, is_up)) {
        return Ok(TerminationType::Rtp);
    }
    match (properties.interface, properties.transparent) {
        (Some(Interface::Ran), _) => Ok(TerminationType::Iu),
        (_, Some(true)) => Err(Code::UnsupportedValue.because("Nb UP runs in support mode")),
        _ => Ok(TerminationType::Nb),
    }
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
