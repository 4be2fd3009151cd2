//! Applying what the authority says to the store.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::fetch::Fetch;
use super::fill::{self, Pending};
use super::instance::Cache;
use super::leases::{self, Asked};
use super::lookup::{self, Miss};
use super::request::Request;
use super::{purge, recent};
use crate::consistency::{Claim, Concern, Delivery, Holder, Id, Notice, Terms, Version};
use crate::http::status::Forward;
use crate::http::{Headers, Scope};
use crate::proxy::Host;
use crate::proxy::metrics::Metric;
use crate::store::{Contention, Doubt};

pub fn apply<H: Host>(
    cache: &mut Cache<H>,
    notice: &Notice,
    claim: &Claim,
    delivery: &Delivery,
) -> Result<(), Contention> {
    match notice {
        Notice::Revoke(name) => revoke_object(cache, name),
        Notice::Purge(purge) => purge::carry_out(cache, purge),
        Notice::Validate(concerns) => concerns
            .iter()
            .try_for_each(|concern| doubt(cache, concern)),
        Notice::Update(version) => {
            if let Some((mut fetch, pending)) = update_for(cache, version, claim, delivery)
                && fill::store(cache, &mut fetch, pending).is_ok()
            {
                cache.metrics.count(Metric::Updates);
                if let Some(leases) = &mut cache.leases {
                    let lease = claim.lease_on(version, delivery);
                    leases.reader.tally.count_lease(lease);
                }
            }
            Ok(())
        }
    }
}

/// `name` is the key's URL or the key's hash, as the lease was asked for.
fn revoke_object<H: Host>(cache: &mut Cache<H>, name: &str) -> Result<(), Contention> {
    let now = cache.host.now();
    if let Ok(Id(key_hash)) = name.to_owned().try_into() {
        return cache.store.expire(key_hash, now);
    }
    let url = Notice::url_of(name);
    cache.store.invalidate(&url, true, now)?;
    purge::remember(cache, &Scope::Url(url))
}

fn doubt<H: Host>(cache: &mut Cache<H>, concern: &Concern) -> Result<(), Contention> {
    let Cache { host, store, .. } = cache;
    match concern {
        Concern::Service(service) => {
            return leases::update_revocations(host, |applied| applied.revoke(*service));
        }
        Concern::Newcomer(service) => {
            return leases::update_revocations(host, |applied| applied.introduce(*service));
        }
        Concern::Host(name) => store.doubt(Doubt::Within(&Scope::Host(name.clone())))?,
        Concern::Tagged => store.doubt(Doubt::Tagged)?,
        Concern::All => store.doubt(Doubt::Within(&Scope::All))?,
    }
    recent::note_unknown(host, host.monotonic())
}

/// The sidecar fetched `version` with no header but Host, so it replaces only a response that was
/// fetched so too, and that the route left alone.
fn update_for<H: Host>(
    cache: &mut Cache<H>,
    version: &Version,
    claim: &Claim,
    delivery: &Delivery,
) -> Option<(Fetch, Pending)> {
    let request = Request::plain(Notice::url_of(&version.url), &version.key, &cache.settings)?;
    let (found, ticket) = cache.store.lookup(&request.key, &request.headers);
    let found = found?;
    let old = found.object.head.notes.provenance?;
    if !old.takes_updates || lookup::fetched_for(cache, &request, &found).is_none() {
        return None;
    }
    let asking = cache.leases.as_mut()?.revocations(&cache.host).asking();
    // A later poll may have revoked this version already. Any after this check spoils the ticket or the count.
    if !cache.host.record::<Holder>(leases::RECORD)?.honours(claim) {
        return None;
    }
    let now = cache.host.now();
    let mut fetch = Fetch::new(request, Miss::new(Forward::UriMiss, None), ticket, now);
    fetch.lease = Some(claim.lease_on(version, delivery));
    fetch.asked = Some(Asked {
        id: Id::default(),
        terms: Terms::ALWAYS,
        time: cache.host.monotonic(),
        asking: asking.answered_by(old.asking?.service()),
    });
    let mut response = Headers::from([(":status", "200")]);
    response.extend(version.headers.iter().map(|(name, value)| (name, value)));
    let mut head = fill::judge(cache, &mut fetch, &response, now).ok()?;
    head.notes.provenance.as_mut()?.takes_updates = true;
    let body = BASE64_STANDARD.decode(version.body.as_bytes()).ok()?;
    Some((fetch, Pending::downloaded(&cache.settings, head, body)))
}
