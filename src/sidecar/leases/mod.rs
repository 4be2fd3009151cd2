//! The lease authority's HTTP interface, which `docs/lease-protocol.md` specifies.

mod applied;
mod follower;
mod ledger;
mod replicated;
mod settings;
mod watcher;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::ledger::Ledger;
use self::replicated::Log;
pub use self::settings::{LeaseSettings, Watch};
use self::watcher::Watcher;
use super::Settings;
use super::message::{Message, Unavailable};
use super::metrics::registered;
use crate::consistency::{
    Answer, Ask, BROADCAST_PATH, CacheCensus, Census, Command, Delivery, Effect, FieldKey,
    POLL_PATH, PURGE_PATH, Poll, PurgeOrder, REGISTER_PATH, REVOKE_PATH, Refusal, Registered,
    Registration, Report, Revocation, STATUS_PATH, Status, service_id,
};
use crate::http::Purge;
use crate::http::tags::MAX_TAGS;

const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
const RECENT_PURGES: usize = 20;
/// The most URLs, patterns and groups in one revocation: what an origin role's backlog can hold.
const MAX_NAMES: usize = 4096;
const MAX_NAME_BYTES: usize = 8 * 1024;

#[derive(Clone, Debug)]
pub struct PastPurge {
    pub time: SystemTime,
    pub purge: Purge,
    pub report: Report,
}

struct Metrics {
    registrations: Family<[(&'static str, &'static str); 1], Counter>,
    revocations: Histogram,
    lapses: Counter,
    purges: Counter,
    leases: Gauge,
    caches: Gauge,
    notices: Gauge,
}

impl Metrics {
    fn new(registry: &mut Registry) -> Self {
        let seconds = Histogram::new(exponential_buckets(0.001, 4.0, 8));
        Self {
            registrations: registered(
                registry,
                "registrations",
                "Requests for a lease, by outcome",
                Family::default(),
            ),
            revocations: registered(
                registry,
                "revocation_seconds",
                "Time until a revocation was in force",
                seconds,
            ),
            lapses: registered(
                registry,
                "lapses",
                "Times that a cache was waited out instead of acknowledging",
                Counter::default(),
            ),
            purges: registered(registry, "purges", "Fleet purges", Counter::default()),
            leases: registered(registry, "leases", "Leases held", Gauge::default()),
            caches: registered(registry, "caches", "Caches known", Gauge::default()),
            notices: registered(
                registry,
                "notices",
                "Notices not yet acknowledged",
                Gauge::default(),
            ),
        }
    }
}

pub struct Leases {
    ledger: Arc<Ledger>,
    key: FieldKey,
    has_token: bool,
    status: Status,
    /// False while Redis takes no commands.
    is_working: AtomicBool,
    has_worked: AtomicBool,
    watchers: HashMap<String, Arc<Watcher>>,
    recent: Mutex<VecDeque<PastPurge>>,
    shutdown: CancellationToken,
    metrics: Metrics,
}

impl Leases {
    /// Starts the background work, which ends with `shutdown`.
    pub fn start(
        settings: &Settings,
        registry: &mut Registry,
        shutdown: &CancellationToken,
    ) -> anyhow::Result<Arc<Self>> {
        let limits = settings.leases.limits()?;
        let ledger = Arc::new(Ledger::new(limits, settings.redis.clone().map(Log::new)));
        let mut watchers = HashMap::new();
        for watch in &settings.watch {
            let watcher = Arc::new(Watcher::new(watch.clone(), ledger.clone())?);
            watchers.insert(watch.service.clone(), watcher.clone());
            tokio::spawn(
                shutdown
                    .clone()
                    .run_until_cancelled_owned(async move { watcher.run().await }),
            );
        }
        let follower = ledger.clone();
        tokio::spawn(async move {
            if let Some(log) = follower.log() {
                log.follow(&follower, limits).await;
            }
        });
        let leases = Arc::new(Self {
            ledger,
            key: settings.field_key(),
            has_token: settings.token.is_some(),
            status: Status {
                volume_ms: limits.volume,
            },
            is_working: AtomicBool::new(settings.redis.is_none()),
            has_worked: AtomicBool::new(settings.redis.is_none()),
            watchers,
            recent: Mutex::default(),
            shutdown: shutdown.clone(),
            metrics: Metrics::new(registry),
        });
        tokio::spawn(
            shutdown
                .clone()
                .run_until_cancelled_owned(leases.clone().sweep()),
        );
        Ok(leases)
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route(REGISTER_PATH, post(register))
            .route(REVOKE_PATH, post(revoke))
            .route(STATUS_PATH, post(status))
            .route(POLL_PATH, post(poll))
            .route(PURGE_PATH, post(purge))
            .route(BROADCAST_PATH, post(broadcast))
            .with_state(self.clone())
    }

