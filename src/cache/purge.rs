//! PURGE requests, and carrying out a purge from wherever it came.

use super::key::{self, MAX_KEY_BYTES};
use super::rules::possible_rules;
use super::{Call, Flow, Host, Metric, Reply, StreamId, Worker, link, recent};
use crate::consistency::Report;
use crate::http::status::CacheStatus;
use crate::http::tags::MAX_TAGS;
use crate::http::{Headers, Purge, Scope, Url};
use crate::store::{Contention, Doubt};

/// The rules that have spread some URL's objects over this store's pages: the first two fingerprints.
const SPREADERS: &str = "spreaders";

type Answer = (u16, &'static str);

const PURGED: Answer = (200, "purged");
const UNCONFIRMED: Answer = (
    503,
    "purged on this node, but not every other has confirmed; try again",
);

impl<H: Host> Worker<H> {
    pub(super) fn on_purge(&mut self, id: StreamId, request: &Headers) -> Flow {
        match self.try_purge(request) {
            Err(refusal) => self.answer_purge(id, refusal),
            Ok(_) if self.peering.is_none() => self.answer_purge(id, PURGED),
            Ok(purges) if self.broadcast(&purges, Some(Call::Purge(id))) => Flow::Stop,
            Ok(_) => self.answer_purge(id, UNCONFIRMED),
        }
    }

    pub(super) fn on_purge_broadcast(&mut self, id: StreamId, reply: Option<Reply>) {
        let is_confirmed = link::read::<Report>(reply).is_some_and(|report| report.lapsed == 0);
        if self.host.focus(id) {
            self.answer_purge(id, if is_confirmed { PURGED } else { UNCONFIRMED });
        }
    }

    fn answer_purge(&mut self, id: StreamId, (code, text): Answer) -> Flow {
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

    fn try_purge(&mut self, request: &Headers) -> Result<Vec<Purge>, Answer> {
        let token = self
            .settings
            .purge_token
            .as_ref()
            .ok_or((403, "purging is off, since no purge_token is set"))?;
        if !token.authorizes(request.get("authorization").unwrap_or_default()) {
            return Err((
                401,
                "a purge needs Authorization: Bearer with the purge_token",
            ));
        }
        let purges = requested(request).map_err(|problem| (400, problem))?;
        purges
            .iter()
            .try_for_each(|purge| self.purge(purge))
            .map_err(|_| (503, "the store was too busy; try again"))?;
        Ok(purges)
    }

    /// When this returns, no worker serves what it covers, and no fetch under way stores it.
    pub(super) fn purge(&mut self, purge: &Purge) -> Result<(), Contention> {
        let now = self.host.now();
        let Scope::Url(url) = &purge.scope else {
            self.note_purge(&purge.scope)?;
            return self.store.ban(purge, now);
        };
        for (url, is_spread) in self.stored_under(url) {
            let scope = Scope::Url(url.clone());
            self.note_purge(&scope)?;
            if is_spread {
                self.store.ban(&Purge { scope, ..*purge }, now)?;
            } else {
                self.store.invalidate(&url, purge.soft, now)?;
            }
        }
        Ok(())
    }

    /// Has every variant of a URL validated before its next use.
    pub(super) fn doubt_url(&mut self, url: &Url) -> Result<(), Contention> {
        for (url, is_spread) in self.stored_under(url) {
            if is_spread {
                self.store.doubt(Doubt::Within(&Scope::Url(url)))?;
            } else {
                self.store.doubt_url(&url)?;
            }
        }
        Ok(())
    }

    /// Remembers a purge for what is kept outside this store.
    pub(super) fn note_purge(&self, scope: &Scope) -> Result<(), Contention> {
        let mirrors = &self.settings.mirrors;
        let concerns_mirrors = match scope {
            Scope::Url(url) => mirrors.place(url).is_some(),
            _ => !mirrors.is_empty(),
        };
        if concerns_mirrors || self.peering.is_some() {
            recent::note(&self.host, scope, self.host.monotonic())?;
        }
        Ok(())
    }

    /// The URLs in the keys that `url` may have, each with whether its objects may be on any page.
    /// One that is too long for a key has no objects, and is left out.
    pub(super) fn stored_under(&self, url: &Url) -> Vec<(Url, bool)> {
        let spreaders: Vec<u32> = self.host.record(SPREADERS).unwrap_or_default();
        let others_spread = spreaders
            .iter()
            .any(|&other| other != self.keys_fingerprint());
        let rules = possible_rules(&self.settings.rules, url);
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
    pub(super) fn declare_keys(&self) {
        if !self.settings.rules.iter().any(key::spreads) {
            return;
        }
        let own = self.keys_fingerprint();
        let declare = |spreaders: &mut Vec<u32>| {
            if spreaders.len() < 2 && !spreaders.contains(&own) {
                spreaders.push(own);
            }
        };
        if let Err(error) = self.host.update_record(SPREADERS, Vec::new, declare) {
            log::warn!("other filters of this store may miss its keys when they purge: {error}");
        }
    }

    fn keys_fingerprint(&self) -> u32 {
        let rules = self.settings.rules.iter();
        key::fingerprint(Vec::from_iter(
            rules.map(|rule| (&rule.matching, key::spreads(rule))),
        ))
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
