//! `tenure serve`: runs the sidecar.

use std::io::IsTerminal;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::sidecar::{self, RedisAddress, Settings, Sidecar};

pub const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7234);

/// Run the sidecar: leases, fleet purges, digests and the disk tier
///
/// The token comes from $TENURE_TOKEN, else from `token` in the settings file. Without one, only
/// loopback addresses are accepted, and nothing is purged. $TENURE_REDIS replaces `redis` in the file,
/// and $TENURE_REDIS_PASSWORD and $TENURE_SENTINEL_PASSWORD the passwords in it.
/// Logs go to standard error, as JSON unless that is a terminal;
/// $TENURE_LOG sets their level.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Address to listen on
    #[arg(long, value_name = "ADDR", default_value_t = DEFAULT_ADDRESS)]
    listen: SocketAddr,
    /// Settings file, in YAML or JSON
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut settings = match &args.config {
        Some(path) => Settings::load(path)?,
        None => Settings::default(),
    };
    if let Some(token) = std::env::var_os("TENURE_TOKEN").filter(|token| !token.is_empty()) {
        settings.token = Some(
            token
                .to_string_lossy()
                .parse()
                .context("cannot use TENURE_TOKEN")?,
        );
    }
    if let Some(url) = variable("TENURE_REDIS") {
        let address = RedisAddress::try_from(url).map_err(anyhow::Error::msg);
        settings.redis = Some(address.context("cannot use TENURE_REDIS")?);
    }
    if let Some(address) = &mut settings.redis {
        if let Some(password) = password("TENURE_REDIS_PASSWORD") {
            address.set_password(&password);
        }
        if let Some(password) = password("TENURE_SENTINEL_PASSWORD") {
            address.set_sentinel_password(&password);
        }
        address.check_files()?;
    }
    start_logging();
    raise_descriptor_limit();
    tokio::runtime::Runtime::new()?.block_on(serve(args.listen, settings))
}

/// A Secret that was made from a file often ends in a line break.
fn password(name: &str) -> Option<String> {
    Some(variable(name)?.trim_end_matches(['\r', '\n']).to_owned())
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

async fn serve(address: SocketAddr, settings: Settings) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let shutdown = CancellationToken::new();
    let sidecar = Sidecar::new(
        sidecar::listen(address, &settings).await?,
        settings,
        shutdown.clone(),
    )?;
    tracing::info!(address = %sidecar.address()?, version = env!("CARGO_PKG_VERSION"), "listening");
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("shutting down");
        shutdown.cancel();
    });
    sidecar.run().await;
    Ok(())
}

fn start_logging() {
    let levels = EnvFilter::try_from_env("TENURE_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(levels)
        .with_writer(std::io::stderr);
    if std::io::stderr().is_terminal() {
        logs.init();
    } else {
        logs.json().flatten_event(true).init();
    }
}

/// Every polling cache holds a connection, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
