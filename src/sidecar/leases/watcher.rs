//! Finds changes that bypass the proxy by revalidating leased objects on a timer, and in update mode
//! hands each new version to the caches that held the old one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::{StreamExt, stream};
use reqwest::header::{ETAG, HOST, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use reqwest::{Client, RequestBuilder, StatusCode};
use sha2::{Digest, Sha256};
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep_until};

use super::ledger::Ledger;
use super::settings::Watch;
use crate::consistency::{
    Ask, Command, Effect, Promise, Registration, Revocation, Terms, Version, resource,
};
use crate::sidecar::client::{self, read_at_most};

/// Leases on more targets of one service than this are declined.
const MAX_WATCHED: usize = 10_000;
const MAX_TARGET_BYTES: usize = 2048;
/// How many caches get one object's updates. The others get a notice.
const MAX_HOLDERS: usize = 64;
const MAX_UPDATE_BYTES: usize = 1 << 20;
const CONCURRENCY: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);

/// A host and a target.
type Name = (String, String);

/// What tells one version from another.
#[derive(Clone, PartialEq)]
struct Fingerprint {
    status: StatusCode,
    etag: Option<HeaderValue>,
    modified: Option<HeaderValue>,
    /// Of the body, when there is no validator.
    digest: Option<[u8; 32]>,
}

struct Watched {
    resource: u64,
    until: Instant,
    seen: Option<Fingerprint>,
    holders: Vec<Ask>,
}

pub struct Watcher {
    settings: Watch,
    ledger: Arc<Ledger>,
    client: Client,
    watched: Mutex<HashMap<Name, Watched>>,
}

impl Watcher {
    pub fn new(settings: Watch, ledger: Arc<Ledger>) -> anyhow::Result<Self> {
        Ok(Self {
            settings,
            ledger,
            client: client::build()?,
            watched: Mutex::default(),
        })
    }

    fn watched(&self) -> MutexGuard<'_, HashMap<Name, Watched>> {
        self.watched.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Watches an object for as long as a lease on it lasts, unless there is no room.
    pub fn watch(&self, registration: &Registration, ask: &Ask, promise: &Promise) -> bool {
        let Registration {
            service,
            host,
            target,
            ..
        } = registration;
        let (name, mut watched) = ((host.clone(), target.clone()), self.watched());
        let fits = watched.len() < MAX_WATCHED
            && host.len() + target.len() <= MAX_TARGET_BYTES
            && target.starts_with('/');
        if !fits && !watched.contains_key(&name) {
            return false;
        }
        let until = Instant::now() + Duration::from_millis(promise.length);
        let unseen = || Watched {
            resource: resource(service, target),
            until,
            seen: None,
            holders: Vec::new(),
        };
        let object = watched.entry(name).or_insert_with(unseen);
        object.until = until.max(object.until);
        object.holders.retain(|holder| {
            (holder.cache, &holder.url, &holder.key) != (ask.cache, &ask.url, &ask.key)
        });
        if self.settings.update && !ask.key.is_empty() && object.holders.len() < MAX_HOLDERS {
            object.holders.push(ask.clone());
        }
        true
    }

    pub async fn run(&self) {
        tokio::join!(self.look_on_a_timer(), self.follow_revocations());
    }

    async fn look_on_a_timer(&self) {
        loop {
            let now = Instant::now();
            self.watched().retain(|_, object| now < object.until);
            let due: Vec<_> = self
                .watched()
                .iter()
                .map(|(name, object)| (name.clone(), object.seen.clone()))
                .collect();
            stream::iter(due)
                .for_each_concurrent(CONCURRENCY, |(name, seen)| self.look(name, seen))
                .await;
            sleep_until(now + Duration::from_millis(self.settings.interval.0)).await;
        }
    }

    async fn look(&self, name: Name, seen: Option<Fingerprint>) {
        let current = match self.fingerprint(&name, seen.as_ref()).await {
            Ok(current) if Some(&current) != seen.as_ref() => current,
            Ok(_) => return,
            Err(error) => {
                return tracing::debug!(service = self.settings.service, %error, "cannot revalidate");
            }
        };
        // A first look revokes too: the object may have changed since the read that leased it.
        let revocation = Revocation {
            service: self.settings.service.clone(),
            targets: vec![name.1.clone()],
            repeat: seen.is_none(),
            ..Revocation::default()
        };
        if self
            .ledger
            .submit(Command::Revoke(revocation))
            .await
            .is_ok()
            && let Some(object) = self.watched().get_mut(&name)
        {
            object.seen = Some(current);
        }
    }

