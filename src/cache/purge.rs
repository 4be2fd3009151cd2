//! PURGE requests, and carrying out a purge from wherever it came.

use super::key::{self, MAX_KEY_BYTES};
use super::request::rule_at;
use super::{Flow, Host, Metric, StreamId, Worker};
use crate::http::status::CacheStatus;
use crate::http::tags::MAX_TAGS;
use crate::http::{Headers, Purge, Scope};
use crate::store::Contention;

impl<H: Host> Worker<H> {
    pub(super) fn on_purge(&mut self, id: StreamId, request: &Headers) -> Flow {
        let (code, text) = self.try_purge(request);
        self.metrics.count(if code == 200 {
            Metric::Purges
        } else {
            Metric::PurgesRefused
        });
        let fields = if code == 401 {
            Headers::from([("www-authenticate", "Bearer")])
        } else {
            Headers::new()
        };
        self.answer(id, code, fields, text, CacheStatus::default())
    }

    fn try_purge(&mut self, request: &Headers) -> (u16, &'static str) {
        let Some(token) = &self.settings.purge_token else {
            return (403, "purging is off, since no purge_token is set");
        };
        if !token.authorizes(request.get("authorization").unwrap_or_default()) {
            return (
                401,
                "a purge needs Authorization: Bearer with the purge_token",
            );
        }
        match requested(request) {
            Err(problem) => (400, problem),
            Ok(purges) if purges.iter().all(|purge| self.purge(purge).is_ok()) => (200, "purged"),
            Ok(_) => (503, "the store was too busy; try again"),
        }
    }

    /// When this returns, no worker serves what it covers, and no fetch under way stores it.
    pub(super) fn purge(&mut self, purge: &Purge) -> Result<(), Contention> {
        let now = self.host.now();
        let Scope::Url(url) = &purge.scope else {
            return self.store.ban(purge, now);
        };
        let position = key::matching_rule(&self.settings.rules, b"GET", url).unwrap_or_default();
        let rule = &rule_at(&self.settings, position).key;
        let url = key::keyed_url(url.clone(), &rule.query);
        if key::has_extras(rule) {
            self.store.ban(
                &Purge {
                    scope: Scope::Url(url),
                    soft: purge.soft,
                },
                now,
            )
        } else {
            self.store.invalidate(&url, purge.soft, now)
        }
    }
}

fn requested(request: &Headers) -> Result<Vec<Purge>, &'static str> {
    let option = |name| request.joined(name).map(|value| value.to_ascii_lowercase());
    let url = key::url(request).map_err(|_| "the host and path must be UTF-8")?;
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
