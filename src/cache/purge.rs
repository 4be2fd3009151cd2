//! PURGE requests, and carrying out a purge from wherever it came.

use super::key::{self, MAX_KEY_BYTES};
use super::request::rule_at;
use super::{Call, Flow, Host, Metric, Reply, StreamId, Worker, link, recent};
use crate::consistency::Report;
use crate::http::status::CacheStatus;
use crate::http::tags::MAX_TAGS;
use crate::http::{Headers, Purge, Scope};
use crate::store::Contention;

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
        let (mut purge, mut is_in_one_page) = (purge.clone(), false);
        if let Scope::Url(url) = &mut purge.scope {
            let position =
                key::matching_rule(&self.settings.rules, b"GET", url).unwrap_or_default();
            let rule = &rule_at(&self.settings, position).key;
            (*url, is_in_one_page) = (
                key::keyed_url(url.clone(), &rule.query),
                !key::has_extras(rule),
            );
        }
        let mirrors = &self.settings.mirrors;
        let concerns_mirrors = match &purge.scope {
            Scope::Url(url) => mirrors.place(url).is_some(),
            _ => !mirrors.is_empty(),
        };
        if concerns_mirrors || self.peering.is_some() {
            recent::note(&self.host, &purge.scope, self.host.monotonic())?;
        }
        match &purge.scope {
            Scope::Url(url) if is_in_one_page => {
                self.store.invalidate(url, purge.soft, self.host.now())
            }
            _ => self.store.ban(&purge, self.host.now()),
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
