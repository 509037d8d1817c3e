//! What is made from a capture and its report.

mod config;
mod demultiplexed;
mod html;
mod plot;
mod tables;
mod text;
mod timeslot;
mod wav;

pub use config::config;
pub use demultiplexed::Demultiplexed;
pub use html::html;
pub use text::text;
pub use wav::{Choice, Law, Wav};
