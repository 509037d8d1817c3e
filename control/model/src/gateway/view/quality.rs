use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Backend, Call, CallId, Circuit, Gateway, Impairments, Media};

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

/// Of no calls and no circuits. They are counted in one by one, as there may be many.
impl Default for Quality {
    fn default() -> Self {
        Self {
            media: Media::ALL.map(|media| (media.name().into(), 0)).into(),
            lossy_calls: 0,
            worst_calls: Vec::new(),
            circuits_in_alarm: 0,
            alarms: BTreeMap::new(),
        }
    }
}

impl Quality {
    pub fn count_call(&mut self, gateway: &Gateway<impl Backend>, id: CallId, call: &Call) {
        let (media, figures) = (gateway.media(call), gateway.impairments(call));
        self.media.get_mut(media.name()).into_iter().for_each(|count| *count += 1);
        self.lossy_calls += usize::from(figures.loss_ratio >= LOSSY);
        if !media.is_fault() && figures.packets_lost + figures.slips == 0 {
            return;
        }
        let is_no_better = |it: &ImpairedCall| harm(it.media, &it.figures) >= harm(media, &figures);
        let rank = self.worst_calls.partition_point(is_no_better);
        if rank < MAX_NAMED {
            let name = call.name().map(str::to_owned);
            self.worst_calls.insert(rank, ImpairedCall { id: id.0, name, media, figures });
            self.worst_calls.truncate(MAX_NAMED);
        }
    }

    pub fn count_circuit(&mut self, gateway: &Gateway<impl Backend>, circuit: &Circuit) {
        let alarms = gateway.circuit_stats(circuit).alarms.iter();
        let alarms: Vec<String> = alarms.map(|alarm| alarm.name().into()).collect();
        self.circuits_in_alarm += usize::from(!alarms.is_empty());
        if !alarms.is_empty() && self.alarms.len() < MAX_NAMED {
            self.alarms.insert(circuit.name().to_owned(), alarms);
        }
    }
}

fn harm(media: Media, figures: &Impairments) -> (bool, bool, u64, u64) {
    // The bits of a number that is not negative are in its order.
    (media == Media::OneWay, media.is_fault(), figures.loss_ratio.to_bits(), figures.slips)
}
