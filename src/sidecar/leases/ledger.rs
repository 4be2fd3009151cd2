//! The authority behind a lock, and the waits for what it has to tell.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::{Notify, broadcast};
use tokio::time::{Instant, timeout};

use super::applied::Applied;
use super::replicated::{self, Log};
use crate::consistency::{
    Authority, Barrier, Command, Delivery, Effect, Id, Limits, Poll, Progress, Report, Revocation,
};
use crate::sidecar::message::Unavailable;
use crate::sidecar::system::random;
use crate::time::Millis;

/// Revocations that the watcher has yet to see. It misses only updates if it falls further behind.
const MAX_UNSEEN: usize = 1024;

struct State {
    authority: Authority,
    time: Millis,
    /// The poll that each cache has under way here.
    polls: HashMap<Id, Weak<Notify>>,
}

pub struct Ledger {
    state: Mutex<State>,
    started: Instant,
    /// With replicas, commands take effect as they come back from this log.
    log: Option<Log>,
    acknowledged: Notify,
    revoked: broadcast::Sender<Revocation>,
}

impl Ledger {
    pub fn new(limits: Limits, log: Option<Log>) -> Self {
        Self {
            state: Mutex::new(State {
                authority: Authority::new(limits, random(), 0),
                time: 0,
                polls: HashMap::new(),
            }),
            started: Instant::now(),
            log,
            acknowledged: Notify::new(),
            revoked: broadcast::Sender::new(MAX_UNSEEN),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn log(&self) -> Option<&Log> {
        self.log.as_ref()
    }

    /// Reads the authority, with the time of its latest command.
    pub fn inspect<T>(&self, look: impl FnOnce(&Authority, Millis) -> T) -> T {
        let state = self.state();
        look(&state.authority, state.time)
    }

    pub fn revocations(&self) -> broadcast::Receiver<Revocation> {
        self.revoked.subscribe()
    }

    pub async fn submit(&self, command: Command) -> Result<Applied, Unavailable> {
        match &self.log {
            Some(log) => log.submit(command).await,
            None => Ok(self.apply(command, self.started.elapsed().as_millis() as Millis)),
        }
    }

    pub fn apply(&self, command: Command, time: Millis) -> Applied {
        let revocation = match &command {
            Command::Revoke(revocation) if self.revoked.receiver_count() > 0 => {
                Some(revocation.clone())
            }
            _ => None,
        };
        let mut state = self.state();
        let State {
            authority,
            polls,
            time: latest,
        } = &mut *state;
        *latest = time.max(*latest);
        if matches!(command, Command::Sweep) {
            polls.retain(|_, poll| poll.strong_count() > 0);
        }
        let effect = command.apply(authority, *latest);
        let notified = authority.take_notified();
        notified
            .iter()
            .filter_map(|cache| polls.get(cache)?.upgrade())
            .for_each(|poll| poll.notify_one());
        if matches!(effect, Effect::Received(_)) {
            self.acknowledged.notify_waiters();
        }
        revocation.map(|revocation| self.revoked.send(revocation));
        Applied {
            effect,
            time: *latest,
            instant: Instant::now(),
        }
    }

    pub fn restart(&self, limits: Limits, seed: u64) {
        let mut state = self.state();
        (state.authority, state.time) = (Authority::new(limits, seed, 0), 0);
        state
            .polls
            .values()
            .filter_map(Weak::upgrade)
            .for_each(|poll| poll.notify_one());
    }

    /// Takes in a poll, holds it until there is news, its wait is over or `cut_short` ends, and answers it.
    pub async fn poll(
        &self,
        poll: Poll,
        cut_short: impl Future<Output = ()>,
    ) -> Result<Delivery, Unavailable> {
        let (cache, news) = (poll.cache, Arc::new(Notify::new()));
        let full = Unavailable("the authority has as many caches as it may");
        let Applied {
            effect: Effect::Received(Ok(until)),
            time: received,
            ..
        } = self.submit(Command::Receive(poll)).await?
        else {
            return Err(full);
        };
        let has_news = {
            let mut state = self.state();
            state.polls.insert(cache, Arc::downgrade(&news));
            state.authority.has_news(cache)
        };
        if !has_news && until > received {
            tokio::select! {
                _ = timeout(Duration::from_millis(until - received), news.notified()) => {}
                () = cut_short => {}
            }
        }
        match self
            .submit(Command::Answer { cache, received })
            .await?
            .effect
        {
            Effect::Answered(Ok(delivery)) => Ok(delivery),
            _ => Err(full),
        }
    }

    /// Carries out a revocation or a purge, and returns once it is in force.
    pub async fn enforce(&self, command: Command) -> Result<Report, Unavailable> {
        let Applied {
            effect,
            time,
            instant,
        } = self.submit(command).await?;
        let mut barrier = if let Effect::Pending(barrier) = effect {
            barrier
        } else {
            Barrier::default()
        };
        let margin = if self.log.is_some() {
            replicated::MAX_STEP
        } else {
            0
        };
        loop {
            let acknowledged = self.acknowledged.notified();
            // This machine's clock, since the log's stands still while Redis is away.
            let now = (time + instant.elapsed().as_millis() as Millis).saturating_sub(margin);
            let progress = self.state().authority.progress(&mut barrier, now);
            match progress {
                Progress::Settled(report) => return Ok(report),
                Progress::Waiting { until, .. } => {
                    drop(timeout(Duration::from_millis(until - now), acknowledged).await)
                }
            }
        }
    }
}
