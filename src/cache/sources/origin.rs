//! The last source: the client's own request goes on by its route.

use super::source::{Progress, Source};
use crate::cache::fetch::{Asking, Fetch, claim_until};
use crate::cache::instance::Cache;
use crate::cache::notes::is_recoded;
use crate::cache::refresh::WHOLE_WANTED;
use crate::cache::response;
use crate::cache::routes::Fact;
use crate::consistency;
use crate::http::conditional::{self, CLIENT_CONDITIONS};
use crate::http::{Headers, range};
use crate::proxy::{Evidence, Host, Shortcut, Side, edits};
use crate::store::Turn;
use crate::tier;

#[derive(Default)]
pub struct Origin;

impl<H: Host> Source<H> for Origin {
    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        fetch.is_routed = true;
        let is_steered = fetch.request.is_from_peer();
        if is_steered {
            let origin = tier::ORIGIN.as_bytes();
            cache.host.steer(tier::TO_FIELD, Some(origin));
        }
        prepare(cache, fetch, is_steered);
        Progress::Forwarded(Box::new(|cache, fetch, has_body| {
            let head = cache.host.headers(Side::Response);
            response::handle(cache, fetch, head, has_body)
        }))
    }
}

/// Makes the client's request ask for what the cache needs. One that `is_steered` leaves its route anyway.
pub fn prepare<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, is_steered: bool) {
    fetch.count(cache);
    if cache.settings.consistency.uses_leases()
        && (is_steered || !would_be_rerouted(cache, fetch))
        && let Some(field) = fetch.ask_for_lease(cache)
    {
        let host = &cache.host;
        host.set_header(Side::Request, consistency::FIELD, field.as_bytes());
        fetch.is_edited = true;
    }
    let asking = choose_asking(cache, fetch);
    let changes = changes_for(asking, fetch);
    let is_free = changes.is_empty() || is_steered || fetch.is_edited;
    if !is_free && !may_edit(cache, fetch) {
        return;
    }
    if asking == Asking::Whole && !claim_whole(cache, fetch) {
        return;
    }
    for (name, value) in &changes {
        match value {
            Some(value) => cache.host.set_header(Side::Request, name, value),
            None => cache.host.remove_header(Side::Request, name),
        }
    }
    fetch.is_edited |= !changes.is_empty();
    fetch.asking = asking;
}

fn would_be_rerouted<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let route = &fetch.request.route;
    let edit = Shortcut::EditRequest { names_user: true };
    cache.routes.holds(route, Fact::Reroutes)
        || cache.host.evidence(route, edit) == Evidence::Against
}

pub fn may_edit<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let request = &fetch.request;
    !cache.routes.holds(&request.route, Fact::Reroutes)
        && edits::is_safe(
            &cache.host,
            &request.route,
            request.names_user(&cache.settings),
        )
}

/// Whether the host could make the stored response of a 304, if there is one to be confirmed.
pub fn evidence_for_304<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> Option<Evidence> {
    let object = &fetch.validated()?.object;
    let head = &object.head;
    if !fetch.needs_body(&head.headers, object.body.len(), fetch.requested) {
        return Some(Evidence::For);
    }
    let replace = fetch.replacement(head);
    Some(match cache.host.evidence(&fetch.request.route, replace) {
        // The first release replaced every 304, so what it stored comes from a chain that bore that.
        Evidence::Lacking if head.notes.provenance.is_none() => Evidence::For,
        evidence => evidence,
    })
}

fn choose_asking<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> Asking {
    let request = &fetch.request;
    let has_range = request.headers.contains("range");
    let heeds_if_range = !cache.routes.holds(&request.route, Fact::IgnoresIfRange);
    match evidence_for_304(cache, fetch) {
        Some(Evidence::For) => return Asking::IfChanged,
        Some(_) if !has_range && heeds_if_range && if_range(fetch).is_some() => {
            return Asking::FirstByte;
        }
        _ => {}
    }
    if request.is_head() || request.directives.no_store {
        return Asking::AsClient;
    }
    if !matches!(fetch.turn, Turn::Pass { .. }) {
        return Asking::Unconditionally;
    }
    let wanted = request.class_of_whole() | WHOLE_WANTED;
    let wants_whole = has_range
        && H::REPLACES_CHUNKS
        && request.headers.list("range").count() == 1
        && cache.store.passes(&fetch.ticket, wanted, fetch.requested);
    if wants_whole {
        Asking::Whole
    } else {
        Asking::AsClient
    }
}

/// The validator by which a range can confirm the stored response.
fn if_range(fetch: &Fetch) -> Option<&[u8]> {
    let head = &fetch.validated()?.object.head;
    if !range::is_offered(&head.headers) || is_recoded(head) {
        return None;
    }
    let validator = conditional::strong_validator(&head.headers, fetch.requested)?;
    let mut allowed = fetch.conditions().map(|(_, value)| value);
    allowed.find(|&value| value == validator)
}

/// Only one request at a time fetches more than it was asked for.
fn claim_whole<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch) -> bool {
    let now = fetch.requested;
    let class = fetch.request.class_of_whole();
    let until = claim_until(cache, now);
    let queue = cache.inbox.queue();
    let turn = cache
        .store
        .take_turn(&fetch.ticket, class, queue, now, until);
    if turn.claim().is_some() {
        fetch.turn = turn;
    }
    turn.claim().is_some()
}

/// The request's fields that are to be set, or removed.
fn changes_for(asking: Asking, fetch: &Fetch) -> Vec<(&'static str, Option<Vec<u8>>)> {
    let mut wanted = Headers::new();
    let ranges: &[&str] = match asking {
        Asking::AsClient => return Vec::new(),
        Asking::Unconditionally => &[],
        Asking::IfChanged => {
            wanted.extend(fetch.conditions());
            &[]
        }
        Asking::FirstByte => {
            wanted.push("range", "bytes=0-0");
            wanted.extend(if_range(fetch).map(|validator| ("if-range", validator)));
            &["range", "if-range"]
        }
        Asking::Whole => &["range", "if-range"],
    };
    let names = CLIENT_CONDITIONS.iter().chain(ranges);
    names
        .filter(|name| !wanted.lines(name).eq(fetch.request.headers.lines(name)))
        .map(|&name| (name, wanted.get(name).map(<[u8]>::to_vec)))
        .collect()
}
