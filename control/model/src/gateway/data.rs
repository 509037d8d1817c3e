//! What a call's `data` and `framing` make of its terminations.

use clap::ValueEnum;
use nbgw_engine::{Adaption, Codec, DataSpec, ErroneousSdus, InitDirection, Nanos};
use nbgw_wire::csd::v110::Side;
use nbgw_wire::csd::{self, Service};
use nbgw_wire::interleave::BLOCK_OCTETS;

use super::draft::Draft;
use super::kinds::DraftTransport;
use super::kinds::rtp::DraftBearer;
use super::plan::Plan;
use super::{CallRequest, Delivery, TerminationType, UpMode};
use crate::data::{Choice, DataBearer, DataMode, DataRequest, Framing, RadioMode};
use crate::error::printable;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Debug)]
pub struct CallData {
    pub request: DataRequest,
    pub bearer: DataBearer,
    pub prescribed: Choice,
    /// The call's `framing`.
    pub named: Option<Framing>,
}

impl CallData {
    pub fn framing(&self) -> Framing {
        self.named.unwrap_or(self.prescribed.framing)
    }

    /// The request with its defaults filled in.
    pub(crate) fn in_full(&self) -> DataRequest {
        let DataBearer { rate, capability, source, target, coding, .. } = self.bearer;
        let in_utran = (source, target) == (RadioMode::Utran, RadioMode::Utran);
        DataRequest {
            mode: Some(self.bearer.mode()),
            rate: Some(rate),
            capability: Some(capability),
            source: Some(source),
            target: Some(target),
            coding: (!in_utran).then_some(coding),
            ..self.request.clone()
        }
    }

    /// What `old` becomes. New `data` stands for a new handover, so nothing of the old is kept.
    pub(super) fn after(old: Option<&Self>, change: &CallRequest) -> Result<Option<Box<Self>>> {
        let named = change.framing;
        let new = match &change.data {
            None => old.map(|old| Self { named: named.or(old.named), ..old.clone() }),
            Some(request) if request.mode == Some(DataMode::Off) => None,
            Some(request) => {
                let (bearer, prescribed) =
                    DataBearer::resolve(request).map_err(|error| error.at("data"))?;
                old.map_or(Ok(()), |old| check_same_iwf(&old.bearer, &bearer))?;
                Some(Self { request: request.clone(), bearer, prescribed, named })
            }
        };
        if new.is_none() && named.is_some() {
            return Err(Error::invalid("framing", "only a data call has one", "give `data` too"));
        }
        Ok(new.map(Box::new))
    }

    /// TS 29.007 table 15, note 1: a transparent bearer that is given no rate has 64 kbit/s.
    fn implied() -> Result<Self> {
        let (mode, rate) = (Some(DataMode::Transparent), Some(64_000));
        let request = DataRequest { mode, rate, ..Default::default() };
        let (bearer, prescribed) = DataBearer::resolve(&request)?;
        Ok(Self { request, bearer, prescribed, named: None })
    }

    /// With `blocks_per_tick`, the Iu bearer is joined to 64 kbit/s.
    fn iu_spec(&self, blocks_per_tick: Option<fn(Service) -> u8>) -> Result<DataSpec> {
        let service = self.bearer.service().ok_or_else(|| {
            let cause =
                format!("Iu has no such bearer of {} bit/s (TS 29.007 12)", self.bearer.rate);
            incompatible("rate", cause, "give a rate of Iu mode, or use no `iu` termination")
                .at("data")
        })?;
        let adaption = blocks_per_tick.map(|blocks| Adaption {
            framing: self.framing().into(),
            codes: self.bearer.codes,
            jitter: Nanos(0),
            blocks_per_tick: blocks(service),
        });
        if adaption.is_some_and(|adaption| !adaption.framing.converts(service)) {
            return Err(self.unconvertible(service));
        }
        let three_channels = self.bearer.subflow_rates().any(|rate| rate.channels == 3);
        Ok(DataSpec { service, three_channels, adaption })
    }

