//! The example site that `tenure up` caches when it is given no origin.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::header::CACHE_CONTROL;
use axum::routing::get;

use super::origin::Origin;

struct Page {
    path: &'static str,
    cache_control: &'static str,
    delay: Duration,
    lesson: &'static str,
}

const PAGES: [Page; 4] = [
    Page {
        path: "/",
        cache_control: "max-age=60",
        delay: Duration::ZERO,
        lesson: "a miss, then a hit for a minute",
    },
    Page {
        path: "/slow",
        cache_control: "max-age=60",
        delay: Duration::from_secs(1),
        lesson: "takes a second, once",
    },
    Page {
        path: "/news",
        cache_control: "max-age=5, stale-while-revalidate=60",
        delay: Duration::ZERO,
        lesson: "refreshed in the background after 5 seconds",
    },
    Page {
        path: "/account",
        cache_control: "private",
        delay: Duration::ZERO,
        lesson: "private, so never stored",
    },
];

/// Serves the site on a free loopback port for as long as the runtime lives.
pub async fn start() -> anyhow::Result<Origin> {
    let mut routes = Router::new();
    for page in &PAGES {
        let answers = Arc::new(AtomicU64::new(0));
        let answer = async move || {
            tokio::time::sleep(page.delay).await;
            let number = answers.fetch_add(1, Ordering::Relaxed) + 1;
            let text = format!(
                "This is the origin's answer number {number} for {}.\n",
                page.path
            );
            ([(CACHE_CONTROL, page.cache_control)], text)
        };
        routes = routes.route(page.path, get(answer));
    }
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?).parse();
    tokio::spawn(axum::serve(listener, routes).into_future());
    origin
}

pub fn things_to_try(cache: SocketAddr) -> String {
    let commands = PAGES.map(|page| {
        format!(
            "  curl -i http://{cache}{:<10} # {}\n",
            page.path, page.lesson
        )
    });
    format!(
        "\nThat origin is an example site. Run each of these twice, and watch Cache-Status:\n\n{}\n",
        commands.concat()
    )
}
