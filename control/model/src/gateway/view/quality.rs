use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Backend, Gateway, Impairments, Media};

/// Calls or circuits that are named. Each is a time series in the metrics.
const MAX_NAMED: usize = 20;

/// The part of its packets that a lossy call's termination has lost.
const LOSSY: f64 = 0.01;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Quality {
    /// How many calls are `idle`, `flowing`, `one_way` and `silent`.
    pub media: BTreeMap<String, usize>,
    /// Calls with a termination that has lost 1% of its packets or more.
    pub lossy_calls: usize,
    /// Up to 20 calls that have a fault, loss or slips: one-way, then silent, then by loss.
    pub worst_calls: Vec<ImpairedCall>,
    pub circuits_in_alarm: usize,
    /// The alarms of the first 20 of those.
    pub alarms: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct ImpairedCall {
    pub id: u32,
    pub name: Option<String>,
    pub media: Media,
    #[serde(flatten)]
    pub figures: Impairments,
}

impl Quality {
    pub fn new(gateway: &Gateway<impl Backend>) -> Self {
        let (mut counts, mut lossy_calls, mut impaired) = ([0; Media::ALL.len()], 0, Vec::new());
        for (id, call) in gateway.calls(None) {
            let (media, figures) = (gateway.media(call), gateway.impairments(call));
            counts[media as usize] += 1;
            lossy_calls += usize::from(figures.loss_ratio >= LOSSY);
            if media.is_fault() || figures.packets_lost + figures.slips > 0 {
                impaired.push((id, call, media, figures));
            }
        }
        impaired.sort_by_key(|(_, _, media, figures)| {
            // The bits of a number that is not negative are in its order.
            let loss = figures.loss_ratio.to_bits();
            std::cmp::Reverse((*media == Media::OneWay, media.is_fault(), loss, figures.slips))
        });
        let worst = impaired.into_iter().take(MAX_NAMED).map(|(id, call, media, figures)| {
            ImpairedCall { id: id.0, name: call.name().map(str::to_owned), media, figures }
        });
        let in_alarm = gateway.circuits(None).filter_map(|circuit| {
            let alarms = gateway.circuit_stats(circuit).alarms.iter();
            let alarms: Vec<String> = alarms.map(|alarm| alarm.name().into()).collect();
            (!alarms.is_empty()).then(|| (circuit.name().to_owned(), alarms))
        });
        let in_alarm: Vec<_> = in_alarm.collect();
        Self {
            media: Media::ALL.map(|media| (media.name().into(), counts[media as usize])).into(),
            lossy_calls,
            worst_calls: worst.collect(),
            circuits_in_alarm: in_alarm.len(),
            alarms: in_alarm.into_iter().take(MAX_NAMED).collect(),
        }
    }
}