    /// Makes the gateway the IWF of TS 29.007 table 8. One Nb bearer on each way through the call
    /// does the mapping: that of the fixed network if it can, since that one outlasts handovers.
    fn map_status_bits(&self, label: &str, drafts: &mut [Draft]) -> Result<()> {
        self.check_one_v110_stream()?;
        let is_fixed = |draft: &Draft| draft.request.label.as_deref() == Some(label);
        let [fixed] = drafts.iter().filter(|draft| is_fixed(draft)).collect::<Vec<_>>()[..] else {
            let cause = format!("`{}` is not the label of just one termination", printable(label));
            let remedy = "give the `label` of the one that leads to the ISDN";
            return Err(Error::invalid("fixed_network", cause, remedy));
        };
        let side = if fixed.is_nb() { Side::Isdn } else { Side::Ue };
        let maps = |draft: &Draft| is_fixed(draft) == (side == Side::Isdn);
        if drafts.iter().any(|draft| maps(draft) && !draft.is_nb()) {
            let cause = "the gateway maps status bits only on the way to or from Nb";
            let remedy = "make this termination `nb`, or all of the others";
            return Err(incompatible("fixed_network", cause, remedy));
        }
        let to_timeslots = drafts.iter().filter(|draft| draft.channel().is_none()).count() == 1;
        let adaption = Adaption {
            framing: self.framing().into(),
            codes: self.bearer.codes,
            jitter: Nanos(0),
            blocks_per_tick: if to_timeslots { blocks_of_an_sdu(Service::V110(side)) } else { 1 },
        };
        drafts.iter_mut().filter(|draft| maps(draft)).for_each(|nb| nb.carry_v110(side, adaption));
        Ok(())
    }

    /// Several sub-streams would have to be combined, and A-TRAU has no V.110 frames.
    fn check_one_v110_stream(&self) -> Result<()> {
        let cause = match (self.prescribed.substreams, self.framing(), self.bearer.rate) {
            _ if !self.bearer.transparent => {
                "a non-transparent call has its status inside RLP, and the tables are for \
                    transparent ones (TS 29.007 10.2.3.3)"
            }
            (Some(1), Framing::V110, 9600) | (Some(1), Framing::V110Narrow, ..=4800) => {
                return Ok(());
            }
            _ => {
                "the gateway maps the status bits (TS 29.007 10.2.3.3) of one V.110 sub-stream of \
                    the A interface: 9600 bit/s with `f9.6`, or up to 4800 with `f4.8`"
            }
        };
        Err(incompatible("fixed_network", cause, "leave the key out"))
    }

    fn unconvertible(&self, service: Service) -> Error {
        let Some(named) = self.named else {
            let cause = "transparent sub-streams of the A interface cross untouched, and cannot \
                become SDUs of Iu (TS 29.007 11.1)";
            return incompatible("target", cause, "join them to a 64 kbit/s termination")
                .at("data");
        };
        let fitting = Framing::value_variants().iter();
        let fitting = fitting.filter(|framing| csd::Framing::from(**framing).converts(service));
        let names: Vec<_> = fitting.map(|framing| format!("`{framing}`")).collect();
        let cause = format!("`{named}` cannot carry the SDUs of this bearer");
        incompatible("framing", cause, format!("give {}", names.join(" or ")))
    }
}

impl Plan {
    /// Sets what each termination of a data call carries. From then on, an Iu termination with a
    /// rate adaptor counts as CLEARMODE.
    pub(super) fn carry_data(&mut self) -> Result<()> {
        let is_transparent = |draft: &Draft| draft.request.mode == Some(UpMode::Transparent);
        let implied = self.data.is_none() && self.drafts.iter().any(is_transparent);
        let implied = implied.then(CallData::implied).transpose()?;
        let Some(data) = self.data.as_deref().or(implied.as_ref()) else { return Ok(()) };

        let count = |wanted: fn(&Draft) -> bool| self.drafts.iter().filter(|d| wanted(d)).count();
        let (ius, timeslots) = (count(Draft::is_iu), count(|draft| draft.channel().is_some()));
        let blocks_per_tick: Option<fn(Service) -> u8> = match self.drafts.len() - ius {
            0 => None,
            others if others == timeslots && ius == 1 => Some(blocks_of_an_sdu),
            _ => Some(|_| 1),
        };
        let spec = (ius > 0).then(|| data.iu_spec(blocks_per_tick)).transpose()?;
        for draft in &mut self.drafts {
            let carried = match spec.filter(|_| draft.is_iu()) {
                Some(spec) => draft.carry_sdus(spec),
                None => draft.carry_octets(),
            };
            carried.map_err(|error| error.at_item("terminations", draft.entry))?;
        }
        let Some(label) = &data.request.fixed_network else { return Ok(()) };
        data.map_status_bits(label, &mut self.drafts).map_err(|error| error.at("data"))
    }
}

/// A timeslot has a buffer of its own, so it can take all of an SDU's frames at once.
fn blocks_of_an_sdu(service: Service) -> u8 {
    match service {
        Service::Transparent(rate) => (rate.period_samples() as usize / BLOCK_OCTETS) as u8,
        // 20 ms at a time: fetching a call's state costs more than coding its frames.
        Service::NonTransparent(_) => 4,
        // No fewer let the timeslot set the pace.
        Service::V110(_) => 2,
    }
}

