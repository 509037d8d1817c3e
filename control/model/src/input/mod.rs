//! Reads what users write, in files and in requests.

mod decode;
mod text;
mod values;

pub use decode::{choose_among, from_file_value, from_value, parse_json};
pub use text::{decode_text, is_wide_text};
pub use values::{
    check_name, check_name_in_any_script, check_remote, dscp, jitter, keepalive, parse_range,
    parse_timeslots, payload_type, show_timeslots,
};
