//! PURGE requests, and carrying out a purge from wherever it came.

use super::instance::Cache;
use super::key::{self, MAX_KEY_BYTES};
use super::recent;
use crate::config::Settings;
use crate::consistency::{BROADCAST_PATH, Report};
use crate::http::rules::possible_rules;
use crate::http::tags::MAX_TAGS;
use crate::http::{Headers, Purge, Scope, Url};
use crate::proxy::{CallId, Host, Reply, link};
use crate::store::{Contention, Doubt};

/// The rules that have spread some URL's objects over this store's pages: the first two fingerprints.
const SPREADERS: &str = "spreaders";

/// A status and a line of text.
pub type Answer = (u16, &'static str);

const PURGED: Answer = (200, "purged");
const UNCONFIRMED: Answer = (
    503,
    "purged on this node, but not every other has confirmed; try again",
);

pub enum Purging {
    Answered(Answer),
    /// The answer waits for the other nodes of the tier.
    Broadcast(CallId),
}

pub fn on_request<H: Host>(cache: &mut Cache<H>, request: &Headers) -> Purging {
    match try_purge(cache, request) {
        Err(refusal) => Purging::Answered(refusal),
        Ok(_) if cache.settings.tier.is_none() => Purging::Answered(PURGED),
        Ok(purges) => {
            broadcast(cache, &purges).map_or(Purging::Answered(UNCONFIRMED), Purging::Broadcast)
        }
    }
}

/// Takes the sidecar's answer to [`Purging::Broadcast`].
pub fn on_broadcast(reply: Option<Reply>) -> Answer {
    match link::read::<Report>(reply) {
        Some(report) if report.lapsed == 0 => PURGED,
        _ => UNCONFIRMED,
    }
}

/// Has the sidecar carry purges to every node.
pub fn broadcast<H: Host>(cache: &Cache<H>, purges: &[Purge]) -> Option<CallId> {
    let Cache { host, settings, .. } = cache;
    let timeout = settings.leases.write_timeout.0;
    link::post(host, settings, BROADCAST_PATH, &purges, timeout)
}

fn try_purge<H: Host>(cache: &mut Cache<H>, request: &Headers) -> Result<Vec<Purge>, Answer> {
    let Some(token) = &cache.settings.purge_token else {
        return Err((403, "purging is off, since no purge_token is set"));
    };
    // A filter that verifies JWTs refuses any other bearer token, so there is a second place for it.
    let field = |name| request.get(name).unwrap_or_default();
    if !token.authorizes(field("authorization")) && !token.is(field("purge-token")) {
        return Err((
            401,
            "a purge needs the purge_token, in Authorization: Bearer or in Purge-Token",
        ));
    }
    let purges = requested(request).map_err(|problem| (400, problem))?;
    for purge in &purges {
        carry_out(cache, purge).map_err(|_| (503, "the store was too busy; try again"))?;
    }
    Ok(purges)
}

/// When this returns, no worker serves what it covers, and no fetch under way stores it.
pub fn carry_out<H: Host>(cache: &mut Cache<H>, purge: &Purge) -> Result<(), Contention> {
    let now = cache.host.now();
    let Scope::Url(url) = &purge.scope else {
        remember(cache, &purge.scope)?;
        return cache.store.ban(purge, now);
    };
    for (url, is_spread) in stored_under(cache, url) {
        let scope = Scope::Url(url.clone());
        remember(cache, &scope)?;
        if is_spread {
            cache.store.ban(&Purge { scope, ..*purge }, now)?;
        } else {
            cache.store.invalidate(&url, purge.soft, now)?;
        }
    }
    Ok(())
}

/// Has every variant of a URL validated before its next use.
pub fn doubt_url<H: Host>(cache: &mut Cache<H>, url: &Url) -> Result<(), Contention> {
    for (url, is_spread) in stored_under(cache, url) {
        if is_spread {
            cache.store.doubt(Doubt::Within(&Scope::Url(url)))?;
        } else {
            cache.store.doubt_url(&url)?;
        }
    }
    Ok(())
}

/// Has all that a scope covers validated before its next use.
pub fn doubt_within<H: Host>(cache: &mut Cache<H>, scope: &Scope) -> Result<(), Contention> {
    remember(cache, scope)?;
    cache.store.doubt(Doubt::Within(scope))
}

/// Remembers a purge for what is kept outside this store.
pub fn remember<H: Host>(cache: &Cache<H>, scope: &Scope) -> Result<(), Contention> {
    let mirrors = &cache.settings.mirrors;
    let concerns_mirrors = match scope {
        Scope::Url(url) => mirrors.place(url).is_some(),
        _ => !mirrors.is_empty(),
    };
    if concerns_mirrors || cache.settings.tier.is_some() {
        recent::note(&cache.host, scope, cache.host.monotonic())?;
    }
    Ok(())
}

/// The URLs in the keys that `url` may have, each with whether its objects may be on any page.
/// One that is too long for a key has no objects, and is left out.
pub fn stored_under<H: Host>(cache: &Cache<H>, url: &Url) -> Vec<(Url, bool)> {
    let spreaders: Vec<u32> = cache.host.record(SPREADERS).unwrap_or_default();
    let others_spread = spreaders
        .iter()
        .any(|&other| other != keys_fingerprint(&cache.settings));
    let rules = possible_rules(&cache.settings.rules, url);
    let is_spread = others_spread || rules.iter().any(|rule| key::spreads(rule));
    let mut urls: Vec<_> = rules
        .iter()
        .map(|rule| key::keyed_url(url.clone(), &rule.key.query))
        .collect();
    // Another filter of this store may not shorten it.
    urls.push(url.clone());
    urls.sort_unstable();
    urls.dedup();
    urls.retain(|url| url.host.len() + url.target.len() <= MAX_KEY_BYTES);
    urls.into_iter().map(|url| (url, is_spread)).collect()
}

/// Lets filters with other rules, now or later, know that purging a URL may take a ban.
pub fn declare_keys(host: &impl Host, settings: &Settings) {
    if !settings.rules.iter().any(key::spreads) {
        return;
    }
    let own = keys_fingerprint(settings);
    let declare = |spreaders: &mut Vec<u32>| {
        if spreaders.len() < 2 && !spreaders.contains(&own) {
            spreaders.push(own);
        }
    };
    if let Err(error) = host.update_record(SPREADERS, Vec::new, declare) {
        log::warn!("other filters of this store may miss its keys when they purge: {error}");
    }
}

fn keys_fingerprint(settings: &Settings) -> u32 {
    let rules = settings.rules.iter();
    key::fingerprint(Vec::from_iter(
        rules.map(|rule| (&rule.matching, key::spreads(rule))),
    ))
}

fn requested(request: &Headers) -> Result<Vec<Purge>, &'static str> {
    let option = |name| request.joined(name).map(|value| value.to_ascii_lowercase());
    let url = Url::of(request).map_err(|_| "the host and path must be UTF-8")?;
    let soft = match option("purge-mode").as_deref() {
        None | Some(b"hard") => false,
        Some(b"soft") => true,
        Some(_) => return Err("Purge-Mode must be hard or soft"),
    };
    let tags = request
        .lines("purge-tag")
        .map(|tag| String::from_utf8_lossy(tag).into_owned());
    let tags: Vec<_> = tags.map(|tag| Scope::Tag { tag, host: None }).collect();
    let scopes = match (option("purge-scope").as_deref(), tags.len()) {
        (None | Some(b"tag"), 1..=MAX_TAGS) => tags,
        (Some(b"tag"), _) | (None, 1..) => {
            return Err("a purge by tag needs 1 to 128 Purge-Tag lines");
        }
        (Some(_), 1..) => return Err("Purge-Tag cannot be combined with another Purge-Scope"),
        (None | Some(b"url"), _) => vec![Scope::Url(url)],
        (Some(b"prefix"), _) => vec![Scope::Prefix(url)],
        (Some(b"host"), _) => vec![Scope::Host(url.host)],
        (Some(b"all"), _) => vec![Scope::All],
        (Some(_), _) => return Err("Purge-Scope must be url, prefix, host, tag or all"),
    };
    if scopes.iter().any(|scope| scope.text_len() > MAX_KEY_BYTES) {
        return Err("a URL or tag may have at most 8 KiB");
    }
    Ok(scopes
        .into_iter()
        .map(|scope| Purge { scope, soft })
        .collect())
}
