//! One authority on several replicas. Each command is appended to a Redis stream, and every replica
//! applies the whole stream in order, so Redis alone decides that order.
//!
//! Entries are numbered. A replica that finds a number missing, because Redis has lost or trimmed
//! data, appends a restart, which every replica obeys as if the authority had been restarted.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::ledger::{Applied, Ledger};
use crate::consistency::{Command, Limits};
use crate::sidecar::redis::{self, Redis};
use crate::sidecar::{Unavailable, random};
use crate::time::Millis;

/// The most that the authority's clock moves between two entries, so that a step of Redis's clock
/// cannot end a volume lease early by more than this. Writes allow for it.
pub const MAX_STEP: Millis = 250;
/// A replica that starts after more commands than this cannot replay them, and restarts the authority.
const MAX_ENTRIES: u64 = 200_000;
const BATCH: usize = 1000;
const RETRY_AFTER: Duration = Duration::from_millis(100);

const APPEND: &str = "local number = redis.call('INCR', KEYS[2])
return redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'number', number, 'entry', ARGV[2])";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Restart { limits: Limits, seed: u64 },
    Command { receipt: u64, command: Box<Command> },
}

pub struct Log {
    redis: Redis,
    stream: String,
    counter: String,
    append: ::redis::Script,
    last_receipt: AtomicU64,
    /// This replica's commands that have yet to come back.
    pending: Mutex<HashMap<u64, oneshot::Sender<Applied>>>,
}

/// How far a replica has read.
#[derive(Default)]
struct Position {
    id: String,
    /// Absent while it is out of step with the log.
    number: Option<u64>,
    stamp: Millis,
    clock: Millis,
}

impl Log {
    pub fn new(redis: Redis) -> Self {
        Self {
            stream: redis.key("log"),
            counter: redis.key("count"),
            redis,
            append: ::redis::Script::new(APPEND),
            last_receipt: AtomicU64::new(random()),
            pending: Mutex::default(),
        }
    }

    fn pending(&self) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<Applied>>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn append(&self, entry: &Entry) -> anyhow::Result<()> {
        let mut call = self.append.prepare_invoke();
        call.key(&self.stream)
            .key(&self.counter)
            .arg(MAX_ENTRIES)
            .arg(serde_json::to_vec(entry)?);
        self.redis
            .run(async move |mut connection| call.invoke_async(&mut connection).await)
            .await
    }

    pub async fn submit(&self, command: Command) -> Result<Applied, Unavailable> {
        let (receipt, (sender, applied)) = (
            self.last_receipt.fetch_add(1, Ordering::Relaxed),
            oneshot::channel(),
        );
        self.pending().insert(receipt, sender);
        let outcome = async {
            self.append(&Entry::Command {
                receipt,
                command: Box::new(command),
            })
            .await
            .ok()?;
            timeout(redis::TIMEOUT, applied).await.ok()?.ok()
        };
        outcome.await.ok_or(Unavailable("Redis is not answering"))
    }

    /// Applies the log to `ledger`, for ever.
    pub async fn follow(&self, ledger: &Ledger, limits: Limits) {
        let (mut position, mut was_failing) = (
            Position {
                id: "0".into(),
                ..Position::default()
            },
            false,
        );
        // A blocking read needs a connection to itself.
        let reader = self.redis.separate();
        loop {
            self.pending().retain(|_, sender| !sender.is_closed());
            let outcome = self.read_on(&reader, &mut position, ledger, limits).await;
            if let Err(error) = &outcome {
                if !was_failing {
                    tracing::warn!(error = format!("{error:#}"), "cannot read the log in Redis");
                }
                sleep(RETRY_AFTER).await;
            }
            was_failing = outcome.is_err();
        }
    }

    async fn read_on(
        &self,
        reader: &Redis,
        position: &mut Position,
        ledger: &Ledger,
        limits: Limits,
    ) -> anyhow::Result<()> {
        type Streams = Option<Vec<(String, Vec<(String, (String, u64, String, Vec<u8>))>)>>;
        let mut read = ::redis::cmd("XREAD");
        read.arg("COUNT")
            .arg(BATCH)
            .arg("BLOCK")
            .arg(MAX_STEP)
            .arg("STREAMS")
            .arg(&self.stream)
            .arg(&position.id);
        let streams: Streams = reader
            .run(async move |mut connection| read.query_async(&mut connection).await)
            .await?;
        let entries: Vec<_> = streams
            .into_iter()
            .flatten()
            .flat_map(|(_, entries)| entries)
            .collect();
        let count = entries.len();
        for (id, (_, number, _, entry)) in entries {
            let stamp = id
                .split('-')
                .next()
                .and_then(|stamp| stamp.parse().ok())
                .context("a stream id has no time")?;
            self.take(position, (number, stamp), &entry, ledger);
            position.id = id;
        }
        if count == 0 && self.is_behind(position).await? {
            // A new Redis, whose clock may be behind the old one's.
            *position = Position {
                id: "0".into(),
                ..Position::default()
            };
        } else if count < BATCH && position.number.is_none() {
            tracing::info!("the log in Redis is new or incomplete; beginning a new epoch");
            self.append(&Entry::Restart {
                limits,
                seed: random(),
            })
            .await?;
        }
        Ok(())
    }

    /// Whether the log has fewer entries than this replica has applied.
    async fn is_behind(&self, position: &Position) -> anyhow::Result<bool> {
        let get = ::redis::Cmd::get(&self.counter);
        let count: Option<u64> = self
            .redis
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
        match serde_json::from_slice(entry) {
            Ok(Entry::Restart { limits, seed }) => {
                ledger.restart(limits, seed);
                (position.number, position.clock) = (Some(number), 0);
            }
            Ok(Entry::Command { receipt, command }) => {
                let sender = self.pending().remove(&receipt);
                if is_next {
                    (position.number, position.clock) = (Some(number), position.clock + step);
                    let applied = ledger.apply(*command, position.clock);
                    sender.map(|sender| sender.send(applied));
                }
            }
            Err(error) => tracing::warn!(%error, "an entry of the log in Redis is unreadable"),
        }
    }
}
