//! A configuration with which `nbgw replay` takes the place of one host of the capture.
//!
//! A capture does not say which of a host's ports were joined, so each stream gets a call of its
//! own that sends it back.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;

use anyhow::{Context, ensure};
use nbgw_model::input::check_remote;
use nbgw_wire::pseudowire::Protocol;

use crate::Map;
use crate::capture::Flow;
use crate::codec::Codec;
use crate::expand::ASSUMED_PAYLOAD_TYPE;
use crate::line::Line;
use crate::report::{Report, Stream};

/// A gateway's table of circuits, unless its configuration says otherwise.
const DEFAULT_MAX_CIRCUITS: usize = 2048;

/// The gateway gets the address that the `chosen` stream goes to, or else the one that receives
/// the most.
pub fn config(report: &Report, chosen: Option<&Stream>) -> anyhow::Result<String> {
    let address = chosen.map(|it| it.destination.ip()).or_else(|| busiest(report));
    let address =
        address.context("the capture has no unicast stream to make a configuration for")?;
    let mut streams: Vec<&Stream> =
        report.streams.iter().filter(|it| it.destination.ip() == address).collect();
    streams.sort_by_key(|it| {
        (
            chosen.is_none_or(|chosen| chosen.number != it.number),
            !has_initialisation(it),
            Reverse(it.packets),
        )
    });
    let mux_port = mux_port(report, address, &streams);

    let (mut by_port, mut left_out) = (BTreeMap::<u16, &Stream>::new(), Vec::new());
    for stream in streams {
        let port = stream.destination.port();
        let mux = stream.multiplex.map(|number| report.multiplexes[number - 1].destination.port());
        let reason = match by_port.get(&port) {
            Some(other) => format!("stream {} has its port", other.number),
            None if !is_unicast(stream) => "it is not between two unicast ports".into(),
            None if stream.line.is_none() && port % 2 == 1 => "its port is odd".into(),
            None if mux.is_some_and(|mux| Some(mux) != mux_port) => {
                "a network has one even `mux_port`".into()
            }
            // Both ends have one address in a capture on loopback, and the gateway can be only one.
            None if stream.source.ip() == address
                && by_port.contains_key(&stream.source.port()) =>
            {
                "the gateway sends it".into()
            }
            None if Some(port) == mux_port => "its port is the `mux_port`".into(),
            None => {
                by_port.insert(port, stream);
                continue;
            }
        };
        left_out.push((stream, reason));
    }
    let (circuits, mut calls): (Vec<&Stream>, Vec<&Stream>) =
        by_port.into_values().partition(|it| it.line.is_some());
    let mut taken: Vec<u16> =
        circuits.iter().map(|it| it.destination.port()).chain(mux_port).collect();
    taken.sort_unstable();
    let (first, last) = port_range(&calls, &taken, chosen);
    let outside = calls.extract_if(.., |it| !(first..=last).contains(&it.destination.port()));
    left_out.extend(
        outside.map(|it| (it, "`ports` cannot span a circuit's port or the `mux_port`".into())),
    );
    left_out.sort_by_key(|(stream, _)| stream.number);
    let reason = left_out.first().map_or("", |(_, reason)| reason);
    ensure!(calls.len() + circuits.len() > 0, "no stream to {address} can be configured: {reason}");

    let mut out = format!(
        "# For `nbgw replay` only: these are the capture's addresses. The gateway stands in for {address}.\n\
         # Each call sends its stream back. To convert one, give it a second termination and take `direction` out.\n"
    );
    for (Stream { number, source, destination, .. }, reason) in left_out {
        writeln!(out, "# Stream {number}, {source} to {destination}, is left out: {reason}.")?;
    }
    if circuits.len() > DEFAULT_MAX_CIRCUITS {
        writeln!(out, "\n[dataplane]\nmax_circuits = {}", circuits.len())?;
    }
    writeln!(
        out,
        "\n[[network]]\nname = \"capture\"\naddress = \"{address}\"\nports = \"{first}-{last}\""
    )?;
    mux_port.map_or(Ok(()), |port| writeln!(out, "mux_port = {port}"))?;
    if circuits
        .iter()
        .filter_map(|it| it.line)
        .any(|line| line.encapsulation.datagram_octets() > 1452)
    {
        writeln!(out, "mtu = 9000")?;
    }
    for (stream, line) in circuits.into_iter().filter_map(|it| Some((it, it.line?))) {
        out += &circuit(stream, line)?;
    }
    let by_flow: Map<Flow, &Stream> = report.streams.iter().map(|it| (it.flow(), it)).collect();
    for stream in calls {
        let reverse = by_flow.get(&stream.flow().reversed()).copied();
        let lacks_table = stream.format.up
            && ![Some(stream), reverse].into_iter().flatten().any(has_initialisation);
        out += match (lacks_table, stream.compressed > 0) {
            (false, _) => "\n",
            (true, false) => {
                "\n# The capture has no Initialisation for this stream, so its PDUs are relayed unread.\n"
            }
            (true, true) => {
                "\n# The capture has no Initialisation for this stream, so its frames will be dropped.\n\
                 # To relay them unread, make the configuration from the output of `--demux`, and replay that.\n"
            }
        };
        let keys = termination(stream, reverse, lacks_table && stream.compressed == 0).join(", ");
        writeln!(
            out,
            "[[call]]\nname = \"stream-{}\"\nterminations = [{{ {keys} }}]",
            stream.number
        )?;
    }
    Ok(out)
}

