//! The sidecar's own requests.

use std::time::Duration;

use anyhow::ensure;
use reqwest::{Client, Response, redirect};

/// The longest silence of a server that the sidecar is reading from.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// It follows no redirect and uses no proxy, so it reaches only the hosts that the settings name.
pub fn build() -> anyhow::Result<Client> {
    let builder = Client::builder()
        .redirect(redirect::Policy::none())
        .no_proxy();
    Ok(builder
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .build()?)
}

pub async fn read_at_most(mut response: Response, limit: usize) -> anyhow::Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        ensure!(
            body.len() + chunk.len() <= limit,
            "the body is larger than {limit} bytes"
        );
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
