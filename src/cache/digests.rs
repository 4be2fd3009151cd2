//! The digest map: which stored body each name of a mirror's file stands for. Also whether the
//! sidecar, which knows more names and has the disk, is worth asking.

use std::rc::Rc;

use super::fetch::Fetch;
use super::instance::Cache;
use super::key;
use super::notes::{Head, Notes};
use super::request::Request;
use crate::config::Settings;
use crate::dedup::map::{Names, Row};
use crate::dedup::wire::{DOWNLOAD_PATH, Download, Qualified, Variant};
use crate::dedup::{Identity, Name};
use crate::http::{Headers, Url};
use crate::proxy::metrics::Metric;
use crate::proxy::{Host, link};
use crate::store::{Fetched, Key};
use crate::time::{Millis, SECOND};

const RESTING: &str = "resting";
/// How long all workers do without the sidecar after it has failed to answer.
const REST: Millis = 10 * SECOND;

pub fn sidecar_rests(host: &impl Host) -> bool {
    let until = host.record::<Millis>(RESTING);
    until.is_some_and(|until| host.monotonic() < until)
}

pub fn rest_sidecar<H: Host>(cache: &mut Cache<H>) {
    cache.metrics.count(Metric::SidecarFailures);
    let until = cache.host.monotonic() + REST;
    let rest = |resting: &mut Millis| *resting = until;
    let _another_worker_has = cache.host.update_record(RESTING, || until, rest);
}

pub fn variant_of(settings: &Settings, request: &Request) -> Variant {
    let key = &request.key;
    let rule = request.rule(settings);
    let matching = if rule.matching.reads_fields() {
        key::fingerprint(&rule.matching)
    } else {
        0
    };
    let is_set_apart =
        !key.extras.is_empty() || key::has_extras(rule) || rule.matching.reads_fields();
    Variant {
        audience: is_set_apart.then(|| Name::of(&[&key.extras, &matching.to_le_bytes()])),
        route: Some(Name::of(&[&key.partition])),
    }
}

pub fn names_for(settings: &Settings, request: &Request) -> Option<Names> {
    let place = settings.mirrors.place(&request.key.url)?;
    Some(Names::from(place).for_audience(variant_of(settings, request).audience))
}

/// A row is stored as a tiny object, under a URL that no request can have.
fn row_key(name: Name) -> Key {
    Key {
        url: Url {
            host: "/digest".into(),
            target: String::new(),
        },
        extras: name.0.to_vec(),
        partition: Vec::new(),
    }
}

pub fn row<H: Host>(cache: &mut Cache<H>, name: Name) -> Option<Row> {
    let found = cache.store.lookup(&row_key(name), &Headers::new()).0?;
    cache.store.note_hit(&found, cache.host.now());
    postcard::from_bytes(&found.object.body).ok()
}

fn put_row<H: Host>(cache: &mut Cache<H>, name: Name, row: Row, now: Millis) {
    let Ok(body) = postcard::to_allocvec(&row) else {
        return;
    };
    let key = row_key(name);
    let fetched = Fetched {
        ticket: cache.store.ticket(&key),
        head: Head {
            key,
            selector: Default::default(),
            tags: Vec::new(),
            freshness: Default::default(),
            headers: Headers::new(),
            digest: None,
            notes: Notes::default(),
        },
        body: Rc::new(body),
        requested: now,
        max_variants: 1,
    };
    let _only_costs_a_download = cache.store.put(fetched, None, now);
}

/// Enters a body that has just been stored from a mirror, here and at the sidecar.
pub fn enter<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    identity: Identity,
    version: Option<Name>,
) {
    let now = cache.host.now();
    let names = names_for(&cache.settings, &fetch.request).map(|names| names.of(identity));
    for name in names.into_iter().flatten() {
        let old = row(cache, name);
        let new = Row::after(old, identity.sha256);
        if old != Some(new) {
            put_row(cache, name, new, now);
        }
    }
    let Cache { host, settings, .. } = cache;
    if sidecar_rests(host) {
        return;
    }
    let download = Qualified {
        message: Download {
            url: fetch.request.key.url.clone(),
            version,
            identity,
            age_ms: now.saturating_sub(fetch.requested),
        },
        variant: variant_of(settings, &fetch.request),
        forgotten_ms: None,
    };
    let timeout = settings.dedup.timeout.0;
    link::post(host, settings, DOWNLOAD_PATH, &download, timeout);
}