    pub fn census(&self) -> (Census, Vec<CacheCensus>) {
        self.ledger
            .inspect(|authority, now| (authority.census(), authority.caches(now)))
    }

    /// Those that this replica was asked for, newest first.
    pub fn recent_purges(&self) -> Vec<PastPurge> {
        self.recent
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .cloned()
            .collect()
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let swept = self.ledger.submit(Command::Sweep).await;
            self.is_working.store(swept.is_ok(), Ordering::Relaxed);
            self.has_worked.fetch_or(swept.is_ok(), Ordering::Relaxed);
            let census = self.ledger.inspect(|authority, _| authority.census());
            self.metrics.leases.set(census.leases as i64);
            self.metrics.caches.set(census.caches as i64);
            self.metrics.notices.set(census.notices as i64);
        }
    }

    async fn purge(&self, purge: Purge) -> Result<Report, Unavailable> {
        // Caches that have yet to find a new authority would not hear of it.
        let settling = self
            .ledger
            .inspect(|authority, now| authority.settled_at().saturating_sub(now));
        if settling > 0 {
            sleep(Duration::from_millis(settling)).await;
        }
        let report = self.ledger.enforce(Command::Purge(purge)).await?;
        self.metrics.purges.inc();
        self.metrics.lapses.inc_by(report.lapsed);
        Ok(report)
    }

    fn check_purges(&self, purges: &[Purge]) -> Result<(), (StatusCode, &'static str)> {
        if !self.has_token {
            return Err((
                StatusCode::FORBIDDEN,
                "purging is off, since the sidecar has no token\n",
            ));
        }
        if purges.len() > 2 * MAX_TAGS
            || purges
                .iter()
                .any(|purge| purge.scope.text_len() > MAX_NAME_BYTES)
        {
            return Err((
                StatusCode::BAD_REQUEST,
                "at most 256 purges at once, of at most 8 KiB each\n",
            ));
        }
        Ok(())
    }
}

type Shared = State<Arc<Leases>>;

async fn register(State(leases): Shared, Message(registration): Message<Registration>) -> Response {
    let Some(ask) = Ask::parse(registration.field.as_bytes(), &leases.key) else {
        return (
            StatusCode::BAD_REQUEST,
            "the field is no Cache-Lease request signed with this token\n",
        )
            .into_response();
    };
    let Registration {
        service, target, ..
    } = registration.clone();
    let watcher = leases.watchers.get(&service);
    let outcome = match leases
        .ledger
        .submit(Command::Register {
            ask: ask.clone(),
            service,
            target,
        })
        .await
    {
        Ok(applied) => match applied.effect {
            Effect::Registered(outcome) => outcome,
            _ => Err(Refusal::Full),
        },
        Err(unavailable) => return unavailable.into_response(),
    };
    let (answer, label) = match outcome {
        Ok(promise)
            if watcher.is_none_or(|watcher| watcher.watch(&registration, &ask, &promise)) =>
        {
            (
                Answer::Granted {
                    epoch: promise.epoch,
                    length: promise.length,
                },
                "granted",
            )
        }
        Ok(_) | Err(Refusal::Full) => (Answer::Declined, "full"),
        Err(Refusal::Quota) => (Answer::Declined, "quota"),
        Err(Refusal::Volatile) => (Answer::Declined, "volatile"),
        Err(Refusal::Probe) => (Answer::Declined, "probe"),
    };
    leases
        .metrics
        .registrations
        .get_or_create(&[("outcome", label)])
        .inc();
    Json(Registered {
        field: answer.to_field_of(Some(service_id(&registration.service)), ask.id),
    })
    .into_response()
}

