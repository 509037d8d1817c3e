//! The `nbgw` command: argument parsing and dispatch.

mod cli;
mod manual;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};
use nbgw_control::{ApiAddress, Client};

const MANUAL: &str = "The manual is in docs/ of the source, or in /usr/share/doc/nbgw/docs.";

const SIGNALS: &str = "SIGTERM and SIGINT stop it, SIGUSR1 drains it, and SIGHUP reloads the \
                       file's circuits, calls and secrets.";

#[derive(Parser)]
#[command(version, about, after_help = MANUAL)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway in the foreground
    #[command(after_help = SIGNALS)]
    Run {
        /// The configuration, in TOML [default: kernel sockets on loopback]
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Validate a configuration, without opening a socket
    Check {
        /// The configuration, in TOML
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Explain the media in a capture, with no configuration
    Inspect(cli::InspectArgs),
    /// Run the gateway offline on a capture, and write what it sends
    Replay {
        /// The configuration, with the circuits and calls that the capture's packets are for
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
        /// A pcap or pcapng file, with or without gzip, or - for standard input
        #[arg(value_name = "IN.pcap")]
        input: PathBuf,
        /// Where the packets that the gateway sends are written
        #[arg(value_name = "OUT.pcap")]
        output: PathBuf,
    },
    /// Show a running gateway's workers, latency and drops
    Status {
        #[command(flatten)]
        ask: Ask,
        /// Also save each latency histogram there, as NAME.hgrm
        #[arg(long, value_name = "FOLDER")]
        hgrm: Option<PathBuf>,
    },
    /// List a running gateway's calls
    Calls {
        #[command(flatten)]
        ask: Ask,
    },
    /// Watch a running gateway: load, latency, drops, alarms and the worst calls
    Top {
        #[command(flatten)]
        ask: Ask,
        /// The time between two screens
        #[arg(long, value_name = "MS", default_value_t = 1000,
            value_parser = clap::value_parser!(u64).range(100..=60_000))]
        interval_ms: u64,
    },
    /// Write the packets of one call or circuit as pcapng
    Capture {
        #[command(flatten)]
        what: cli::CaptureArgs,
        #[command(flatten)]
        gateway: Reach,
    },
    /// Check whether this machine and user can run XDP on an interface, and change nothing
    Doctor(cli::DoctorArgs),
    /// Print the framing and the RAB that the standards give a data bearer after a handover
    Bearer(cli::BearerArgs),
    /// Load a gateway with calls, verify every octet, and report loss, CPU and latency
    Bench(Box<nbgw_bench::Args>),
    /// Print the completions for a shell
    Completions {
        /// The shell that is to read them
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where the pages go; it is made if need be
        folder: PathBuf,
    },
}

#[derive(Args)]
struct Ask {
    #[command(flatten)]
    gateway: Reach,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// How to reach a running gateway.
#[derive(Args)]
struct Reach {
    /// ADDRESS:PORT, https://HOST:PORT or unix:PATH [default: this user's socket, else root's]
    #[arg(long, env = "NBGW_API", value_name = "ADDRESS")]
    api: Option<ApiAddress>,
    /// The API's token, if it has one
    #[arg(long, env = "NBGW_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// For https://, the certificates to trust, in PEM [default: the system's]
    #[arg(long, env = "NBGW_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Reach {
    fn connect(&self) -> anyhow::Result<Client> {
        let address = self.api.clone().unwrap_or_else(ApiAddress::discover);
        Client::connect_trusting(&address, self.token.as_deref(), self.ca_file.as_deref())
    }
}

fn dispatch(command: Command, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Command::Run { config } => nbgw_control::run(config.as_deref()),
        Command::Check { config } => nbgw_control::check(&config),
        Command::Inspect(args) => cli::inspect(&args, out),
        // The capture itself may be going to standard output.
        Command::Replay { config, input, output } => {
            cli::replay(&config, &input, &output, &mut io::stderr())
        }
        Command::Status { ask, hgrm } => {
            let mut client = ask.gateway.connect()?;
            hgrm.map_or(Ok(()), |folder| cli::save_histograms(&mut client, &folder))?;
            cli::show_status(&mut client, ask.json, out)
        }
        Command::Calls { ask } => cli::show_calls(&mut ask.gateway.connect()?, ask.json, out),
        Command::Top { ask, interval_ms } => {
            let interval = Duration::from_millis(interval_ms);
            cli::show_top(ask.gateway.connect()?, interval, ask.json, out)
        }
        Command::Capture { what, gateway } => cli::capture(gateway.connect()?, &what, out),
        Command::Doctor(args) => cli::doctor(&args, out),
        Command::Bearer(args) => cli::show_bearer(&args, out),
        Command::Bench(args) => nbgw_bench::run(*args),
        Command::Completions { shell } => manual::print_completions(Cli::command(), shell, out),
        Command::Man { folder } => manual::write_pages(Cli::command(), &folder),
    }
}

fn main() -> ExitCode {
    let mut out = BufWriter::new(io::stdout());
    let failure = match dispatch(Cli::parse().command, &mut out).and_then(|()| Ok(out.flush()?)) {
        Err(error) if !is_closed_pipe(&error) => Some(format!("error: {error:#}")),
        _ => None,
    };
    nbgw_control::last_words(failure.as_deref());
    if failure.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// As after `nbgw calls | head`. A socket's error comes wrapped in its context.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
