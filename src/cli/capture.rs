//! `nbgw capture`.

use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use nbgw_control::Client;
use nbgw_control::capture::{DEFAULT_PACKETS, DEFAULT_SECONDS, MAX_PACKETS, MAX_SECONDS};
use nbgw_model::input;

const STATISTICS_BLOCK: u32 = 5;
const PACKET_BLOCK: u32 = 6;
const MAX_BLOCK_OCTETS: usize = 1 << 17;

/// In the statistics: after the block's header, interface and time, and the option's header.
const MISSED_AT: usize = 24;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub(crate) struct CaptureArgs {
    /// A call's id or name
    #[arg(long, group = "subject", value_name = "CALL")]
    call: Option<String>,
    /// A circuit's name
    #[arg(long, group = "subject", value_name = "NAME")]
    circuit: Option<String>,
    /// Where the pcapng goes [default: standard output]
    #[arg(long, short = 'w', value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this long
    #[arg(long, value_name = "S", default_value_t = DEFAULT_SECONDS,
        value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SECONDS)))]
    seconds: u32,
    /// Stop after this many packets
    #[arg(long, value_name = "N", default_value_t = DEFAULT_PACKETS,
        value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_PACKETS)))]
    packets: u32,
}

pub(crate) fn capture(
    client: Client,
    args: &CaptureArgs,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let file = args.output.as_deref().filter(|path| *path != Path::new("-"));
    ensure!(
        file.is_some() || !io::stdout().is_terminal(),
        "pcapng is not for a terminal; give --output FILE, or add `| wireshark -k -i -`"
    );
    let (kind, id) = match &args.call {
        Some(call) => ("call", call.as_str()),
        None => ("circuit", args.circuit.as_deref().unwrap_or_default()),
    };
    input::check_name_in_any_script(id)?;
    let CaptureArgs { seconds, packets, .. } = *args;
    let path = format!("/v1/{kind}s/{id}/capture?seconds={seconds}&packets={packets}");
    let mut blocks = client.stream(&path, Duration::from_secs(seconds.into()))?;
    // Made only now, so that a refusal leaves an earlier capture alone. It holds people's speech.
    let create = |path: &Path| {
        let file = nbgw_control::private_file::create(path);
        file.with_context(|| format!("cannot write {}", path.display()))
    };
    let mut file = file.map(create).transpose()?;
    eprintln!("capturing {kind} {id} for at most {seconds} s or {packets} packets");
    let (packets, missed) = match &mut file {
        Some(file) => copy(&mut blocks, file)?,
        None => copy(&mut blocks, out)?,
    };
    eprintln!("{packets} packets captured, {missed} missed");
    Ok(())
}

/// Writes each block whole and at once, so that an interrupted capture can be read. Gives the
/// packets that were copied and those that were missed.
fn copy(blocks: &mut impl Read, out: &mut impl Write) -> anyhow::Result<(u64, u64)> {
    let (mut block, mut packets) = (Vec::new(), 0);
    loop {
        let kind = read_block(blocks, &mut block).with_context(|| {
            format!("the gateway broke the capture off after {packets} packets, which are saved")
        })?;
        out.write_all(&block)?;
        out.flush()?;
        packets += u64::from(kind == PACKET_BLOCK);
        if kind == STATISTICS_BLOCK {
            let missed = block.get(MISSED_AT..).and_then(<[u8]>::first_chunk);
            return Ok((packets, missed.map_or(0, |octets| u64::from_le_bytes(*octets))));
        }
    }
}

/// Gives the block's type. A gateway writes little-endian pcapng.
fn read_block(blocks: &mut impl Read, block: &mut Vec<u8>) -> io::Result<u32> {
    let mut header = [[0; 4]; 2];
    blocks.read_exact(header.as_flattened_mut())?;
    let [kind, length] = header.map(u32::from_le_bytes);
    if !(12..=MAX_BLOCK_OCTETS).contains(&(length as usize)) {
        return Err(io::Error::other("this is not a gateway's pcapng"));
    }
    block.clear();
    block.extend(header.as_flattened());
    block.resize(length as usize, 0);
    blocks.read_exact(&mut block[8..]).map(|()| kind)
}
