//! Applying what the authority says to the store.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::capture::Body;
use super::fetch::Fetch;
use super::leases::{self, Asked};
use super::lookup::Need;
use super::{Host, Metric, Request, Worker, recent};
use crate::consistency::{Claim, Concern, Delivery, Holder, Id, Notice, Terms, Version};
use crate::http::status::Forward;
use crate::http::{Headers, Scope};
use crate::store::{Contention, Doubt, Turn};

impl<H: Host> Worker<H> {
    pub(super) fn apply_notice(
        &mut self,
        notice: &Notice,
        claim: &Claim,
        delivery: &Delivery,
    ) -> Result<(), Contention> {
        match notice {
            Notice::Revoke(name) => self.revoke_object(name),
            Notice::Purge(purge) => self.purge(purge),
            Notice::Validate(concerns) => {
                concerns.iter().try_for_each(|concern| self.doubt(concern))
            }
            Notice::Update(version) => {
                if self.store_version(version, claim, delivery).is_some() {
                    self.metrics.count(Metric::Updates);
                }
                Ok(())
            }
        }
    }

    /// `name` is the key's URL or the key's hash, as the lease was asked for.
    fn revoke_object(&mut self, name: &str) -> Result<(), Contention> {
        let now = self.host.now();
        if let Ok(Id(key_hash)) = name.to_owned().try_into() {
            return self.store.expire(key_hash, now);
        }
        let url = Notice::url_of(name);
        self.store.invalidate(&url, true, now)?;
        self.note_purge(&Scope::Url(url))
    }

    fn doubt(&mut self, concern: &Concern) -> Result<(), Contention> {
        match concern {
            Concern::Service(service) => {
                return self.update_revocations(|applied| applied.revoke(*service));
            }
            Concern::Newcomer(service) => {
                return self.update_revocations(|applied| applied.introduce(*service));
            }
            Concern::Host(host) => self
                .store
                .doubt(Doubt::Within(&Scope::Host(host.clone())))?,
            Concern::Tagged => self.store.doubt(Doubt::Tagged)?,
            Concern::All => self.store.doubt(Doubt::Within(&Scope::All))?,
        }
        recent::note_unknown(&self.host, self.host.monotonic())
    }

    /// The sidecar fetched it with no header but Host, so it replaces only a response that was fetched so too.
    fn store_version(
        &mut self,
        version: &Version,
        claim: &Claim,
        delivery: &Delivery,
    ) -> Option<()> {
        let request = Request::plain(Notice::url_of(&version.url), &version.key, &self.settings)?;
        let (found, ticket) = self.store.lookup(&request.key, &request.headers);
        let found = found.filter(|found| self.fetched_for(&request, found).is_some())?;
        let old = found
            .object
            .head
            .notes
            .provenance
            .filter(|old| old.takes_updates)?;
        let asking = self.leasing.as_mut()?.revocations(&self.host).asking();
        // A later poll may have revoked this version already. Any after this check spoils the ticket or the count.
        self.host
            .record::<Holder>(leases::RECORD)
            .filter(|holder| holder.honours(claim))?;
        let (now, lease) = (self.host.now(), claim.lease_on(version, delivery));
        let mut fetch = Fetch {
            lease: Some(lease),
            asked: Some(Asked {
                id: Id::default(),
                terms: Terms::ALWAYS,
                time: self.host.monotonic(),
                asking: asking.answered_by(old.asking?.service()),
            }),
            ..Fetch::new(
                request,
                Need::miss(Forward::UriMiss, None),
                ticket,
                Turn::Alone,
                now,
            )
        };
        let mut response = Headers::from([(":status", "200")]);
        response.extend(version.headers.iter().map(|(name, value)| (name, value)));
        let mut head = self.judge(&mut fetch, &response, now).ok()?;
        head.notes.provenance.as_mut()?.takes_updates = true;
        let mut body = Body::default();
        body.append(BASE64_STANDARD.decode(version.body.as_bytes()).ok()?);
        self.store_whole(&fetch, head, body, now).ok()?;
        self.leasing.as_mut()?.reader.tally.count_lease(lease);
        Some(())
    }
}
