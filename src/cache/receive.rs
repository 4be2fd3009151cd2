//! Sorting a request that has just arrived: a read, a write, a purge, or none of the cache's business.

use super::instance::Cache;
use super::request::{self, Context, Request, Sender};
use super::write::Write;
use super::{fill, hop, loopback};
use crate::consistency;
use crate::dedup::wire::DISK_FIELD;
use crate::http::status::Forward;
use crate::http::{Headers, Reason, tags};
use crate::proxy::{Evidence, Host, Shortcut, Side, edits};
use crate::tier;

/// Request fields that mean nothing when a client sends them.
const OWN_FIELDS: [&str; 6] = [
    consistency::FIELD,
    DISK_FIELD,
    loopback::FIELD,
    tier::TO_FIELD,
    tier::HASH_FIELD,
    tier::HOP_FIELD,
];

#[allow(
    clippy::large_enum_variant,
    reason = "it is taken apart at once, and most are reads"
)]
pub enum Received {
    Read(Request),
    Write(Write),
    Purge(Headers),
    Pass(Forward, Reason),
    /// With a status and a line of text.
    Refused((u16, Reason, &'static str)),
}

/// `context` is given if it has been read already.
pub fn receive<H: Host>(
    cache: &Cache<H>,
    mut headers: Headers,
    has_body: bool,
    context: Option<Context>,
) -> Received {
    let mut sender = Sender::Client;
    let mut mark = None;
    if OWN_FIELDS.iter().any(|name| headers.contains(name)) {
        mark = loopback::open(cache, &headers);
        if let Some(mark) = &mark {
            if !mark.restore(cache, &mut headers) {
                return Received::Refused(loopback::MISDIRECTED);
            }
            sender = Sender::Refresh;
        } else if let Some(peer) = hop::accept(&cache.host, &cache.settings, &mut headers) {
            sender = peer;
        }
        if !drop_own_fields(cache, &mut headers, sender) {
            let text = "only Tenure may send tenure-to or tenure-disk";
            return Received::Refused((400, Reason::OwnField, text));
        }
    }
    let received = sort(cache, headers, has_body, context, sender);
    match (mark, &received) {
        (None, _) => received,
        (Some(mark), Received::Read(request)) if mark.is_for(request) => received,
        (Some(_), _) => Received::Refused(loopback::MISDIRECTED),
    }
}

/// False if one of them has chosen the request's route. Without it the request would take a route on
/// which the earlier filters have not judged it.
fn drop_own_fields<H: Host>(cache: &Cache<H>, headers: &mut Headers, sender: Sender) -> bool {
    let Cache { host, settings, .. } = cache;
    let has_steered = (settings.tier.is_some() && headers.contains(tier::TO_FIELD))
        || (!settings.mirrors.is_empty() && headers.contains(DISK_FIELD));
    let is_from_peer = matches!(sender, Sender::Peer { .. });
    if has_steered
        && !is_from_peer
        && host.evidence(&host.route(), Shortcut::Reroute) != Evidence::For
    {
        return false;
    }
    let reroutes = has_steered || is_from_peer;
    let may_edit = reroutes || edits::is_safe_for(host, headers, settings);
    for name in OWN_FIELDS {
        if !headers.contains(name) {
            continue;
        }
        headers.remove(name);
        if reroutes {
            host.steer(name, None);
        } else if may_edit {
            host.remove_header(Side::Request, name);
        }
    }
    true
}

fn sort<H: Host>(
    cache: &Cache<H>,
    headers: Headers,
    has_body: bool,
    context: Option<Context>,
    sender: Sender,
) -> Received {
    let passes_by_method = Received::Pass(Forward::Method, Reason::Method);
    match headers.get(":method").unwrap_or_default() {
        b"GET" | b"HEAD" => {}
        b"PURGE" => return Received::Purge(headers),
        method if tags::is_safe(method) => return passes_by_method,
        _ => return Write::new(headers).map_or(passes_by_method, Received::Write),
    }
    if cache.is_halted {
        return Received::Pass(Forward::Bypass, Reason::FailedWorker);
    }
    if let Some(reason) = request::obstacle(&headers, has_body) {
        return Received::Pass(Forward::Bypass, reason);
    }
    let context = context.unwrap_or_else(|| Context::read(&cache.host));
    match Request::new(headers, context, &cache.settings) {
        Ok(mut request) => {
            request.sender = sender;
            fill::expect_late_user(cache, &mut request);
            Received::Read(request)
        }
        Err(reason) => Received::Pass(Forward::Bypass, reason),
    }
}
