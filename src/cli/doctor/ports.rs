//! XDP takes our ports whoever has them, so the kernel must not give them to other sockets.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use nbgw_control::Config;
use nbgw_model::input::parse_range;

use super::{Finding, read};

/// `config` holds only the interface's networks. `only_network` says whether the file had no others.
pub(super) fn examine(config: &Config, only_network: bool) -> Finding {
    let mut ours = BTreeSet::new();
    for network in &config.networks {
        ours.extend(network.ports.start().0..=network.ports.end().0);
        ours.extend(network.mux_ports.iter().map(|port| port.0));
        let circuits = config.circuits.iter().filter(|circuit| {
            circuit.network.as_deref().map_or(only_network, |name| *name == network.name)
        });
        ours.extend(circuits.filter_map(|circuit| circuit.local_port));
    }
    // Both apply to IPv6 as well.
    let range = read("/proc/sys/net/ipv4/ip_local_port_range").replace('\t', "-");
    match parse_range(&range) {
        Some(range) => judge(&ours, range, &read("/proc/sys/net/ipv4/ip_local_reserved_ports")),
        None => Finding::warning("the ephemeral range cannot be read", "mount /proc"),
    }
}

fn judge(ours: &BTreeSet<u16>, ephemeral: RangeInclusive<u16>, reserved: &str) -> Finding {
    let mut reserved: BTreeSet<u16> =
        reserved.split(',').filter_map(parse_range).flatten().collect();
    let clash = |port: &u16| ephemeral.contains(port) && !reserved.contains(port);
    let clashes: BTreeSet<u16> = ours.iter().copied().filter(clash).collect();
    let range = format!("{}-{}", ephemeral.start(), ephemeral.end());
    if clashes.is_empty() {
        return Finding::ok(format!("the kernel gives none of {} to other sockets", list(ours)));
    }
    // The setting is replaced whole, so the remedy keeps what it holds.
    reserved.extend(&clashes);
    Finding::warning(
        format!("the kernel's ephemeral range {range} includes {}", list(&clashes)),
        format!("sysctl -w net.ipv4.ip_local_reserved_ports={}", list(&reserved)),
    )
}

/// As the kernel writes them: `2002,16384-32767`.
fn list(ports: &BTreeSet<u16>) -> String {
    let ports: Vec<u16> = ports.iter().copied().collect();
    let runs = ports.chunk_by(|a, b| b - a == 1).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}
