//! The tools: every command but `run`, `check` and `bench`.

mod bearer;
mod calls;
mod capture;
mod doctor;
mod inspect;
mod output;
mod replay;
mod status;
mod table;
mod top;

pub(crate) use bearer::{BearerArgs, show_bearer};
pub(crate) use calls::show_calls;
pub(crate) use capture::{CaptureArgs, capture};
pub(crate) use doctor::{DoctorArgs, doctor};
pub(crate) use inspect::{InspectArgs, inspect};
pub(crate) use replay::replay;
pub(crate) use status::{save_histograms, show_status};
pub(crate) use top::show_top;
