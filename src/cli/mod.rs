//! The `tenure` command. Each subcommand is a module with `Args` and `run`.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

mod check;
mod completions;
mod explain;
mod file;
mod purge;
mod schema;
mod serve;
mod simulate;
mod tier;
mod up;

/// An HTTP cache for Envoy and Istio.
#[derive(Parser)]
#[command(
    name = "tenure",
    version,
    after_help = "Exit status: 0 on success, 1 on failure, 2 on a wrong command line."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Up(up::Args),
    Check(check::Args),
    Explain(explain::Args),
    Serve(serve::Args),
    Purge(purge::Args),
    Simulate(simulate::Args),
    Tier(tier::Args),
    Schema(schema::Args),
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Up(args) => up::run(args),
            Self::Check(args) => check::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Serve(args) => serve::run(args),
            Self::Purge(args) => purge::run(args),
            Self::Simulate(args) => simulate::run(args),
            Self::Tier(args) => tier::run(args),
            Self::Schema(args) => schema::run(args),
            Self::Completions(args) => completions::run(args, Cli::command()),
        }
    }
}

/// Runs the command line, and reports a failure with its causes on standard error.
pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tenure: {error:#}");
            ExitCode::FAILURE
        }
    }
}
