//! Terminations on a timeslot of a circuit: `tdm`.

use nbgw_engine::{ChannelId, Defect, TerminationId};
use nbgw_wire::ids::Timeslot;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::TransportView;
use crate::{Backend, Call, Error, ErrorKind, Gateway, Result, TerminationRequest, input};

/// With one of these, a circuit plays fill.
const NO_SIGNAL: [Defect; 3] =
    [Defect::PacketLoss, Defect::RemoteCircuitFailure, Defect::LossOfFrame];

/// Of the direction towards the circuit.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TimeslotFigures {
    pub late_frames: u32,
    pub slips: u32,
}

impl<B: Backend> Gateway<B> {
    pub(super) fn draft_channel(&self, request: &TerminationRequest) -> Result<ChannelId> {
        let name = request.circuit.as_deref();
        let name = name.ok_or_else(|| Error::missing("circuit", "give a circuit's name"))?;
        let circuit = self.circuit(name).map_err(|error| error.at("circuit"))?;
        let choose = || format!("use one of {}", input::show_timeslots(circuit.spec.timeslots));
        let number = request.timeslot.ok_or_else(|| Error::missing("timeslot", choose()))?;
        match u8::try_from(number).ok().and_then(Timeslot::new) {
            Some(timeslot) if circuit.spec.timeslots.contains(timeslot) => {
                Ok(ChannelId::new(circuit.id, timeslot))
            }
            _ => {
                let cause = format!("circuit `{name}` does not carry timeslot {number}");
                Err(Error::new(ErrorKind::UnknownTimeslot, cause, choose()).at("timeslot"))
            }
        }
    }

    pub(super) fn channel_view(
        &self,
        id: ChannelId,
        request: &TerminationRequest,
    ) -> TransportView {
        let stats = self.backend.directory().channel_stats(id);
        TransportView::Timeslot {
            circuit: request.circuit.as_deref().unwrap_or_default().into(),
            timeslot: request.timeslot.unwrap_or_default(),
            stats: TimeslotFigures { late_frames: stats.late_frames, slips: stats.slips },
        }
    }

    pub(super) fn has_no_signal(&self, request: &TerminationRequest) -> bool {
        self.circuit(request.circuit.as_deref().unwrap_or_default()).is_ok_and(|circuit| {
            let stats = self.circuit_stats(circuit);
            stats.packets_received == 0 || NO_SIGNAL.iter().any(|it| stats.defects.contains(*it))
        })
    }
}

impl<B: Backend> Gateway<B> {
    /// Plain RTP may bring a timeslot up to 200 ms at once.
    pub(in crate::gateway) fn admit_long_packets(&mut self, call: &Call) {
        let mut bearers = call.terminations.iter().filter_map(|termination| termination.bearer());
        if !bearers.any(|bearer| bearer.spec.gives_long_packets()) {
            return;
        }
        for termination in &call.terminations {
            if let TerminationId::Channel(id) = termination.id()
                && let Some(command) = self.backend.directory().admit_long_packets(id.circuit())
            {
                self.backend.submit(command);
            }
        }
    }
}
