//! Whether the gateway can carry calls, and the end of a process that cannot.

use std::time::Duration;

use nbgw_io::Pulse;

use crate::Gateway;
use crate::live::Live;
use crate::model::Backend;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// A thread that has not moved at this many looks in a row is given up. Looks are counted, and
/// not seconds, so that a machine that was paused as a whole goes on.
const LOOKS_UNTIL_EXIT: u32 = 10;

/// All that is wrong with the gateway itself.
pub(crate) fn faults(gateway: &Gateway<Live>) -> Vec<String> {
    let store = gateway.store_fault().map(|fault| fault.cause.clone());
    let of_links = troubles(gateway, true);
    gateway.backend().fault().into_iter().chain(store).chain(of_links).collect()
}

/// What harms only a small part of the media.
pub(crate) fn warnings(gateway: &Gateway<Live>) -> Vec<String> {
    troubles(gateway, false).collect()
}

fn troubles(gateway: &Gateway<Live>, is_fault: bool) -> impl Iterator<Item = String> {
    let all = gateway.backend().dataplane.troubles().into_iter();
    all.filter(move |trouble| trouble.is_fault == is_fault).map(|trouble| trouble.text)
}

/// Ends the process once a worker stays stuck, so that its supervisor starts another. This has a
/// thread of its own, as the control thread may be what is stuck with it.
pub(crate) fn start_watchdog(pulses: Vec<Pulse>) -> std::io::Result<()> {
    let watch = move || {
        let mut seen: Vec<_> = pulses.iter().map(|pulse| (pulse.last_beat(), 0)).collect();
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            for (pulse, (beat, looks)) in pulses.iter().zip(&mut seen) {
                let moved = std::mem::replace(beat, pulse.last_beat()) != *beat;
                *looks = if moved { 0 } else { *looks + 1 };
                if *looks == LOOKS_UNTIL_EXIT {
                    give_up(pulse);
                }
            }
        }
    };
    std::thread::Builder::new().name("nbgw-watchdog".into()).spawn(watch).map(drop)
}

fn give_up(pulse: &Pulse) -> ! {
    let (name, seconds) = (pulse.name(), (LOOK_INTERVAL * LOOKS_UNTIL_EXIT).as_secs());
    let error = format!("error: {name} has not run for {seconds} s; start the gateway again");
    crate::last_words(Some(&error));
    std::process::exit(1)
}
