//! The connection to Redis or Valkey, which replicas of the sidecar share their state through.

mod address;
mod connect;
mod primary;
mod sentinel;
mod tls;

use std::time::Duration;

use anyhow::Context;
use redis::RedisResult;
use redis::aio::MultiplexedConnection;
use tokio::sync::Mutex;
use tokio::time::timeout;

pub use self::address::Address;
pub use self::connect::describe;
pub use self::primary::Primary;

/// The longest wait for Redis, connecting included.
pub const TIMEOUT: Duration = Duration::from_secs(1);

/// The name of a key, with the version of what is kept there.
pub fn key(name: &str) -> String {
    format!("tenure:v1:{name}")
}

async fn in_time<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    timeout(TIMEOUT, work).await.context("Redis timed out")?
}

/// Connects when it is first used, and again after any failure. It is for what may be lost or be out
/// of date; the rest needs a [`Primary`].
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

    pub async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl FnOnce(MultiplexedConnection) -> F,
    ) -> anyhow::Result<T> {
        let outcome = in_time(async {
            let connection = match &mut *self.connection.lock().await {
                Some(connection) => connection.clone(),
                absent => absent.insert(self.address.connect().await?).clone(),
            };
            Ok(work(connection).await?)
        })
        .await;
        if outcome.is_err()
            && let Ok(mut connection) = self.connection.try_lock()
        {
            *connection = None;
        }
        outcome
    }
}
