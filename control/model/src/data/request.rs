//! A data bearer as users describe it: in a call's `data`, or to `nbgw bearer`.

use std::collections::BTreeMap;
use std::fmt;

use clap::{Args, ValueEnum};
use nbgw_wire::csd;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a data call carries, and the handover that it has been through.
#[derive(Clone, Debug, Default, PartialEq, Eq, Args, Deserialize, Serialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DataRequest {
    /// Whether RLP runs over the bearer (non-transparent) or not
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<DataMode>,
    /// In bit/s: the user rate, or the highest rate of a non-transparent bearer
    #[arg(long, value_name = "BIT/S")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u32>,
    /// The information transfer capability; by default the usual one for the rate
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<TransferCapability>,
    /// The element of TS 24.008 10.5.4.5, which gives whichever of those three is left out
    #[arg(long, value_name = "HEX")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer_capability: Option<Box<str>>,
    /// The mode before the handover; by default utran
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<RadioMode>,
    /// The mode after the handover; by default utran, or geran for a rate that only it has
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<RadioMode>,
    /// The channel coding in A/Gb or GERAN Iu mode; by default the usual one for the rate
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coding: Option<ChannelCoding>,
    /// C1 to C4 as a number, by rate, in place of the codes that are assumed
    #[arg(skip)]
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub rate_codes: BTreeMap<String, u16>,
    /// The label of the termination that leads to a V.110 terminal in the ISDN. With it, the
    /// gateway maps a transparent call's status bits as an IWF does
    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fixed_network: Option<Box<str>>,
}

/// Declares enums whose words are the same in files, in JSON and on the command line.
macro_rules! words {
    ($($(#[$meta:meta])* $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $word:tt,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema, ValueEnum)]
        pub enum $name {
            $($(#[$variant_meta])* #[serde(rename = $word)] #[value(name = $word)] $variant,)*
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word,)* })
            }
        }
    )*};
}

words! {
    /// The connection element. `off` makes a data call an ordinary one again.
    DataMode {
        Transparent = "transparent",
        NonTransparent = "non-transparent",
        #[value(hide = true)]
        Off = "off",
    }

    /// Unrestricted or restricted digital information, or 3.1 kHz audio.
    TransferCapability {
        Udi = "udi",
        Rdi = "rdi",
        Audio = "audio",
    }

    /// A/Gb mode, UTRAN Iu mode or GERAN Iu mode.
    RadioMode {
        AGb = "a-gb",
        Utran = "utran",
        Geran = "geran",
    }

    /// TCH/F4.8 to TCH/F43.2.
    ChannelCoding {
        F4_8 = "f4.8",
        F9_6 = "f9.6",
        F14_4 = "f14.4",
        F28_8 = "f28.8",
        F32_0 = "f32.0",
        F43_2 = "f43.2",
    }

    /// How the 64 kbit/s side of a data call carries its data.
    Framing {
        Plain = "plain",
        I460 = "i460",
        AtrauPrime = "a-trau-prime",
        AtrauDoublePrime = "a-trau-double-prime",
        Atrau = "a-trau",
        V110 = "v110",
        V110Narrow = "v110-8k",
    }

}

impl From<Framing> for csd::Framing {
    fn from(framing: Framing) -> Self {
        match framing {
            Framing::Plain => Self::Plain,
            Framing::I460 => Self::I460,
            Framing::AtrauPrime => Self::AtrauPrime,
            Framing::AtrauDoublePrime => Self::AtrauDoublePrime,
            Framing::Atrau => Self::Atrau,
            Framing::V110 => Self::V110,
            Framing::V110Narrow => Self::V110Narrow,
        }
    }
}
