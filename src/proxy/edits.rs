//! Whether a request's headers may be changed at no risk to its route.
//!
//! A proxy may choose the route again after an edit. If an earlier filter has set a header that routes
//! match on, the request would then take a route on which access was never judged.

use super::host::{Evidence, Host, Route, Shortcut};
use super::metadata;
use crate::config::Settings;
use crate::http::Headers;
use crate::http::credentials::is_credential;

/// Whether an authentication filter seems to have worked on a request. Those are the filters that
/// usually set such headers.
pub fn names_user(request: &Headers, is_authenticated: bool, listed: &[String]) -> bool {
    let is_set_by_filter = |name: &[u8]| name != b"authorization" && is_credential(name, listed);
    is_authenticated || request.iter().any(|(name, _)| is_set_by_filter(name))
}

/// For an edit that the request could do without.
pub fn is_safe(host: &impl Host, route: &Route, names_user: bool) -> bool {
    match host.evidence(route, Shortcut::EditRequest { names_user }) {
        Evidence::For => true,
        Evidence::Against => false,
        Evidence::Lacking => !names_user,
    }
}

/// The same for the current request, of which nothing has been read but its headers. A write is
/// never put at risk, since it would take effect on the wrong route.
pub fn is_safe_for(host: &impl Host, request: &Headers, settings: &Settings) -> bool {
    let is_authenticated = metadata::authentication(&host.metadata()).is_some();
    let names_user = names_user(request, is_authenticated, &settings.credential_headers);
    matches!(request.get(":method"), Some(b"GET" | b"HEAD"))
        && is_safe(host, &host.route(), names_user)
}
