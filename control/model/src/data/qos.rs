//! From a bearer capability to the QoS parameters of its radio access bearer (TR 23.910 5.2).

use nbgw_wire::csd::{RlpRate, Service, UserRate};
use serde::Serialize;

use super::DataBearer;

/// Rates are in bit/s. Where the operator may tune a value, it is the report's own.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct RabQos {
    pub traffic_class: &'static str,
    pub asymmetry: &'static str,
    pub maximum_bit_rate: u32,
    pub guaranteed_bit_rate: u32,
    pub delivery_order: bool,
    pub maximum_sdu_bits: usize,
    /// For transparent data, a bound that the delay stays under.
    pub transfer_delay_ms: u16,
    pub source_statistics: &'static str,
    pub sdu_error_ratio: Option<f64>,
    pub residual_bit_error_ratio: f64,
    pub erroneous_sdus: &'static str,
    /// Highest first. The last, 0, stands for DTX and has no RFCI.
    pub subflow_combination_bit_rates: Vec<u32>,
}

impl RabQos {
    /// `None` for a bearer that Iu mode does not have.
    pub fn of(bearer: &DataBearer) -> Option<Self> {
        let service = bearer.service()?;
        // 5.2.2, note 1.
        let rate =
            if service == Service::Transparent(UserRate::K56) { 64_000 } else { bearer.rate };
        let transparent = Self {
            traffic_class: "conversational",
            asymmetry: "symmetric",
            maximum_bit_rate: rate,
            guaranteed_bit_rate: rate,
            delivery_order: true,
            maximum_sdu_bits: 8 * service.sdu_octets(),
            transfer_delay_ms: 200,
            source_statistics: "unknown",
            sdu_error_ratio: None,
            residual_bit_error_ratio: 1e-4,
            erroneous_sdus: "no error detection",
            subflow_combination_bit_rates: Vec::new(),
        };
        let Service::NonTransparent(highest) = service else { return Some(transparent) };
        let rates = bearer.subflow_rates().map(RlpRate::bits_per_second);
        Some(Self {
            traffic_class: "streaming",
            guaranteed_bit_rate: RlpRate { channels: 1, ..highest }.bits_per_second(),
            transfer_delay_ms: 250,
            sdu_error_ratio: Some(0.1),
            residual_bit_error_ratio: 1e-3,
            subflow_combination_bit_rates: rates.chain([0]).collect(),
            ..transparent
        })
    }
}
