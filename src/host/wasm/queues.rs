//! A pool of shared queues. Envoy never frees one, so a filter takes over the name of one that has gone.

use std::cell::RefCell;

use proxy_wasm::hostcalls;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::shared::Shared;
use crate::store::{FORMAT, Queue, SharedData};

const RECORD: &str = "queues";

/// One for all caches of the process.
#[derive(Default, Serialize, Deserialize)]
struct Pool {
    made: u32,
    free: Vec<u32>,
}

thread_local! {
    /// The number in each open queue's name.
    static OPEN: RefCell<FxHashMap<Queue, u32>> = RefCell::default();
}

fn change_pool<T>(change: impl FnMut(&mut Pool) -> T) -> Option<T> {
    // No cache can have this name.
    let updated = Shared::new(b"\0queues").update_record(RECORD, Pool::default, change);
    updated.ok().map(|(_, outcome)| outcome)
}

/// A queue that wakes the current filter on this worker, and no other.
pub fn open() -> Option<Queue> {
    let number = change_pool(|pool| {
        pool.free.pop().unwrap_or_else(|| {
            pool.made = pool.made.wrapping_add(1);
            pool.made
        })
    })?;
    let queue = hostcalls::register_shared_queue(&format!("tenure.{FORMAT}.{number}")).ok()?;
    // Each wake takes one message, so any left for the last owner would delay all that follow.
    while take(queue).is_some() {}
    OPEN.with_borrow_mut(|open| open.insert(queue, number));
    Some(queue)
}

pub fn close(queue: Queue) {
    if let Some(number) = OPEN.with_borrow_mut(|open| open.remove(&queue)) {
        change_pool(|pool| pool.free.push(number));
    }
}

pub fn send(queue: Queue, message: u64) {
    let _nobody_waits = hostcalls::enqueue_shared_queue(queue, Some(&message.to_le_bytes()));
}

pub fn take(queue: Queue) -> Option<u64> {
    let message = hostcalls::dequeue_shared_queue(queue).ok()??;
    Some(u64::from_le_bytes(message.try_into().unwrap_or_default()))
}
