//! The sidecar, `tenure serve`: what one Envoy cannot know or hold.

mod access;
mod bounds;
mod client;
mod disk;
mod leases;
mod message;
mod metrics;
mod redis;
mod server;
mod settings;
mod status;
mod summaries;
mod system;
pub mod wsmd5;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use axum::Router;
use axum::routing::get;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::disk::transfer::{self, Transfers};
use self::leases::Leases;
use self::metrics::scrape;
pub use self::redis::Address as RedisAddress;
pub use self::settings::{Settings, Token};
pub use self::system::random;
use self::wsmd5::Wsmd5;

/// A sidecar that holds its address and is ready to run.
pub struct Sidecar {
    listener: TcpListener,
    routes: Router,
    max_connections: u32,
    shutdown: CancellationToken,
}

/// Binds an address, if these settings make it safe to.
pub async fn listen(address: SocketAddr, settings: &Settings) -> anyhow::Result<TcpListener> {
    if settings.token.is_none() && !address.ip().to_canonical().is_loopback() {
        bail!(
            "refusing to listen on {address} without a token: \
             set TENURE_TOKEN or `token` in the settings file, or use a loopback address"
        );
    }
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))
}

impl Sidecar {
    /// Sets up every service. Cancelling `shutdown` ends [`Sidecar::run`].
    pub fn new(
        listener: TcpListener,
        settings: Settings,
        shutdown: CancellationToken,
    ) -> anyhow::Result<Self> {
        let mut metrics = Registry::with_prefix("tenure_sidecar");
        let leases = Leases::start(&settings, &mut metrics, &shutdown)?;
        let wsmd5 = Wsmd5::start(&settings, &mut metrics)?;
        let transfers = Transfers::new(wsmd5.clone(), settings.field_key());
        let services = Router::new()
            .route("/", get(status::page).with_state(leases.clone()))
            .merge(leases.routes())
            .merge(wsmd5.routes())
            .merge(summaries::routes(&settings));

        let routes = access::restrict(
            services,
            wsmd5::call_routes(&wsmd5),
            settings.token,
            &mut metrics,
        )
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(leases::readiness).with_state(leases))
        .route("/metrics", get(scrape).with_state(Arc::new(metrics)))
        .layer(axum::middleware::from_fn_with_state(
            transfers,
            transfer::intercept,
        ));
        Ok(Self {
            listener,
            routes,
            max_connections: settings
                .max_connections
                .map_or(server::MAX_CONNECTIONS, NonZeroU32::get),
            shutdown,
        })
    }

    /// The address in use, which tells the port when 0 was asked for.
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until shut down, then lets the requests under way finish.
    pub async fn run(self) {
        server::serve(
            self.listener,
            self.routes,
            self.max_connections,
            self.shutdown,
        )
        .await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn on_loopback(settings: &str, shutdown: &CancellationToken) -> Sidecar {
        let settings = Settings::parse(settings.as_bytes()).unwrap();
        let listener = listen(([127, 0, 0, 1], 0).into(), &settings).await.unwrap();
        Sidecar::new(listener, settings, shutdown.clone()).unwrap()
    }

    /// Runs a sidecar until the guard is dropped, and gives its base URL.
    async fn start(settings: &str) -> (String, tokio_util::sync::DropGuard) {
        let shutdown = CancellationToken::new();
        let sidecar = on_loopback(settings, &shutdown).await;
        let url = format!("http://{}", sidecar.address().unwrap());
        tokio::spawn(sidecar.run());
        (url, shutdown.drop_guard())
    }

    fn client() -> reqwest::Client {
        super::client::build().unwrap()
    }

    #[tokio::test]
    async fn an_address_beyond_loopback_needs_a_token() {
        let address = ([0, 0, 0, 0], 0).into();
        let refused = listen(address, &Settings::default()).await;
        assert!(
            refused
                .err()
                .unwrap()
                .to_string()
                .contains("without a token")
        );
    }

    #[tokio::test]
    async fn health_and_metrics_need_no_token_and_all_else_does() {
        let (url, _running) = start("token: sesame").await;
        let get = async |path: &str, token: &str| {
            let request = client().get(format!("{url}{path}")).bearer_auth(token);
            request.send().await.unwrap()
        };
        assert_eq!(get("/healthz", "wrong").await.status(), 200);
        assert_eq!(get("/absent", "wrong").await.status(), 401);
        assert_eq!(get("/absent", "sesame").await.status(), 404);
        let metrics = get("/metrics", "wrong").await.text().await.unwrap();
        assert!(
            metrics.contains("tenure_sidecar_requests_refused_total 1\n"),
            "{metrics}"
        );
    }

    #[tokio::test]
    async fn without_a_token_a_web_page_cannot_post() {
        let (url, _running) = start("").await;
        let request = client().post(format!("{url}/absent"));
        let response = request.header("origin", "https://example.com").send().await;
        assert_eq!(response.unwrap().status(), 403);
    }

    #[tokio::test]
    async fn shutdown_closes_idle_connections_and_returns() {
        let shutdown = CancellationToken::new();
        let sidecar = on_loopback("", &shutdown).await;
        let url = format!("http://{}/healthz", sidecar.address().unwrap());
        let running = tokio::spawn(sidecar.run());
        let keeps_alive = client();
        keeps_alive
            .get(&url)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        shutdown.cancel();
        running.await.unwrap();
        assert!(keeps_alive.get(&url).send().await.is_err());
    }
}
