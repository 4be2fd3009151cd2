//! The connection to Redis or Valkey, which replicas of the sidecar share their state through.

use std::fmt;
use std::time::Duration;

use anyhow::Context;
use redis::aio::MultiplexedConnection;
use redis::{Client, RedisResult};
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::timeout;

/// The longest wait for Redis, connecting included.
pub const TIMEOUT: Duration = Duration::from_secs(1);

/// Such as `redis://:PASSWORD@HOST:6379/0`. It is never printed.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(Client);

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        Client::open(url)
            .map(Self)
            .map_err(|_| "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]")
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Address(..)")
    }
}

/// Connects when it is first used, and again after any failure.
pub struct Redis {
    address: Address,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Redis {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            connection: Mutex::default(),
        }
    }

    /// The same server, over another connection.
    pub fn separate(&self) -> Self {
        Self::new(self.address.clone())
    }

    /// The name of a key, with the version of what is kept there.
    pub fn key(&self, name: &str) -> String {
        format!("tenure:v1:{name}")
    }

    pub async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl FnOnce(MultiplexedConnection) -> F,
    ) -> anyhow::Result<T> {
        let attempt = async {
            let connection = match &mut *self.connection.lock().await {
                Some(connection) => connection.clone(),
                absent => absent
                    .insert(self.address.0.get_multiplexed_async_connection().await?)
                    .clone(),
            };
            work(connection).await
        };
        let outcome = timeout(TIMEOUT, attempt)
            .await
            .context("Redis timed out")
            .and_then(|outcome| Ok(outcome?));
        if outcome.is_err()
            && let Ok(mut connection) = self.connection.try_lock()
        {
            *connection = None;
        }
        outcome
    }
}
