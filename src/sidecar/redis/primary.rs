//! One server, for as long as it is known to be the primary.
//!
//! After a failover the old primary may go on taking writes, and a connection to it shows nothing. If
//! one replica of the sidecar stayed there while another moved on, each would be an authority of its
//! own. So a replica keeps checking that a new connection leads to the server it uses, and uses that
//! server only for [`TRUST`] after a check. One that finds another primary waits as long for the rest.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::{Address, describe, in_time, key};
use crate::sidecar::system::random;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// How long a server is used after a check: until the next one is due and could have timed out.
const TRUST: Duration = CHECK_INTERVAL.saturating_add(super::TIMEOUT);

pub struct Primary {
    address: Address,
    commands: MultiplexedConnection,
    /// A blocking read needs a connection to itself.
    reads: MultiplexedConnection,
    found: Instant,
    trusted_until: watch::Sender<Instant>,
}

impl Primary {
    pub async fn find(address: &Address) -> anyhow::Result<Self> {
        let outcome = Self::connect(address).await;
        outcome.map_err(|error| match address.advice(&error) {
            Some(advice) => anyhow!("{}; {advice}", describe(&error)),
            None => error,
        })
    }

    async fn connect(address: &Address) -> anyhow::Result<Self> {
        let commands = in_time(address.connect()).await?;
        let checked = Instant::now();
        let reads = in_time(connect_again(address, commands.clone())).await?;
        Ok(Self {
            address: address.clone(),
            commands,
            reads,
            found: Instant::now(),
            trusted_until: watch::Sender::new(checked + TRUST),
        })
    }

    /// Returns once no replica can be using an earlier primary.
    pub async fn wait_until_alone(&self) {
        // The replicas' clocks may differ a little in rate.
        sleep_until(self.found + TRUST + TRUST / 50).await;
    }

    /// Checks until the trust in this server runs out, and says why it did.
    pub async fn watch(&self) -> anyhow::Error {
        let mut failure = None;
        loop {
            let deadline = *self.trusted_until.borrow();
            let check = async {
                sleep(if failure.is_some() {
                    RETRY_AFTER
                } else {
                    CHECK_INTERVAL
                })
                .await;
                let checked = Instant::now();
                connect_again(&self.address, self.commands.clone())
                    .await
                    .map(|_| checked)
            };
            match timeout_at(deadline, check).await {
                Ok(Ok(checked)) => {
                    self.trusted_until.send_replace(checked + TRUST);
                    failure = None;
                }
                Ok(Err(error)) => failure = Some(error),
                Err(_) => return failure.unwrap_or_else(|| anyhow!("Redis timed out")),
            }
        }
    }

    pub async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl FnOnce(MultiplexedConnection) -> F,
    ) -> anyhow::Result<T> {
        self.while_trusted(work(self.commands.clone())).await
    }

    pub async fn read_blocking<T: FromRedisValue>(&self, read: &Cmd) -> anyhow::Result<T> {
        self.while_trusted(read.query_async(&mut self.reads.clone()))
            .await
    }

    async fn while_trusted<T>(
        &self,
        work: impl Future<Output = RedisResult<T>>,
    ) -> anyhow::Result<T> {
        let outcome = in_time(async { Ok(work.await?) }).await?;
        ensure!(
            Instant::now() < *self.trusted_until.borrow(),
            "this server is no longer known to be the primary"
        );
        Ok(outcome)
    }
}

/// A new connection to `address`, if that leads to the server of `old`: it must find what `old` has just written.
async fn connect_again(
    address: &Address,
    mut old: MultiplexedConnection,
) -> anyhow::Result<MultiplexedConnection> {
    let witness = key(&format!("witness:{:016x}", random()));
    Cmd::set_ex(&witness, 1, TRUST.as_secs() + 1)
        .exec_async(&mut old)
        .await?;
    let mut new = address.connect().await?;
    // A replica of the old server may have it too, but takes no writes.
    let is_same: bool = Cmd::del(&witness).query_async(&mut new).await?;
    ensure!(is_same, "the primary has moved");
    Ok(new)
}
