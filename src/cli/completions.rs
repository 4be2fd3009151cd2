//! `tenure completions`: shell completions, made from the command line's own definition.

use std::io::Write;

/// Print completions for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(tenure completions bash)")]
pub struct Args {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

pub fn run(args: Args, mut command: clap::Command) -> anyhow::Result<()> {
    // The generator panics on a failed write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "tenure", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