/// UP runs best from the end that was sent the Initialisation, so that counts first.
fn busiest(report: &Report) -> Option<IpAddr> {
    let mut received = BTreeMap::<IpAddr, (u64, u64)>::new();
    for stream in report.streams.iter().filter(|it| is_unicast(it)) {
        let (initialised, packets) = received.entry(stream.destination.ip()).or_default();
        *initialised += u64::from(has_initialisation(stream));
        *packets += stream.packets;
    }
    received.into_iter().max_by_key(|(_, figures)| *figures).map(|(address, _)| address)
}

fn is_unicast(stream: &Stream) -> bool {
    [stream.source, stream.destination].iter().all(|end| check_remote(*end, end.ip()).is_ok())
}

fn has_initialisation(stream: &Stream) -> bool {
    stream.up.as_ref().is_some_and(|up| up.initialisation.is_some())
}

/// Where the first multiplexed stream arrives, or else the port that the host offered.
fn mux_port(report: &Report, address: IpAddr, streams: &[&Stream]) -> Option<u16> {
    let used = streams
        .iter()
        .filter_map(|it| Some(report.multiplexes[it.multiplex? - 1].destination.port()));
    let offered =
        report.negotiations.iter().filter(|it| it.source.ip() == address).map(|it| it.mux_port);
    used.chain(offered).find(|port| *port > 0 && port % 2 == 0)
}

/// The range that has none of the `taken` ports, and the most of the calls. Both are sorted.
fn port_range(calls: &[&Stream], taken: &[u16], chosen: Option<&Stream>) -> (u16, u16) {
    let port = |stream: &Stream| stream.destination.port();
    let is_free =
        |port: u16| [port, port + 1].iter().all(|port| taken.binary_search(port).is_err());
    let free: Vec<u16> = calls.iter().map(|it| port(it)).filter(|port| is_free(*port)).collect();
    let below = |port: &u16| taken.partition_point(|taken| taken < port);
    let runs = free.chunk_by(|a, b| below(a) == below(b));
    match runs.max_by_key(|run| (chosen.is_some_and(|it| run.contains(&port(it))), run.len())) {
        Some(run) => (run[0], run[run.len() - 1] + 1),
        None => (16384..u16::MAX)
            .step_by(2)
            .find(|port| is_free(*port))
            .map_or((2, 3), |port| (port, port + 1)),
    }
}

fn circuit(stream: &Stream, line: Line) -> anyhow::Result<String> {
    let (Stream { number, source, destination, .. }, timeslots) = (stream, line.timeslots);
    let format = match line.encapsulation.protocol {
        Protocol::Cesopsn => "cesopsn",
        Protocol::Satop => "satop",
        Protocol::Tdmoip => "tdmoip",
    };
    let mut out = format!("\n[[circuit]]\nname = \"stream-{number}\"\nformat = \"{format}\"\n");
    line.name().map_or(Ok(()), |name| writeln!(out, "line = \"{name}\""))?;
    writeln!(
        out,
        "local_port = {}\nremote = \"{source}\"\ntimeslots = \"1-{timeslots}\"",
        destination.port()
    )?;
    writeln!(out, "payload_octets = {}", line.encapsulation.payload_octets)?;
    line.encapsulation.rtp.map_or(Ok(()), |it| writeln!(out, "rtp_payload_type = {}", it.get()))?;
    Ok(out)
}

/// The keys of the termination that receives `stream`, and that sent `reverse`.
fn termination(stream: &Stream, reverse: Option<&Stream>, is_unread: bool) -> Vec<String> {
    let is_up = stream.format.up && !is_unread;
    let codec = match (stream.codec, stream.format.codec) {
        _ if is_unread => format!("IUFP/{}", stream.clock_hz.unwrap_or(16_000)),
        (_, Codec::Unknown) if is_up => "IUFP".into(),
        (Some(name), Codec::Speech(..) | Codec::Clearmode) => name.into(),
        (name, _) => match stream.clock_hz.filter(|clock_hz| *clock_hz != 8000) {
            Some(clock_hz) => format!("{}/{clock_hz}", name.unwrap_or("UNKNOWN")),
            None => name.unwrap_or("UNKNOWN").into(),
        },
    };
    let mut keys = vec![
        format!("type = \"{}\"", if is_up { "nb" } else { "rtp" }),
        format!("local_port = {}", stream.destination.port()),
        format!("remote = \"{}\"", stream.source),
        format!("codec = \"{codec}\""),
        format!("payload_type = {}", stream.payload_type.unwrap_or(ASSUMED_PAYLOAD_TYPE.get())),
    ];
    keys.extend(stream.fmtp.map(|fmtp| format!("fmtp = \"{fmtp}\"")));
    let events = stream.payload_types.iter().skip(1).find(|it| it.codec == Codec::Events.name());
    keys.extend(
        events.filter(|_| !is_up).map(|it| format!("dtmf_payload_type = {}", it.payload_type)),
    );
    if is_up && stream.format.codec == Codec::Clearmode && stream.packet_ms == Some(20.0) {
        keys.push("ptime_ms = 20".into());
    }
    if is_up && !has_initialisation(stream) && reverse.is_some_and(has_initialisation) {
        keys.push("init = \"out\"".into());
    }
    if stream.multiplex.is_some() {
        keys.push(format!("mux = \"{}\"", if stream.compressed > 0 { "compressed" } else { "on" }));
    }
    keys.push("direction = \"loopback\"".into());
    keys
}
