//! The sockets that MGCP and H.248 are served on.

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
pub(crate) mod h248;
pub(crate) mod mgcp;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};

use nbgw_engine::WorkerId;

use crate::Gateway;
use crate::live::Live;

/// A socket on the unspecified address is also reached at each address of the host.
pub(crate) fn with_aliases(mut bound: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let of_host = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
        let address = interface.address?;
        let ipv4 = address.as_sockaddr_in().map(|it| IpAddr::V4(it.ip()));
        ipv4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))
    });
    let open = bound.iter().filter(|address| address.ip().is_unspecified());
    let ports: Vec<u16> = open.map(SocketAddr::port).collect();
    bound.extend(of_host.flat_map(|ip| ports.iter().map(move |port| SocketAddr::new(ip, *port))));
    bound
}

/// XDP takes a network's whole range from the kernel, and so would take the commands too.
pub(crate) fn leave_ports_to_kernel(gateway: &mut Gateway<Live>) {
    for (network, port) in gateway.control_ports_in_ranges() {
        if gateway.network(network).interface.is_some() {
            let single_port = nbgw_io::Binding::Circuit(network, port);
            gateway.backend_mut().dataplane.unbind(single_port, WorkerId(0));
        }
    }
}