impl Draft {
    fn is_iu(&self) -> bool {
        self.request.kind == Some(TerminationType::Iu)
    }

    fn is_nb(&self) -> bool {
        self.request.kind == Some(TerminationType::Nb)
    }

    fn carry_sdus(&mut self, mut data: DataSpec) -> Result<()> {
        let (mode, cause) = match data.service {
            Service::Transparent(_) => {
                (UpMode::Transparent, "transparent data takes transparent mode (TS 29.007 12.3)")
            }
            Service::NonTransparent(_) | Service::V110(_) => {
                (UpMode::Support, "non-transparent data takes support mode (TS 29.007 12.2)")
            }
        };
        if self.request.mode.is_some_and(|given| given != mode) {
            return Err(incompatible("mode", cause, "give the other mode, or leave the key out"));
        }
        let DraftTransport::Bearer(DraftBearer { spec, ptime_ms, .. }) = &mut self.transport else {
            return Ok(());
        };
        spec.up.take_if(|_| mode == UpMode::Transparent);
        if let Some(up) = &mut spec.up {
            up.payload_crc = self.request.pdu_type == Some(0);
        }
        if let Some(adaption) = &mut data.adaption {
            adaption.jitter = spec.jitter.unwrap_or_default();
        }
        (self.codec, spec.codec) = match (data.adaption, mode) {
            (Some(_), _) => (Codec::Clearmode, Codec::Sdus),
            (None, UpMode::Support) => (Codec::Sdus, Codec::Sdus),
            (None, UpMode::Transparent) => (Codec::Clearmode, Codec::Relayed { clock_khz: 16 }),
        };
        (spec.data, *ptime_ms) = (Some(data), None);
        Ok(())
    }

    /// For an Nb bearer that carries octets already.
    fn carry_v110(&mut self, peer: Side, adaption: Adaption) {
        if let DraftTransport::Bearer(DraftBearer { spec, ptime_ms, .. }) = &mut self.transport {
            let adaption = Some(Adaption { jitter: spec.jitter.unwrap_or_default(), ..adaption });
            let data = DataSpec { service: Service::V110(peer), three_channels: false, adaption };
            (spec.codec, spec.data, *ptime_ms) = (Codec::Sdus, Some(data), None);
        }
    }

    fn carry_octets(&mut self) -> Result<()> {
        if matches!(self.codec, Codec::Speech(_) | Codec::Relayed { .. }) {
            let cause = format!("{} cannot carry data", self.request.codec_text());
            return Err(incompatible("codec", cause, "use `CLEARMODE`"));
        }
        self.codec = Codec::Clearmode;
        let DraftTransport::Bearer(DraftBearer { spec, ptime_ms, .. }) = &mut self.transport else {
            return Ok(());
        };
        spec.codec = Codec::Clearmode;
        let Some(up) = &mut spec.up else { return Ok(()) };
        let format = "Nb carries data in PDUs of type 0, every 5 ms (TS 29.007 12.3)";
        let quality = "Nb delivers data whatever its FQC and CRC (TS 29.007 11.1)";
        let faults = [
            ("ptime_ms", ptime_ms.is_some_and(|ms| ms != 5), format),
            ("pdu_type", !up.payload_crc, format),
            ("erroneous_sdus", self.request.erroneous_sdus == Some(Delivery::Discard), quality),
        ];
        if let Some((key, _, cause)) = faults.into_iter().find(|(_, is_wrong, _)| *is_wrong) {
            return Err(incompatible(key, cause, "leave the key out"));
        }
        // 11.1 asks for "yes", and yet for the CRC to be passed on as it is.
        (up.erroneous_sdus, *ptime_ms) = (ErroneousSdus::Unchecked, Some(5));
        if up.init == InitDirection::Relay {
            up.init = InitDirection::In;
        }
        Ok(())
    }
}

fn incompatible(key: &str, cause: impl Into<String>, remedy: impl Into<String>) -> Error {
    Error::new(ErrorKind::Incompatible, cause, remedy).at(key)
}

fn check_same_iwf(old: &DataBearer, new: &DataBearer) -> Result<()> {
    let same_service = (old.transparent, old.rate) == (new.transparent, new.rate);
    if !same_service || old.has_iwf_at_56k() == new.has_iwf_at_56k() {
        return Ok(());
    }
    let cause = "56 kbit/s cannot be handed over between configurations with and without an IWF \
        (TS 29.007 11.5)";
    let remedy = "keep to `f14.4` in A/Gb mode, or to the others";
    Err(incompatible("coding", cause, remedy).at("data"))
}
