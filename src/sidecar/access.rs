//! Who may call the sidecar, and how much one request may take.

use std::time::Duration;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, ORIGIN, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use super::Token;

/// The largest body that an extractor buffers, unless its route sets another limit.
const MAX_BODY: usize = 1 << 20;
/// The longest time from a request's head to its response's head.
const MAX_HANDLING: Duration = Duration::from_secs(300);

#[derive(Clone)]
struct Gate {
    token: Option<Token>,
    refused: Counter,
}

/// Puts `routes`, and every path that has no route, behind the token and the bounds.
pub(super) fn restrict(routes: Router, token: Option<Token>, metrics: &mut Registry) -> Router {
    let refused = Counter::default();
    let help = "Requests refused for a missing or wrong token";
    metrics.register("requests_refused", help, refused.clone());
    routes
        .fallback(async || (StatusCode::NOT_FOUND, "no such route\n"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::from_fn_with_state(
            Gate { token, refused },
            admit,
        ))
}

async fn admit(State(gate): State<Gate>, request: Request, next: Next) -> Response {
    if let Some(refusal) = refusal(gate.token.as_ref(), &request) {
        gate.refused.inc();
        tracing::debug!(path = request.uri().path(), "request refused");
        return refusal;
    }
    tokio::time::timeout(MAX_HANDLING, next.run(request))
        .await
        .unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response())
}

fn refusal(token: Option<&Token>, request: &Request) -> Option<Response> {
    let Some(token) = token else {
        // Loopback is within reach of any page in a local browser, which names itself in Origin.
        let reason = "requests from web pages need the sidecar to have a token\n";
        let from_page = request.headers().contains_key(ORIGIN);
        return from_page.then(|| (StatusCode::FORBIDDEN, reason).into_response());
    };
    let reason = "send the sidecar's token as `Authorization: Bearer TOKEN`\n";
    let challenge = [(WWW_AUTHENTICATE, "Bearer")];
    let admitted = bearer(request).is_some_and(|offered| token.matches(offered));
    (!admitted).then(|| (StatusCode::UNAUTHORIZED, challenge, reason).into_response())
}

fn bearer(request: &Request) -> Option<&str> {
    let credentials = request.headers().get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = credentials.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
