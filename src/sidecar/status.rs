//! The status page.

use std::fmt::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use axum::response::{Html, IntoResponse};
use chrono::{DateTime, Utc};
use indicatif::HumanBytes;
use quick_xml::escape::escape;

use super::leases::{Leases, PastPurge};

use crate::consistency::{CacheCensus, Counters};

const MAX_CACHES_SHOWN: usize = 500;
const STYLE: &str = include_str!("status.css");

pub async fn page(State(leases): State<Arc<Leases>>) -> impl IntoResponse {
    let (census, mut caches) = leases.census();
    caches.sort_by(|a, b| (a.connected, &a.name, a.id).cmp(&(b.connected, &b.name, b.id)));
    let mut total = Counters::default();
    caches.iter().for_each(|cache| total.add(&cache.counters));
    let connected = caches.iter().filter(|cache| cache.connected).count();
    let figures = [
        (
            "Caches connected",
            format!("{connected} of {}", caches.len()),
        ),
        ("Hit ratio", share(total.hits, total.reads)),
        ("Leases", census.leases.to_string()),
        ("Bytes saved", HumanBytes(total.bytes_saved).to_string()),
    ];
    let figures: String = figures
        .iter()
        .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"))
        .collect();
    let cache_table = table(
        &[
            "Cache",
            "Id",
            "State",
            "Reads",
            "Hit ratio",
            "Hits on a lease",
            "Leases",
            "Bytes saved",
        ],
        caches.iter().take(MAX_CACHES_SHOWN).map(cache_row),
        "No cache has connected. One does when its settings have <code>sidecar</code>.",
    );
    let purge_table = table(
        &[
            "Time (UTC)",
            "Covers",
            "Mode",
            "Confirmed",
            "Did not answer",
        ],
        leases.recent_purges().iter().map(purge_row),
        "None since the sidecar started.",
    );
    let version = env!("CARGO_PKG_VERSION");
    let page = format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <meta http-equiv=\"refresh\" content=\"5\"><title>Tenure</title><style>{STYLE}</style>\
         <h1>Tenure <small>{version}</small></h1><dl>{figures}</dl>\
         <h2>Caches</h2>{cache_table}<h2>Recent purges</h2>{purge_table}\
         <p>Figures are each cache's totals since its Envoy started. <a href=\"metrics\">Metrics</a></p></html>"
    );
    let policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
    (
        [
            (CONTENT_SECURITY_POLICY, policy),
            (CACHE_CONTROL, "no-store"),
        ],
        Html(page),
    )
}

fn share(part: u64, whole: u64) -> String {
    match whole {
        0 => "–".to_owned(),
        _ => format!("{:.1}%", 100.0 * part as f64 / whole as f64),
    }
}

fn cache_row(cache: &CacheCensus) -> Vec<String> {
    let Counters {
        reads,
        hits,
        leased_hits,
        bytes_saved,
    } = cache.counters;
    vec![
        cache.name.clone(),
        cache.id.to_string(),
        if cache.connected {
            "connected"
        } else {
            "silent"
        }
        .to_owned(),
        reads.to_string(),
        share(hits, reads),
        share(leased_hits, hits),
        cache.leases.to_string(),
        HumanBytes(bytes_saved).to_string(),
    ]
}

fn purge_row(past: &PastPurge) -> Vec<String> {
    vec![
        DateTime::<Utc>::from(past.time)
            .format("%Y-%m-%d %H:%M:%S")
            .to_string(),
        past.purge.scope.to_string(),
        if past.purge.soft { "soft" } else { "hard" }.to_owned(),
        past.report.confirmed.to_string(),
        past.report.lapsed.to_string(),
    ]
}

/// Cells are text; `header` and `when_empty` are markup.
fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>, when_empty: &str) -> String {
    let mut body = String::new();
    for row in rows {
        let cells: String = row
            .iter()
            .map(|cell| format!("<td>{}</td>", escape(cell)))
            .collect();
        let _ = write!(body, "<tr>{cells}</tr>");
    }
    if body.is_empty() {
        return format!("<p>{when_empty}</p>");
    }
    let header: String = header
        .iter()
        .map(|name| format!("<th scope=\"col\">{name}</th>"))
        .collect();
    format!(
        "<div class=\"scroll\"><table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table></div>"
    )
}
