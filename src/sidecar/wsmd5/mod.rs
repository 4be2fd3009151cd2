//! WSMD5: which bytes a URL stands for, and whether they are held already.

mod calls;
mod directory;
mod embedded;
pub(super) mod mirror;
mod settings;
mod table;
pub mod xmlrpc;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, timeout_at};

pub(super) use self::calls::routes as call_routes;
use self::embedded::Embedded;
use self::mirror::Asker;
pub use self::settings::Wsmd5Settings;
use self::table::{Table, row};
use super::Settings;
use super::disk::Disk;
use super::message::Message;
use super::metrics::registered;
use super::redis::Redis;
use super::system::now;
use crate::config::TrustMd5;
use crate::consistency;
use crate::dedup::map::{Names, Row};
use crate::dedup::wire::{
    BODY_PATH, DOWNLOAD_PATH, Download, INQUIRY_PATH, Inquiry, Offer, OnDisk, Qualified, Variant,
};
use crate::dedup::{Claim, Identity, Name, Sha256, fields};
use crate::http::directives::ResponseDirectives;
use crate::http::{Headers, Url, date, tags};
use crate::store::if_present;
use crate::time::{MINUTE, Millis, SECOND};

/// Beyond this many searches for a digest, a miss goes without.
const MAX_SEARCHES: usize = 256;

/// What is known of a URL.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Pair {
    claim: Claim,
    /// The URL's validators at the time.
    version: Option<Name>,
    /// When the request that told of it was sent.
    learnt: Millis,
    expires: Millis,
    /// It was computed from the URL's own body, so the same validators confirm it after it has expired.
    is_computed: bool,
    /// The route that its body came by, if it came by one.
    #[serde(deserialize_with = "if_present")]
    route: Option<Name>,
}

impl Pair {
    fn name(url: &Url, variant: Variant) -> Name {
        let name = Name::of(&[b"pair", url.host.as_bytes(), url.target.as_bytes()]);
        variant
            .audience
            .map_or(name, |audience| Name::of(&[&name.0, &audience.0]))
    }

    /// Whether it holds for a URL that has just answered with `head`.
    fn holds_for(&self, head: &Headers, variant: Variant, purges: Purges) -> bool {
        // A lease must not rest on a pair that would not show a change.
        let is_leased = head.contains(consistency::FIELD);
        let is_current = match self.version {
            Some(version) => {
                let modified = date::field(head, "last-modified", self.learnt);
                let may_hide_a_change =
                    modified.is_some_and(|modified| self.learnt < modified + SECOND);
                Some(version) == fields::version(head)
                    && (self.is_computed || now() < self.expires)
                    && !(is_leased && may_hide_a_change)
            }
            None => now() < self.expires && !is_leased && Some(self.learnt) > purges.forgotten,
        };
        let is_same_route = self.route.zip(variant.route).is_none_or(|(a, b)| a == b);
        is_current && is_same_route && Some(self.learnt) > purges.covering
    }
}

/// When the latest purges were that concern a URL.
#[derive(Clone, Copy, Default)]
struct Purges {
    covering: Option<Millis>,
    /// It may or may not have covered the URL.
    forgotten: Option<Millis>,
}

pub(super) struct Wsmd5 {
    settings: Wsmd5Settings,
    pub asker: Asker,
    pub disk: Option<Arc<Disk>>,
    table: Table,
    /// Held while the digest map is read and written back.
    filing: Mutex<()>,
    searches: Arc<Semaphore>,
    inquiries: Counter,
    claims: Counter,
}