async fn revoke(
    State(leases): Shared,
    Message(mut revocation): Message<Revocation>,
) -> Result<Json<Report>, Unavailable> {
    let Revocation {
        targets,
        patterns,
        groups,
        ..
    } = &revocation;
    if targets.len() + patterns.len() + groups.len() > MAX_NAMES
        || groups
            .iter()
            .chain(patterns)
            .any(|name| name.len() > MAX_NAME_BYTES)
    {
        revocation = Revocation {
            service: revocation.service,
            everything: true,
            ..Revocation::default()
        };
    }
    let started = Instant::now();
    let report = leases.ledger.enforce(Command::Revoke(revocation)).await?;
    leases
        .metrics
        .revocations
        .observe(started.elapsed().as_secs_f64());
    leases.metrics.lapses.inc_by(report.lapsed);
    Ok(Json(report))
}

/// Stops a rollout whose Redis settings are wrong. A later outage does not count, since all replicas share that.
pub async fn readiness(State(leases): Shared) -> Result<&'static str, Unavailable> {
    let is_ready = leases.has_worked.load(Ordering::Relaxed);
    is_ready
        .then_some("ok\n")
        .ok_or(Unavailable("Redis has not been reached yet"))
}

async fn status(State(leases): Shared) -> Result<Json<Status>, Unavailable> {
    if leases.is_working.load(Ordering::Relaxed) {
        Ok(Json(leases.status))
    } else {
        Err(Unavailable("Redis is not answering"))
    }
}

async fn poll(
    State(leases): Shared,
    Message(poll): Message<Poll>,
) -> Result<Json<Delivery>, Unavailable> {
    leases
        .ledger
        .poll(poll, leases.shutdown.cancelled())
        .await
        .map(Json)
}

async fn purge(
    State(leases): Shared,
    Message(order): Message<PurgeOrder>,
) -> Result<Json<Report>, Response> {
    let purge = order
        .to_purge()
        .map_err(|problem| (StatusCode::BAD_REQUEST, format!("{problem}\n")).into_response())?;
    leases
        .check_purges(std::slice::from_ref(&purge))
        .map_err(IntoResponse::into_response)?;
    let report = leases
        .purge(purge.clone())
        .await
        .map_err(IntoResponse::into_response)?;
    tracing::info!(scope = %purge.scope, soft = purge.soft, confirmed = report.confirmed, lapsed = report.lapsed, "purged");
    let mut recent = leases.recent.lock().unwrap_or_else(PoisonError::into_inner);
    recent.truncate(RECENT_PURGES - 1);
    recent.push_front(PastPurge {
        time: SystemTime::now(),
        purge,
        report,
    });
    Ok(Json(report))
}

/// Reports the purge that came out worst.
async fn broadcast(
    State(leases): Shared,
    Message(purges): Message<Vec<Purge>>,
) -> Result<Json<Report>, Response> {
    leases
        .check_purges(&purges)
        .map_err(IntoResponse::into_response)?;
    let reports =
        futures_util::future::try_join_all(purges.into_iter().map(|purge| leases.purge(purge)))
            .await;
    let reports = reports.map_err(IntoResponse::into_response)?;
    Ok(Json(
        reports
            .into_iter()
            .max_by_key(|report| report.lapsed)
            .unwrap_or_default(),
    ))
}
