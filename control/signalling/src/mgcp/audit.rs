//! What the gateway tells of endpoints and connections (RFC 3435 2.3.10, 2.3.11).

use nbgw_model::{Backend, Gateway, Termination, TerminationStats};

use super::endpoint::{Connection, Endpoint};
use super::label::Mode;
use super::media::DEFAULT_PTIME_MS;
use super::message::Command;
use super::name::{Group, Name, Target};
use super::reply::{Code, Outcome, Reply};
use super::{MAX_DATAGRAM_OCTETS, Server};
use crate::sdp::Side;

/// RFC 3435 3.2.2.7: a counter stops at nine digits.
const MAX_COUNT: u64 = 999_999_999;
/// What every agent can take (RFC 3435 3.5.4), less the response line.
const MAX_BODY_OCTETS: usize = 3980;

const BRIDGE_CODECS: &str = "PCMA;PCMU;CLEARMODE;GSM;GSM-EFR;GSM-HR-08;AMR;AMR-WB;VND.3GPP.IUFP";
const TIMESLOT_CODECS: &str = "PCMA;PCMU;CLEARMODE";

/// RFC 3435 2.3.10: what is asked for and not known is left out, and is no error.
pub(super) fn endpoint(
    gateway: &Gateway<impl Backend>,
    command: &Command<'_>,
    target: Target,
) -> Outcome {
    let endpoint = match target {
        Target::Null => return Ok(Reply::ok()),
        Target::AllOf(group) => return list(gateway, command, &group),
        _ => Endpoint::read(gateway, target.one()?),
    };
    let mut reply = Reply::ok();
    if command.lists("F", "I") {
        let ids: Vec<_> = endpoint.connections.iter().map(|c| c.label.connection_text()).collect();
        reply.parameter("I", ids.join(", "));
    }
    if command.lists("F", "A") {
        let is_bridge = matches!(endpoint.name, Name::Bridge(_));
        let codecs = if is_bridge { BRIDGE_CODECS } else { TIMESLOT_CODECS };
        let modes = Mode::ALL.map(Mode::name).join(";");
        reply.parameter("A", format!("a:{codecs}, e:off, s:off, nt:IN, m:{modes}"));
    }
    if command.lists("F", "MD") {
        reply.parameter("MD", MAX_DATAGRAM_OCTETS);
    }
    Ok(reply)
}

/// Every timeslot, but of the bridges only those in use: the others exist only as numbers.
fn list(gateway: &Gateway<impl Backend>, command: &Command<'_>, group: &Group) -> Outcome {
    let mut reply = Reply::ok();
    for name in group.bridges(gateway).chain(group.timeslots(gateway, |_| true)) {
        reply.parameter("Z", name.in_domain_of(command.endpoint));
        if reply.body_octets() > MAX_BODY_OCTETS {
            return Code::RESPONSE_TOO_LARGE.refuse("too many endpoints; `nbgw calls` lists them");
        }
    }
    Ok(reply)
}

impl Server {
    pub(super) fn audit_connection(
        &self,
        gateway: &Gateway<impl Backend>,
        command: &Command<'_>,
        target: Target,
    ) -> Outcome {
        let endpoint = Endpoint::read(gateway, target.one()?);
        let index = endpoint.find(command.parameter("I"))?;
        let Connection { label, encoding, .. } = &endpoint.connections[index];
        let termination = endpoint.termination(gateway, index);
        let ptime_ms = ptime_ms(termination);
        let codec = encoding.as_ref().map_or("", |encoding| &encoding.name);
        let mut reply = Reply::ok();
        for (name, value) in [
            ("C", label.call_id.clone()),
            ("L", format!("p:{ptime_ms}, a:{codec}")),
            ("M", label.mode.name().into()),
            ("P", statistics(gateway, termination)),
        ] {
            if command.lists("F", name) {
                reply.parameter(name, value);
            }
        }
        for (name, side) in [("LC", Side::Local), ("RC", Side::Remote)] {
            if command.lists("F", name) {
                reply.descriptor(self.descriptor(gateway, &endpoint, index, side));
            }
        }
        Ok(reply)
    }

    /// What is in force at one end of a connection.
    pub(super) fn descriptor(
        &self,
        gateway: &Gateway<impl Backend>,
        endpoint: &Endpoint,
        index: usize,
        side: Side,
    ) -> String {
        let Some(mut description) = endpoint.description(gateway, index, side) else {
            return "v=0\r\n".into();
        };
        let (termination, label) =
            (endpoint.termination(gateway, index), &endpoint.connections[index].label);
        (description.session_id, description.session_version) =
            (label.connection_id.into(), label.version.into());
        let network = termination.request().network.as_deref().filter(|_| side == Side::Local);
        let network = self.settings.networks.iter().find(|known| Some(&*known.name) == network);
        if let Some(address) = network.and_then(|network| network.advertise) {
            description.connection = Some(address.into());
        }
        description.media[0].ptime_ms.get_or_insert(ptime_ms(termination));
        description.to_string()
    }
}

/// Nb UP at 64 kbit/s has a default of its own.
fn ptime_ms(termination: &Termination) -> u16 {
    termination
        .bearer()
        .and_then(|bearer| bearer.ptime_ms(termination.request()))
        .unwrap_or(DEFAULT_PTIME_MS)
}

/// The ConnectionParameters.
pub(super) fn statistics(gateway: &Gateway<impl Backend>, termination: &Termination) -> String {
    let (TerminationStats::Bearer(stats), Some(bearer)) =
        (gateway.stats(termination.id()), termination.bearer())
    else {
        return String::new();
    };
    let figures = [
        ("PS", stats.packets_sent.into()),
        ("OS", stats.octets_sent),
        ("PR", stats.packets_received.into()),
        ("OR", stats.octets_received),
        ("PL", stats.packets_lost.into()),
        ("JI", (stats.jitter / u32::from(bearer.spec().clock_khz())).into()),
    ];
    figures.map(|(name, value): (_, u64)| format!("{name}={}", value.min(MAX_COUNT))).join(", ")
}
