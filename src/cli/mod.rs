//! The command line: one file for each command.

mod average;
mod beacon;
#[doc(hidden)]
pub mod binding;
mod configs;
mod console;
mod flags;
mod inspect;
mod plan;
mod probe;
mod replay;
mod report;
pub mod request;
mod serve;
mod simulate;
mod sweep;
mod train;
mod transmit;
mod web;
mod words;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::printable::is_special;
use crate::{ErrorKind, Result};

/// Over-the-air computation: the mean of many devices' values, read from their superposed signals.
#[derive(Parser)]
#[command(
    name = "aircomp",
    version,
    max_term_width = 110,
    after_help = "Start with: aircomp simulate"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Simulate(simulate::Arguments),
    Average(average::Arguments),
    Transmit(transmit::Arguments),
    Replay(replay::Arguments),
    Serve(serve::Arguments),
    Beacon(beacon::Arguments),
    Probe(probe::Arguments),
    Inspect(inspect::Arguments),
    Plan(plan::Arguments),
    Sweep(sweep::Arguments),
    Train(train::Arguments),
    Configs(configs::Arguments),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  aircomp completions bash > ~/.local/share/bash-completion/completions/aircomp"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The body of the `aircomp` binary. It is no part of the library's interface.
pub fn main() -> ExitCode {
    crate::wording::install(words::as_flag);
    let in_any_case = |command: clap::Command| {
        command.mut_args(|flag| {
            let takes_values = flag.get_action().takes_values();
            flag.ignore_case(takes_values)
        })
    };
    let matches = Arguments::command()
        .mut_subcommands(in_any_case)
        .try_get_matches()
        .unwrap_or_else(|error| refuse(&error));
    let Arguments { command } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    console::install_logger();
    console::outlast_a_size_limit();
    crate::flowgraph::runtime::run::ignore_foreign_config();
    let outcome = match run(command) {
        Err(error) if console::is_closed_pipe(&error) => Ok(()),
        outcome => outcome.inspect_err(|error| tracing::error!("{error}")),
    };
    web::conclude(&outcome);
    ExitCode::from(match outcome.map_err(|error| error.kind()) {
        Ok(()) => 0,
        Err(ErrorKind::Setting) => 2,
        Err(_) => 1,
    })
}

/// The message may quote an argument, which must not reach the terminal with its control characters.
fn refuse(error: &clap::Error) -> ! {
    if !std::env::args_os().any(|word| word.to_string_lossy().contains(is_special))
        || !error.use_stderr()
    {
        error.exit();
    }
    console::tell(console::printable(error.to_string().trim_end()));
    std::process::exit(error.exit_code())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Simulate(arguments) => simulate::run(arguments),
        Command::Average(arguments) => average::run(arguments),
        Command::Transmit(arguments) => transmit::run(arguments),
        Command::Replay(arguments) => replay::run(arguments),
        Command::Serve(arguments) => serve::run(arguments),
        Command::Beacon(arguments) => beacon::run(arguments),
        Command::Probe(arguments) => probe::run(arguments),
        Command::Inspect(arguments) => inspect::run(arguments),
        Command::Plan(arguments) => plan::run(arguments),
        Command::Sweep(arguments) => sweep::run(arguments),
        Command::Train(arguments) => train::run(arguments),
        Command::Configs(arguments) => configs::run(arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "aircomp", &mut script);
            console::print_as_it_is(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
