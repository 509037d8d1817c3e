//! `nbgw inspect`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use nbgw_inspect::capture::Capture;
use nbgw_inspect::write::{self, Choice, Demultiplexed, Law, Wav};
use nbgw_inspect::{Detail, Observer};

use super::output::{create, refuse_overwriting};

const EXAMPLES: &str = "Examples:
  nbgw inspect call.pcap
  nbgw inspect call.pcap --wav call.wav --stream 2
  nbgw inspect call.pcap.gz --html report.html --demux plain.pcap
  nbgw inspect call.pcap --print-config > replay.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("of_a_stream").multiple(true))]
pub(crate) struct InspectArgs {
    /// A pcap or pcapng file, with or without gzip, or - for standard input
    capture: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print a configuration with which `nbgw replay` runs the capture
    #[arg(long, conflicts_with = "json", group = "of_a_stream")]
    print_config: bool,
    /// Write a report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the capture with its multiplexes taken apart, as pcap
    #[arg(long, value_name = "FILE")]
    demux: Option<PathBuf>,
    /// Write one stream's sound
    #[arg(long, value_name = "FILE", group = "of_a_stream")]
    wav: Option<PathBuf>,
    /// The stream for --wav, or whose receiver --print-config stands in for [default: chosen for you]
    #[arg(long, value_name = "N", requires = "of_a_stream")]
    stream: Option<usize>,
    /// The timeslot for --wav, if the stream is a pseudowire
    #[arg(long, value_name = "N", default_value_t = 1, requires = "wav",
        value_parser = clap::value_parser!(u8).range(1..=31))]
    timeslot: u8,
    /// The G.711 law of a stream or timeslot that does not name its own [default: a; mu on T1]
    #[arg(long, requires = "wav", value_parser = ["a", "mu"])]
    law: Option<String>,
}

pub(crate) fn inspect(args: &InspectArgs, out: &mut impl Write) -> anyhow::Result<()> {
    let outputs: Vec<&Path> =
        [&args.html, &args.demux, &args.wav].into_iter().flatten().map(|it| &**it).collect();
    for (place, output) in outputs.iter().enumerate() {
        ensure!(
            !outputs[..place].contains(output),
            "{} is named for two outputs",
            output.display()
        );
        refuse_overwriting(&args.capture, output)?;
    }
    let mut capture = Capture::open(&args.capture)?;
    let buffered = |path: &Path| create(path).map(|file| BufWriter::with_capacity(1 << 16, file));
    let law = args.law.as_deref().map(|law| if law == "a" { Law::A } else { Law::Mu });
    let choice = Choice { stream: args.stream, timeslot: args.timeslot, law };
    let mut wav = args.wav.as_deref().map(|path| Wav::new(choice, move || buffered(path)));
    let mut plain = args.demux.as_deref().map(|path| Demultiplexed::new(move || buffered(path)));

    let detail = if args.html.is_some() { Detail::Timelines } else { Detail::Totals };
    let mut observers: Vec<&mut dyn Observer> = Vec::new();
    observers.extend(wav.as_mut().map(|it| it as &mut dyn Observer));
    observers.extend(plain.as_mut().map(|it| it as &mut dyn Observer));
    let report = nbgw_inspect::inspect(&mut capture, detail, &mut observers)?;

    plain.map_or(Ok(()), Demultiplexed::finish)?;
    if let Some(path) = &args.html {
        let mut file = buffered(path)?;
        let name = Path::new(capture.name()).file_name().unwrap_or_default().to_string_lossy();
        let written = write::html(&report, &name, &mut file).and_then(|()| file.flush());
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let chosen = args.stream.map(|number| {
        let (stream, count) = (report.streams.get(number.wrapping_sub(1)), report.streams.len());
        stream.with_context(|| format!("there is no stream {number}: the capture has {count}"))
    });
    let chosen = chosen.transpose()?;
    let sound = wav.map(|wav| wav.finish(&report)).transpose()?;
    if args.print_config {
        out.write_all(write::config(&report, chosen)?.as_bytes())?;
    } else if args.json {
        serde_json::to_writer_pretty(&mut *out, &report).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        write::text(&report, out)?;
    }
    if let (Some((stream, length)), Some(path)) = (sound, &args.wav) {
        out.flush()?;
        let seconds = length.as_secs_f64();
        writeln!(io::stderr(), "wrote {seconds:.1} s of stream {stream} to {}", path.display())?;
    }
    Ok(())
}
