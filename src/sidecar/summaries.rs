//! Holds each node's latest summary for its neighbours.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use lru::LruCache;

use super::Settings;
use super::message::{Message, Unavailable};
use super::redis::{self, Redis};
use crate::tier::{Exchange, SUMMARIES_PATH, Summaries, Summary};

/// Longer than any node's `summary_interval`.
const LIFETIME: Duration = Duration::from_secs(90);
const MAX_BYTES: usize = 256 << 20;
const MAX_NODES: usize = 4096;
const MAX_WANTED: usize = 64;
const MAX_NAME: usize = 64;

enum Board {
    Own(Mutex<LruCache<String, (Instant, Summary)>>),
    Shared(Box<Redis>),
}

pub fn routes(settings: &Settings) -> Router {
    let board = match &settings.redis {
        Some(address) => Board::Shared(Box::new(Redis::new(address.clone()))),
        None => Board::Own(Mutex::new(LruCache::unbounded())),
    };
    Router::new()
        .route(SUMMARIES_PATH, post(exchange))
        .with_state(Arc::new(board))
}

async fn exchange(
    State(board): State<Arc<Board>>,
    Message(exchange): Message<Exchange>,
) -> Result<Json<Summaries>, Unavailable> {
    let Exchange {
        node,
        summary,
        mut wanted,
    } = exchange;
    let node: String = node.chars().take(MAX_NAME).collect();
    wanted.truncate(MAX_WANTED);
    let found: Vec<Option<Summary>> = match &*board {
        Board::Own(held) => {
            let mut held = held.lock().unwrap_or_else(PoisonError::into_inner);
            held.put(node, (Instant::now(), summary));
            while held.len() > MAX_NODES
                || held
                    .iter()
                    .map(|(_, (_, summary))| summary.bytes())
                    .sum::<usize>()
                    > MAX_BYTES
            {
                held.pop_lru();
            }
            let current = |node| {
                held.peek(node)
                    .filter(|(time, _)| time.elapsed() < LIFETIME)
            };
            wanted
                .iter()
                .map(|node| Some(current(node)?.1.clone()))
                .collect()
        }
        Board::Shared(redis) => {
            let (key, mut all) = (
                |node: &str| redis::key(&format!("summary:{node}")),
                ::redis::pipe(),
            );
            all.set_ex(key(&node), String::from(summary), LIFETIME.as_secs())
                .ignore();
            wanted.iter().for_each(|node| _ = all.get(key(node)));
            let texts = redis
                .run(async move |mut connection| {
                    all.query_async::<Vec<Option<String>>>(&mut connection)
                        .await
                })
                .await;
            let texts = texts.map_err(|_| Unavailable("Redis is not answering"))?;
            texts
                .into_iter()
                .map(|text| text?.try_into().ok())
                .collect()
        }
    };
    Ok(Json(
        wanted
            .into_iter()
            .zip(found)
            .filter_map(|(node, summary)| Some((node, summary?)))
            .collect(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn beyond_256_mib_the_oldest_summary_goes() {
        let board = Arc::new(Board::Own(Mutex::new(LruCache::unbounded())));
        for node in 0..=512 {
            let largest = Exchange {
                node: node.to_string(),
                summary: Summary::sized_for(u64::MAX),
                wanted: vec!["0".into()],
            };
            let Ok(Json(found)) = exchange(State(board.clone()), Message(largest)).await else {
                panic!("{node} was refused");
            };
            assert_eq!(found.is_empty(), node == 512);
        }
    }
}
