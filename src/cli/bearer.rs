//! `nbgw bearer`: the framing and the RAB that the standards give a data bearer.

use std::io::{self, Write};

use anyhow::anyhow;
use clap::{Args, ValueEnum};
use nbgw_model::data::{
    DataBearer, DataMode, DataRequest, Framing, RabQos, RadioMode, TransferCapability,
};
use nbgw_wire::csd::assumed::RateCodes;
use nbgw_wire::csd::{RlpRate, Service};
use serde::Serialize;

#[derive(Args)]
pub(crate) struct BearerArgs {
    #[command(flatten)]
    data: DataRequest,
    /// What joins the two switches
    #[arg(long, default_value = "tdm")]
    transport: DataTransport,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum DataTransport {
    Tdm,
    Nb,
    Clearmode,
}

#[derive(Serialize)]
struct Answer {
    mode: DataMode,
    rate: u32,
    capability: TransferCapability,
    source: RadioMode,
    target: RadioMode,
    transport: DataTransport,
    clause: &'static str,
    framing: Framing,
    substreams: Option<u8>,
    /// Whether the framing, at any rate of the RAB, rests on what could not be confirmed.
    assumed: bool,
    rab: Option<RabQos>,
    #[serde(skip)]
    service: Option<Service>,
}

pub(crate) fn show_bearer(args: &BearerArgs, out: &mut impl Write) -> anyhow::Result<()> {
    let (bearer, choice) = DataBearer::resolve(&args.data).map_err(|error| {
        let flag = error.place.to_string().replace('_', "-");
        anyhow!("--{flag}: {}; {}", error.cause, error.remedy)
    })?;
    let answer = Answer {
        mode: bearer.mode(),
        rate: bearer.rate,
        capability: bearer.capability,
        source: bearer.source,
        target: bearer.target,
        transport: args.transport,
        clause: choice.clause,
        framing: choice.framing,
        substreams: choice.substreams,
        assumed: choice.substreams.is_none() && bearer.subflow_rates().any(RateCodes::is_assumed),
        rab: RabQos::of(&bearer),
        service: bearer.service(),
    };
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&answer)?)?);
    }
    answer.write_user_plane(out)?;
    Ok(answer.rab.as_ref().map_or(Ok(()), |rab| write_rab(rab, out))?)
}

impl Answer {
    fn write_user_plane(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { mode, capability, source, target, clause, framing, .. } = self;
        writeln!(out, "{mode} {}, {capability}, from {source} to {target}", kbits(self.rate))?;
        writeln!(out, "\nUser plane (TS 29.007 {clause})")?;
        row(out, "framing", &format!("{framing}: {}", self.describe_framing()))?;
        if self.assumed {
            row(out, "caution", "part of this is assumed, and may not match other equipment")?;
        }
        let transport = match self.transport {
            DataTransport::Tdm => "one 64 kbit/s timeslot",
            DataTransport::Nb => {
                "Nb UP support mode, PDU type 0, 40 octets every 5 ms, FQC ignored"
            }
            DataTransport::Clearmode => "64 kbit/s in RTP, as CLEARMODE (RFC 4040)",
        };
        row(out, "transport", transport)?;
        self.service.map_or(Ok(()), |service| row(out, "Iu", &describe_iu(service)))
    }

    fn describe_framing(&self) -> String {
        let count = self.substreams.unwrap_or_default();
        match self.framing {
            Framing::Plain if self.rate == 56_000 => "the last bit of each octet is set".into(),
            Framing::Plain => "the user's bits as they are".into(),
            Framing::I460 => "32 kbit/s in the first four bits of each octet".into(),
            Framing::AtrauPrime => "A-TRAU', two 320-bit frames every 10 ms".into(),
            Framing::AtrauDoublePrime => "A-TRAU'', two 320-bit frames every 10 ms".into(),
            Framing::Atrau => format!("A-TRAU frames in {count} x 16 kbit/s"),
            Framing::V110 => format!("V.110 frames in {count} x 16 kbit/s"),
            Framing::V110Narrow => format!("V.110 frames in {count} x 8 kbit/s"),
        }
    }
}

fn describe_iu(service: Service) -> String {
    let bits = 8 * service.sdu_octets();
    match service {
        Service::Transparent(rate) => {
            format!("transparent mode, {bits} bits every {} ms", rate.period_samples() / 8)
        }
        Service::NonTransparent(RlpRate { channels, .. }) => {
            let period = ["40", "20", "13 1/3", "10"][usize::from(channels) - 1];
            format!("support mode, PDU type 1, {bits} bits every {period} ms at the highest rate")
        }
        Service::V110(_) => "none".into(),
    }
}

fn write_rab(rab: &RabQos, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nRAB (TR 23.910 5.2)")?;
    let bound = if rab.sdu_error_ratio.is_none() { "under " } else { "" };
    let subflows: Vec<_> = rab.subflow_combination_bit_rates.iter().copied().map(kbits).collect();
    let rows = [
        ("traffic class", rab.traffic_class.into()),
        ("asymmetry", rab.asymmetry.into()),
        ("maximum bit rate", kbits(rab.maximum_bit_rate)),
        ("guaranteed bit rate", kbits(rab.guaranteed_bit_rate)),
        ("delivery order", if rab.delivery_order { "yes" } else { "no" }.into()),
        ("maximum SDU size", format!("{} bits", rab.maximum_sdu_bits)),
        ("transfer delay", format!("{bound}{} ms", rab.transfer_delay_ms)),
        ("source statistics", rab.source_statistics.into()),
        ("SDU error ratio", rab.sdu_error_ratio.map(|r| format!("{r:e}")).unwrap_or_default()),
        ("residual bit error ratio", format!("{:e}", rab.residual_bit_error_ratio)),
        ("erroneous SDUs", rab.erroneous_sdus.into()),
        ("subflow combinations", subflows.join(", ")),
    ];
    rows.iter()
        .filter(|(_, text)| !text.is_empty())
        .try_for_each(|(name, text)| row(out, name, text))
}

fn row(out: &mut impl Write, name: &str, text: &str) -> io::Result<()> {
    writeln!(out, "  {name:26}{text}")
}

fn kbits(bits_per_second: u32) -> String {
    format!("{} kbit/s", f64::from(bits_per_second) / 1000.0)
}
