//! Reads the replicated log and applies it to this replica's ledger.
//!
//! A log that Redis has cut short looks as sound as a whole one, but lacks leases that caches hold. So
//! a replica trusts the log only while it follows it without a break. After a missing number or a
//! failed read it appends a restart, which every replica obeys as if the authority had been restarted.
//! A replica that has just started trusts the log only if another one is still adding to it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::sleep;

use super::ledger::Ledger;
use super::replicated::{Entry, Log, MAX_STEP};
use crate::consistency::Limits;
use crate::sidecar::redis::{Primary, describe};
use crate::sidecar::system::random;
use crate::time::Millis;

const BATCH: usize = 1000;
const RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    /// It has just started, and is reading what is there.
    Replaying,
    /// It has read all that, and listens for a replica that vouches for it by adding more.
    Listening,
    InStep,
    /// It applies nothing before a restart of its own, which has this seed once it is appended.
    Lost(Option<u64>),
}

/// How far a replica has read.
struct Position {
    id: String,
    /// Absent unless it has applied every entry since a restart.
    number: Option<u64>,
    stamp: Millis,
    clock: Millis,
    trust: Trust,
}

impl Position {
    fn start(trust: Trust) -> Self {
        Self {
            id: "0".into(),
            number: None,
            stamp: 0,
            clock: 0,
            trust,
        }
    }

    fn lose_step(&mut self) {
        if self.trust == Trust::InStep {
            self.trust = Trust::Lost(None);
        }
    }
}

impl Log {
    /// Applies the log to `ledger`, for ever.
    pub async fn follow(&self, ledger: &Ledger, limits: Limits) {
        let mut position = Position::start(Trust::Replaying);
        let mut last_failure = String::new();
        loop {
            let failure = match Primary::find(&self.address).await.map(Arc::new) {
                Ok(primary) => tokio::select! {
                    failure = primary.watch() => failure,
                    failure = self.read(&primary, &mut position, ledger, limits) => failure,
                },
                Err(failure) => failure,
            };
            let was_in_step = self.trusted.send_replace(None).is_some();
            position.trust = Trust::Lost(None);
            let error = describe(&failure);
            if was_in_step || error != last_failure {
                tracing::warn!(error, "cannot read the log in Redis");
            }
            last_failure = error;
            sleep(RETRY_AFTER).await;
        }
    }

    /// Follows one server's log until that fails.
    async fn read(
        &self,
        primary: &Arc<Primary>,
        position: &mut Position,
        ledger: &Ledger,
        limits: Limits,
    ) -> anyhow::Error {
        loop {
            self.pending().retain(|_, sender| !sender.is_closed());
            if let Err(failure) = self.read_on(primary, position, ledger, limits).await {
                return failure;
            }
            self.trusted
                .send_replace((position.trust == Trust::InStep).then(|| primary.clone()));
            // The pause keeps replicas of two releases from trading restarts at full speed.
            if position.trust == Trust::Lost(None) {
                sleep(RETRY_AFTER).await;
            }
        }
    }

    async fn read_on(
        &self,
        primary: &Primary,
        position: &mut Position,
        ledger: &Ledger,
        limits: Limits,
    ) -> anyhow::Result<()> {
        if position.trust == Trust::Lost(None) {
            return self.restart(primary, position, limits).await;
        }
        type Streams = Option<Vec<(String, Vec<(String, (String, u64, String, Vec<u8>))>)>>;
        let mut read = ::redis::cmd("XREAD");
        read.arg("COUNT")
            .arg(BATCH)
            .arg("BLOCK")
            .arg(MAX_STEP)
            .arg("STREAMS")
            .arg(&self.stream)
            .arg(&position.id);
        let streams: Streams = primary.read_blocking(&read).await?;
        let entries: Vec<_> = streams
            .into_iter()
            .flatten()
            .flat_map(|(_, entries)| entries)
            .collect();
        let count = entries.len();
        for (id, (_, number, _, entry)) in entries {
            self.take(position, (number, stamp_of(&id)?), &entry, ledger);
            position.id = id;
        }
        position.trust = match position.trust {
            Trust::Replaying if count == BATCH => Trust::Replaying,
            Trust::Replaying if position.number.is_some() => Trust::Listening,
            Trust::Listening if count > 0 && position.number.is_some() => Trust::InStep,
            Trust::InStep if count > 0 || !self.is_behind(primary, position).await? => {
                Trust::InStep
            }
            Trust::Lost(seed) if count == BATCH => Trust::Lost(seed),
            _ => Trust::Lost(None),
        };
        Ok(())
    }

    /// Appends a restart, and reads on from just before it: a new Redis's ids may be lower than the old one's.
    async fn restart(
        &self,
        primary: &Primary,
        position: &mut Position,
        limits: Limits,
    ) -> anyhow::Result<()> {
        primary.wait_until_alone().await;
        let seed = random();
        let id = self
            .append(primary, &Entry::Restart { limits, seed })
            .await?;
        tracing::info!("the log in Redis is new or may be incomplete; beginning a new epoch");
        *position = Position {
            id: stamp_of(&id)?.saturating_sub(1).to_string(),
            ..Position::start(Trust::Lost(Some(seed)))
        };
        Ok(())
    }

    /// Whether the log has fewer entries than this replica has applied.
    async fn is_behind(&self, primary: &Primary, position: &Position) -> anyhow::Result<bool> {
        let get = ::redis::Cmd::get(&self.counter);
        let count: Option<u64> = primary
            .run(async move |mut connection| get.query_async(&mut connection).await)
            .await?;
        Ok(count < position.number)
    }

    fn take(
        &self,
        position: &mut Position,
        (number, stamp): (u64, Millis),
        entry: &[u8],
        ledger: &Ledger,
    ) {
        let step = stamp
            .saturating_sub(std::mem::replace(&mut position.stamp, stamp))
            .min(MAX_STEP);
        let is_next = position
            .number
            .take()
            .is_some_and(|last| last + 1 == number);
        let is_starting = matches!(position.trust, Trust::Replaying | Trust::Listening);
        match serde_json::from_slice(entry) {
            Ok(Entry::Restart { limits, seed }) => {
                if position.trust == Trust::Lost(Some(seed)) {
                    position.trust = Trust::InStep;
                } else if !is_starting && !is_next {
                    return position.lose_step();
                }
                ledger.restart(limits, seed);
                (position.number, position.clock) = (Some(number), 0);
            }
            Ok(Entry::Command { receipt, command }) => {
                let sender = self.pending().remove(&receipt);
                if !is_next {
                    return position.lose_step();
                }
                (position.number, position.clock) = (Some(number), position.clock + step);
                let applied = ledger.apply(*command, position.clock);
                sender.map(|sender| sender.send(applied));
            }
            Err(error) => {
                if position.trust == Trust::InStep {
                    tracing::warn!(%error, "an entry of the log in Redis is unreadable; is a replica of another release running?");
                }
                position.lose_step();
            }
        }
    }
}

/// When Redis made the entry with this id.
fn stamp_of(id: &str) -> anyhow::Result<Millis> {
    let stamp = id.split('-').next().and_then(|stamp| stamp.parse().ok());
    stamp.context("a stream id has no time")
}
