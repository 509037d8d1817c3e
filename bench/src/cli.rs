//! The command line of `nbgw bench`.

use anyhow::{Result, ensure};

use crate::survival::{overload, restart, signalling, soak};
use crate::{compare, engine, load, subject};

/// The arguments of `nbgw bench`.
#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    load: load::Options,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Measure the CPU that a frame takes, for nbgw and its peers side by side.
    Compare(compare::Options),
    /// Time the engine alone, with no packet I/O, from 3,000 to 100,000 calls.
    Engine(engine::Options),
    /// Measure how fast MGCP sets calls up, for nbgw and osmo-mgw side by side.
    Mgcp(compare::mgcp::Options),
    /// Kill the gateway under load, start it again, and measure the gap in media.
    Restart(restart::Options),
    /// Offer twice what the gateway can take, and watch it during and after.
    Overload(overload::Options),
    /// Set calls up and end them for a long time, and look for growth and leaks.
    Soak(soak::Options),
    /// Measure how long scrapes, reloads and wildcards hold signalling up.
    Signalling(signalling::Options),
    #[command(hide = true)]
    Echo(subject::EchoArgs),
}

/// Runs `nbgw bench`. It starts the gateway by running this process's own program with `run`.
pub fn run(args: Args) -> Result<()> {
    match args.command {
        None => ensure!(load::run(&args.load)?, "frames were lost or corrupt"),
        Some(Command::Compare(options)) => {
            ensure!(compare::run(&options)?, "a subject broke down or corrupted frames: see above");
        }
        Some(Command::Engine(options)) => engine::run(&options)?,
        Some(Command::Mgcp(options)) => compare::mgcp::run(&options)?,
        Some(Command::Restart(options)) => restart::run(&options)?,
        Some(Command::Overload(options)) => overload::run(&options)?,
        Some(Command::Soak(options)) => soak::run(&options)?,
        Some(Command::Signalling(options)) => signalling::run(&options)?,
        Some(Command::Echo(args)) => subject::run_echo(&args)?,
    }
    Ok(())
}
