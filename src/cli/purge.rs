//! `tenure purge`: a fleet purge, through the sidecar.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use url::Url;

use crate::consistency::{PURGE_PATH, PurgeOrder, Report};

/// Twice the longest volume lease, which a purge just after the sidecar's start may wait.
const TIMEOUT: Duration = Duration::from_secs(130);

/// Purge a URL, prefix, host or tag from every cache that is connected to the sidecar
///
/// The sidecar's token comes from $TENURE_TOKEN. It fails if any cache did not confirm.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenure purge https://example.com/news
  tenure purge --prefix https://example.com/static/ --soft
  tenure purge --tag product-42 --sidecar http://tenure:7234")]
pub struct Args {
    #[command(flatten)]
    what: What,
    /// Mark responses as stale instead of removing them
    #[arg(long)]
    soft: bool,
    /// The sidecar
    #[arg(
        long,
        value_name = "URL",
        env = "TENURE_SIDECAR",
        default_value = "http://127.0.0.1:7234"
    )]
    sidecar: Url,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct What {
    /// Every variant of this URL
    url: Option<String>,
    /// Every URL that starts like this one
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,
    /// Everything on this host, written with its port unless that is 80 or 443
    #[arg(long)]
    host: Option<String>,
    /// Responses with this Cache-Groups member or Surrogate-Key
    #[arg(long)]
    tag: Option<String>,
    /// Everything
    #[arg(long)]
    all: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let What {
        url,
        prefix,
        host,
        tag,
        all,
    } = args.what;
    let order = PurgeOrder {
        url,
        prefix,
        host,
        tag,
        all,
        soft: args.soft,
    };
    let purge = order.to_purge().map_err(|problem| anyhow!(problem))?;
    let token = std::env::var("TENURE_TOKEN").context("set TENURE_TOKEN to the sidecar's token")?;
    let Report { confirmed, lapsed } =
        tokio::runtime::Runtime::new()?.block_on(send(&args.sidecar, token.trim(), &order))?;
    println!(
        "Purged {}: {confirmed} of {} caches confirmed.",
        purge.scope,
        confirmed + lapsed
    );
    ensure!(
        lapsed == 0,
        "{lapsed} did not answer; each applies the purge if it is back within a minute"
    );
    Ok(())
}

async fn send(sidecar: &Url, token: &str, order: &PurgeOrder) -> anyhow::Result<Report> {
    let client = reqwest::Client::builder()
        .no_proxy()
        .timeout(TIMEOUT)
        .build()?;
    let request = client
        .post(sidecar.join(PURGE_PATH)?)
        .bearer_auth(token)
        .json(order);
    let response = request
        .send()
        .await
        .with_context(|| format!("cannot reach the sidecar at {sidecar}"))?;
    let status = response.status();
    if !status.is_success() {
        bail!(
            "the sidecar answered {status}: {}",
            response.text().await?.trim_end()
        );
    }
    response
        .json()
        .await
        .context("that is not a Tenure sidecar")
}
