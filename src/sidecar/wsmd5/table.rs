//! Where WSMD5 keeps what it knows. A table forgets the rows written longest ago, and one that fails
//! reads as empty: either only costs a download.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use super::embedded::Embedded;
use crate::dedup::Name;
use crate::sidecar::redis::{Redis, key};

const PUT: &str = "redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
local newest = redis.call('ZRANGE', KEYS[2], -1, -1, 'WITHSCORES')
redis.call('ZADD', KEYS[2], (newest[2] or 0) + 1, ARGV[1])
if redis.call('ZCARD', KEYS[2]) > tonumber(ARGV[3]) then
  redis.call('HDEL', KEYS[1], redis.call('ZPOPMIN', KEYS[2])[1])
end";

pub enum Table {
    Embedded(Arc<Embedded>),
    Shared { redis: Box<Redis>, max_rows: u64 },
}

impl Table {
    pub async fn get<T: DeserializeOwned>(&self, name: Name) -> Option<T> {
        let row = async {
            match self {
                Self::Embedded(table) => {
                    let table = table.clone();
                    spawn_blocking(move || table.get(name)).await?
                }
                Self::Shared { redis, .. } => {
                    let get = ::redis::Cmd::hget(key("digests"), &name.0[..]);
                    redis
                        .run(async move |mut connection| get.query_async(&mut connection).await)
                        .await
                }
            }
        };
        postcard::from_bytes(&row.await.inspect_err(warn).ok()??).ok()
    }

    /// When this succeeds, the rows survive a crash.
    pub async fn put(&self, rows: Vec<(Name, Vec<u8>)>) -> anyhow::Result<()> {
        let put = async {
            match self {
                Self::Embedded(table) => {
                    let table = table.clone();
                    spawn_blocking(move || table.put(&rows).and_then(|()| table.flush())).await?
                }
                Self::Shared { redis, max_rows } => {
                    let mut all = ::redis::pipe();
                    for (name, row) in rows {
                        let keys = [key("digests"), key("digests-order")];
                        all.cmd("EVAL")
                            .arg(PUT)
                            .arg(keys.len())
                            .arg(&keys)
                            .arg(&name.0[..])
                            .arg(row)
                            .arg(max_rows)
                            .ignore();
                    }
                    redis
                        .run(async move |mut connection| all.query_async(&mut connection).await)
                        .await
                }
            }
        };
        put.await.inspect_err(warn)
    }
}

pub fn row(name: Name, value: &impl Serialize) -> (Name, Vec<u8>) {
    (name, postcard::to_allocvec(value).unwrap_or_default())
}

fn warn(error: &anyhow::Error) {
    tracing::warn!(error = format!("{error:#}"), "cannot use the digest table");
}