impl Wsmd5 {
    pub fn start(settings: &Settings, registry: &mut Registry) -> anyhow::Result<Arc<Self>> {
        let max_rows = settings.wsmd5.max_rows;
        let table = match &settings.redis {
            Some(address) => Table::Shared {
                redis: Box::new(Redis::new(address.clone())),
                max_rows,
            },
            None => Table::Embedded(Arc::new(Embedded::open(
                settings.data_dir.as_deref(),
                max_rows,
            )?)),
        };
        let disk = settings
            .data_dir
            .as_deref()
            .filter(|_| settings.disk_capacity.0 > 0);
        Ok(Arc::new(Self {
            settings: settings.wsmd5.clone(),
            asker: Asker::new(settings.mirrors.clone(), settings.wsmd5.peers.clone())?,
            disk: disk
                .map(|directory| Disk::open(directory, settings.disk_capacity.0, registry))
                .transpose()?,
            table,
            filing: Mutex::new(()),
            searches: Arc::new(Semaphore::new(MAX_SEARCHES)),
            inquiries: registered(
                registry,
                "inquiries",
                "Misses in a mirror group",
                Counter::default(),
            ),
            claims: registered(
                registry,
                "digests_found",
                "Those whose digest was found in time",
                Counter::default(),
            ),
        }))
    }

    /// What the filter calls.
    pub fn routes(self: &Arc<Self>) -> Router {
        let download =
            async |State(wsmd5): State<Arc<Self>>,
                   Message(download): Message<Qualified<Download>>| {
                let Download {
                    url,
                    version,
                    identity,
                    age_ms,
                } = download.message;
                Json(
                    wsmd5
                        .record_body(
                            &url,
                            download.variant,
                            identity,
                            version,
                            now().saturating_sub(age_ms),
                        )
                        .await
                        .is_ok(),
                )
            };
        let body = async |State(wsmd5): State<Arc<Self>>, Message(body): Message<OnDisk>| {
            Json(
                wsmd5
                    .disk
                    .as_ref()
                    .is_some_and(|disk| disk.open_body(body).is_some()),
            )
        };
        Router::new()
            .route(
                INQUIRY_PATH,
                post(async |State(wsmd5): State<Arc<Self>>, Message(inquiry)| {
                    Json(wsmd5.offer(inquiry).await)
                }),
            )
            .route(DOWNLOAD_PATH, post(download))
            .route(BODY_PATH, post(body))
            .with_state(self.clone())
    }

    async fn offer(self: Arc<Self>, inquiry: Qualified<Inquiry>) -> Offer {
        let Qualified {
            message: inquiry,
            variant,
            forgotten_ms,
        } = inquiry;
        self.inquiries.inc();
        let (asked, deadline) = (
            now(),
            Instant::now() + Duration::from_millis(inquiry.patience_ms.min(MINUTE)),
        );
        let Inquiry {
            url,
            request,
            trust_md5,
            purges,
            ..
        } = inquiry;
        let Ok(Some(head)) = timeout_at(deadline, self.asker.head(&url, &request)).await else {
            return Offer::default();
        };
        let Some(length) = head
            .number("content-length")
            .filter(|_| fields::is_plain_file(&head))
        else {
            return Offer {
                head: Some(head),
                ..Offer::default()
            };
        };
        let tags = tags::of(&head);
        let covering = purges
            .iter()
            .filter(|(scope, _)| scope.covers(&url, &tags))
            .map(|&(_, ago)| asked.saturating_sub(ago))
            .max();
        let purges = Purges {
            covering,
            forgotten: forgotten_ms.map(|ago| asked.saturating_sub(ago)),
        };
        let learning = async {
            let claim = self
                .clone()
                .learn(url.clone(), variant, head.clone(), purges, asked)
                .await?;
            let held = self
                .resolve(&url, variant, claim, trust_md5)
                .await
                .map(|sha256| OnDisk {
                    sha256,
                    size: length,
                });
            Some((
                claim,
                held.filter(|&body| {
                    self.disk
                        .as_ref()
                        .is_some_and(|disk| disk.open_body(body).is_some())
                }),
            ))
        };
        let (claim, on_disk) = timeout_at(deadline, learning)
            .await
            .ok()
            .flatten()
            .unwrap_or_default();
        self.claims.inc_by((!claim.is_empty()).into());
        Offer {
            head: Some(head),
            claim,
            on_disk,
            has_room: self
                .disk
                .as_ref()
                .is_some_and(|disk| disk.could_hold(length)),
        }
    }

