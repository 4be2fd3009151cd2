//! `tenure tier`: each node's Envoy configuration, from a topology file.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;

use super::up::{Topology, Upstream};

/// Write the Envoy configuration of each node of a tier
///
/// Each file is named after its node. Envoy needs the sidecar's token in $TENURE_TOKEN.
#[derive(clap::Args)]
#[command(after_help = "Example:
  tenure tier envoy/tier/topology.yaml --output envoy/tier")]
pub struct Args {
    /// The topology, in YAML or JSON: see docs/tier.md
    topology: PathBuf,
    /// The folder to write to
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// Where each Envoy finds the filter
    #[arg(long, value_name = "FILE", default_value = "dist/tenure.wasm")]
    wasm: PathBuf,
    /// Send the origin the client's Host [default: only for http to an IP address or localhost]
    #[arg(long)]
    preserve_host: bool,
    /// Authorities to verify an https origin with, in PEM [default: $SSL_CERT_FILE, else the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let topology = Topology::load(&args.topology)?;
    let upstream = Upstream::new(
        topology.origin.clone(),
        args.preserve_host,
        args.ca_file.as_deref(),
    )?;
    let nodes = topology.nodes(&upstream, &args.wasm)?;
    fs::create_dir_all(&args.output)
        .with_context(|| format!("cannot create {}", args.output.display()))?;
    for (name, node) in &nodes {
        let (path, yaml) = (
            args.output.join(format!("{name}.yaml")),
            serde_norway::to_string(&node.bootstrap()?)?,
        );
        let text = format!(
            "# The node {name}, written by `tenure tier`. Change the topology, not this file.\n{yaml}"
        );
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    println!(
        "Wrote the configurations of {} nodes to {}.",
        nodes.len(),
        args.output.display()
    );
    Ok(())
}
