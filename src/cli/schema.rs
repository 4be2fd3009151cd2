//! `tenure schema`: the settings' JSON Schema, made from their types.

use std::io::Write;

/// Print a JSON Schema of the filter's settings, for editors and validators
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tenure schema > settings.schema.json")]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    let mut schema = schemars::schema_for!(crate::config::Settings);
    schema.insert("title".into(), "Tenure settings".into());
    Ok(writeln!(std::io::stdout(), "{:#}", schema.as_value())?)
}