    fn get(&self, (host, target): &Name) -> RequestBuilder {
        let origin = self.settings.origin.origin().ascii_serialization();
        let request = self
            .client
            .get(format!("{origin}{target}"))
            .timeout(TIMEOUT);
        if host.is_empty() {
            request
        } else {
            request.header(HOST, host)
        }
    }

    async fn fingerprint(
        &self,
        name: &Name,
        seen: Option<&Fingerprint>,
    ) -> anyhow::Result<Fingerprint> {
        let conditions = seen.into_iter().flat_map(|seen| {
            [
                (IF_NONE_MATCH, &seen.etag),
                (IF_MODIFIED_SINCE, &seen.modified),
            ]
        });
        let conditions = conditions
            .filter_map(|(name, value)| Some((name, value.clone()?)))
            .collect();
        let mut response = self
            .get(name)
            .headers(conditions)
            .send()
            .await
            .map_err(reqwest::Error::without_url)?;
        let status = response.status();
        anyhow::ensure!(!status.is_server_error(), "the origin answered {status}");
        if let Some(seen) = seen.filter(|_| status == StatusCode::NOT_MODIFIED) {
            return Ok(seen.clone());
        }
        let [etag, modified] =
            [ETAG, LAST_MODIFIED].map(|name| response.headers().get(name).cloned());
        let mut hasher = (etag.is_none() && modified.is_none()).then(Sha256::new);
        while let Some(hasher) = &mut hasher
            && let Some(chunk) = response.chunk().await?
        {
            hasher.update(chunk);
        }
        Ok(Fingerprint {
            status,
            etag,
            modified,
            digest: hasher.map(|hasher| hasher.finalize().into()),
        })
    }

    async fn follow_revocations(&self) {
        let mut revocations = self.ledger.revocations();
        loop {
            match revocations.recv().await {
                Ok(revocation) if revocation.service == self.settings.service => {
                    let updates = stream::iter(self.take_holders(&revocation));
                    updates
                        .for_each_concurrent(CONCURRENCY, async |(name, holders)| {
                            _ = self.update(name, holders).await
                        })
                        .await;
                }
                Ok(_) | Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return,
            }
        }
    }

    fn take_holders(&self, revocation: &Revocation) -> Vec<(Name, Vec<Ask>)> {
        let resources: Vec<_> = revocation
            .targets
            .iter()
            .map(|target| resource(&revocation.service, target))
            .collect();
        let mut watched = self.watched();
        let revoked = watched.iter_mut().filter(|(_, object)| {
            resources.contains(&object.resource) && !object.holders.is_empty()
        });
        revoked
            .map(|(name, object)| (name.clone(), std::mem::take(&mut object.holders)))
            .collect()
    }

    /// As for any read, the leases are registered first, so that a write during the fetch voids it.
    async fn update(&self, name: Name, holders: Vec<Ask>) -> Option<()> {
        let (service, (host, target)) = (self.settings.service.clone(), name.clone());
        let registration = Registration {
            service,
            host,
            target,
            field: String::new(),
        };
        let Registration {
            service, target, ..
        } = &registration;
        let mut leased = Vec::new();
        for ask in holders {
            let ask = Ask {
                terms: Terms::ALWAYS,
                ..ask
            };
            let command = Command::Register {
                ask: ask.clone(),
                service: service.clone(),
                target: target.clone(),
            };
            let applied = self.ledger.submit(command).await.ok()?;
            if let Effect::Registered(Ok(promise)) = applied.effect
                && self.watch(&registration, &ask, &promise)
            {
                leased.push((ask, promise.serial, applied.time() + promise.length));
            }
        }
        let response = self
            .get(&name)
            .send()
            .await
            .ok()
            .filter(|response| response.status() == StatusCode::OK)?;
        let fields = response
            .headers()
            .iter()
            .map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
        let headers: Arc<[_]> = fields.collect::<Option<_>>()?;
        let body: Arc<str> = BASE64_STANDARD
            .encode(read_at_most(response, MAX_UPDATE_BYTES).await.ok()?)
            .into();
        for (
            Ask {
                cache, url, key, ..
            },
            serial,
            until_ms,
        ) in leased
        {
            let version = Version {
                url,
                key,
                until_ms,
                headers: headers.clone(),
                body: body.clone(),
            };
            let command = Command::Update {
                cache,
                service: service.clone(),
                target: target.clone(),
                serial,
                version,
            };
            self.ledger.submit(command).await.ok()?;
        }
        Some(())
    }
}
