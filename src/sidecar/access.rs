//! Who may call the sidecar.

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use super::Token;
use super::bounds::{Room, in_memory, in_time};
use super::metrics::registered;

#[derive(Clone)]
struct Gate {
    token: Option<Token>,
    refused: Counter,
}

/// Whether a request to an open route would have been let into the others.
#[derive(Clone, Copy)]
pub(super) struct Trusted(pub bool);

/// Puts `routes`, and every path that has no route, behind the token and the bounds. The `open`
/// routes are told whether their caller has the token.
pub(super) fn restrict(
    routes: Router,
    open: Router,
    token: Option<Token>,
    metrics: &mut Registry,
) -> Router {
    let refused = registered(
        metrics,
        "requests_refused",
        "Requests refused for a missing or wrong token",
        Counter::default(),
    );
    let gate = Gate { token, refused };
    routes
        .fallback(async || (StatusCode::NOT_FOUND, "no such route\n"))
        .layer(middleware::from_fn_with_state(Room::new(), in_memory))
        .layer(middleware::from_fn_with_state(gate.clone(), admit))
        .merge(open.layer(middleware::from_fn_with_state(gate, vouch)))
}

async fn vouch(State(gate): State<Gate>, mut request: Request, next: Next) -> Response {
    let is_trusted = refusal(gate.token.as_ref(), &request).is_none();
    request.extensions_mut().insert(Trusted(is_trusted));
    in_time(request, next).await
}

async fn admit(State(gate): State<Gate>, request: Request, next: Next) -> Response {
    if let Some(refusal) = refusal(gate.token.as_ref(), &request) {
        gate.refused.inc();
        tracing::debug!(path = request.uri().path(), "request refused");
        return refusal;
    }
    in_time(request, next).await
}

fn refusal(token: Option<&Token>, request: &Request) -> Option<Response> {
    let Some(token) = token else {
        // Loopback is within reach of any page in a local browser, which names itself in Origin.
        let reason = "requests from web pages need the sidecar to have a token\n";
        let from_page = request.headers().contains_key(ORIGIN);
        return from_page.then(|| (StatusCode::FORBIDDEN, reason).into_response());
    };
    let reason = "send the sidecar's token as `Authorization: Bearer TOKEN`\n";
    // A browser asks its user for a password, and has no way to send a bearer token.
    let is_page = request.method() == Method::GET && request.uri().path() == "/";
    let challenge = [(
        WWW_AUTHENTICATE,
        if is_page {
            "Basic realm=\"Tenure: the password is the token\""
        } else {
            "Bearer"
        },
    )];
    let admitted = offered(request, is_page).is_some_and(|offered| token.matches(&offered));
    (!admitted).then(|| (StatusCode::UNAUTHORIZED, challenge, reason).into_response())
}

/// Basic credentials count only where a browser that resends them by itself can do no harm, or for
/// XML-RPC, whose stock clients know no other kind.
fn offered(request: &Request, is_page: bool) -> Option<String> {
    let credentials = request.headers().get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, value) = credentials.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().to_owned());
    }
    let is_rpc = request.uri().path() == "/RPC2" && !request.headers().contains_key(ORIGIN);
    let pair = BASE64_STANDARD
        .decode(value.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic") && (is_page || is_rpc))?;
    Some(String::from_utf8(pair).ok()?.split_once(':')?.1.to_owned())
}