    /// The digest of a URL that has just answered with `head`.
    async fn learn(
        self: Arc<Self>,
        url: Url,
        variant: Variant,
        head: Headers,
        purges: Purges,
        asked: Millis,
    ) -> Option<Claim> {
        let stated = fields::claim(&head).ok()?;
        let known = self.table.get::<Pair>(Pair::name(&url, variant)).await;
        let known = known.filter(|pair| pair.holds_for(&head, variant, purges));
        match known {
            // What the body turned out to be counts for more than what the mirror says of it.
            Some(pair) if pair.version.is_some() || stated.is_empty() => return Some(pair.claim),
            _ if !stated.is_empty() => return Some(stated),
            // Checksum files describe the version that anyone gets.
            _ if variant.audience.is_some() => return None,
            _ => {}
        }
        // A search outlives an inquiry that runs out of patience, so that the next one gains by it.
        let permit = self.searches.clone().try_acquire_owned().ok()?;
        let search = async move {
            let claim = self.asker.claim(&url).await?;
            let directives = ResponseDirectives::of(&head);
            let lifetime = directives
                .s_maxage
                .or(directives.max_age)
                .unwrap_or(self.settings.pair_ttl.0);
            let expires = if directives.no_cache {
                0
            } else {
                asked.saturating_add(lifetime)
            };
            let pair = Pair {
                claim,
                version: fields::version(&head),
                learnt: asked,
                expires,
                is_computed: false,
                route: None,
            };
            let _asked_again_next_time = self
                .table
                .put(vec![row(Pair::name(&url, variant), &pair)])
                .await;
            drop(permit);
            Some(claim)
        };
        tokio::spawn(search).await.ok()?
    }

    fn names(&self, url: &Url, variant: Variant) -> Names {
        self.asker
            .mirrors
            .place(url)
            .map_or_else(|| Names::alone(url), Names::from)
            .for_audience(variant.audience)
    }

    /// The body of the URL's group that a claim stands for.
    async fn resolve(
        &self,
        url: &Url,
        variant: Variant,
        claim: Claim,
        trust: TrustMd5,
    ) -> Option<Sha256> {
        let (names, mut rows) = (self.names(url, variant), Vec::new());
        for name in names.consulted_for(claim) {
            rows.extend(self.table.get::<Row>(name).await.map(|row| (name, row)));
        }
        names.resolve(claim, trust, |name| {
            rows.iter()
                .find(|(found, _)| *found == name)
                .map(|&(_, row)| row)
        })
    }

    /// Records the digests of a body that a request sent at `learnt` got from `url`.
    pub async fn record_body(
        &self,
        url: &Url,
        variant: Variant,
        identity: Identity,
        version: Option<Name>,
        learnt: Millis,
    ) -> anyhow::Result<()> {
        // Without validators nothing tells when a download goes stale, so it is filed but not paired.
        let pair = version.map(|_| Pair {
            claim: identity.into(),
            version,
            learnt,
            expires: learnt + self.settings.pair_ttl.0,
            is_computed: true,
            route: variant.route,
        });
        self.file(url, variant, identity, pair).await
    }

    /// Like [`Wsmd5::record_body`], for a body with no validators: its URL stands for it for a time.
    pub async fn record_until(
        &self,
        url: &Url,
        variant: Variant,
        identity: Identity,
        learnt: Millis,
        lifetime: Option<Millis>,
    ) -> anyhow::Result<()> {
        let expires = learnt.saturating_add(lifetime.unwrap_or(self.settings.pair_ttl.0));
        self.file(
            url,
            variant,
            identity,
            Some(Pair {
                claim: identity.into(),
                version: None,
                learnt,
                expires,
                is_computed: true,
                route: variant.route,
            }),
        )
        .await
    }

    async fn file(
        &self,
        url: &Url,
        variant: Variant,
        identity: Identity,
        pair: Option<Pair>,
    ) -> anyhow::Result<()> {
        let _filing = self.filing.lock().await;
        let mut rows = Vec::from_iter(pair.map(|pair| row(Pair::name(url, variant), &pair)));
        for name in self.names(url, variant).of(identity) {
            rows.push(row(
                name,
                &Row::after(self.table.get(name).await, identity.sha256),
            ));
        }
        self.table.put(rows).await
    }
}
