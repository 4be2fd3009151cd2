//! One authority on several replicas. Each command is appended to a Redis stream, and every replica
//! applies the whole stream in order, so Redis alone decides that order.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::applied::Applied;
use crate::consistency::{Command, Limits};
use crate::sidecar::message::Unavailable;
use crate::sidecar::redis::{self, Address, Primary};
use crate::sidecar::system::random;
use crate::time::Millis;

/// The most that the authority's clock moves between two entries, so that a step of Redis's clock
/// cannot end a volume lease early by more than this. Writes allow for it.
pub const MAX_STEP: Millis = 250;
/// A replica that starts after more commands than this cannot replay them, and restarts the authority.
const MAX_ENTRIES: u64 = 200_000;

const APPEND: &str = "local number = redis.call('INCR', KEYS[2])
return redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'number', number, 'entry', ARGV[2])";

/// The number in the names is that of the authority's rules. Replicas that would apply a command in
/// different ways cannot read each other's entries, and so never share an epoch.
#[derive(Serialize, Deserialize)]
pub(super) enum Entry {
    #[serde(rename = "restart-2")]
    Restart { limits: Limits, seed: u64 },
    #[serde(rename = "command-2")]
    Command { receipt: u64, command: Box<Command> },
}

pub struct Log {
    pub(super) address: Address,
    pub(super) stream: String,
    pub(super) counter: String,
    append: ::redis::Script,
    last_receipt: AtomicU64,
    /// This replica's commands that have yet to come back.
    pending: Mutex<HashMap<u64, oneshot::Sender<Applied>>>,
    /// The server whose log this replica trusts. Until there is one, it appends no command.
    pub(super) trusted: watch::Sender<Option<Arc<Primary>>>,
}

impl Log {
    pub fn new(address: Address) -> Self {
        Self {
            stream: redis::key("log"),
            counter: redis::key("count"),
            address,
            append: ::redis::Script::new(APPEND),
            last_receipt: AtomicU64::new(random()),
            pending: Mutex::default(),
            trusted: watch::Sender::new(None),
        }
    }

    pub(super) fn pending(&self) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<Applied>>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the entry's id.
    pub(super) async fn append(&self, primary: &Primary, entry: &Entry) -> anyhow::Result<String> {
        let mut call = self.append.prepare_invoke();
        call.key(&self.stream)
            .key(&self.counter)
            .arg(MAX_ENTRIES)
            .arg(serde_json::to_vec(entry)?);
        primary
            .run(async move |mut connection| call.invoke_async(&mut connection).await)
            .await
    }

    pub async fn submit(&self, command: Command) -> Result<Applied, Unavailable> {
        let receipt = self.last_receipt.fetch_add(1, Ordering::Relaxed);
        let (sender, applied) = oneshot::channel();
        let outcome = async {
            let mut trusted = self.trusted.subscribe();
            let joined = trusted.wait_for(Option::is_some);
            let primary = timeout(redis::TIMEOUT, joined).await.ok()?.ok()?.clone()?;
            self.pending().insert(receipt, sender);
            self.append(
                &primary,
                &Entry::Command {
                    receipt,
                    command: Box::new(command),
                },
            )
            .await
            .ok()?;
            timeout(redis::TIMEOUT, applied).await.ok()?.ok()
        };
        outcome.await.ok_or(Unavailable("Redis is not answering"))
    }
}
