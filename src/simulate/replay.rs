//! One pass over a trace, through the store's own index with no bodies behind it.

use std::convert::Infallible;
use std::io;

use indicatif::ProgressBar;
use serde::Serialize;

use super::trace::{Object, Operation, Trace};
use crate::config::Settings;
use crate::policy::{Tuning, Worth};
use crate::random::mix;
pub use crate::store::Overhead;
use crate::store::{self, Address, Entry, Index, Memory, kind};
use crate::time::Millis;

/// What a typical response's headers and key take in the store, beside its URL. Logs do not tell.
pub const HEAD_BYTES: u64 = 350;
const PROGRESS_STEP: u64 = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Ratios {
    pub object_hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// The share of the origin's time that hits save, if the logs tell it.
    pub time_saved_ratio: Option<f64>,
}

/// A cache that holds sizes only.
pub struct Model {
    index: Index<Memory>,
    overhead: Overhead,
    max_object_size: u64,
    /// Counts the operations, since a log's own times may have only whole seconds.
    clock: Millis,
}

impl Model {
    pub fn new(settings: &Settings, overhead: Overhead) -> Self {
        let tuning = Tuning::of(settings);
        let index = Index::new(
            Memory::default(),
            store::pages_for(tuning.capacity),
            tuning,
            overhead,
        );
        Self {
            index,
            overhead,
            max_object_size: settings.max_object_size.0,
            clock: 0,
        }
    }

    fn address(number: usize) -> Address {
        Address {
            key: mix(number as u64 + 1),
            ..Address::default()
        }
    }

    pub fn holds(&self, number: usize) -> bool {
        self.index.find(Self::address(number)).is_some()
    }

    /// Whether it is a hit.
    pub fn read(&mut self, number: usize) -> bool {
        self.clock += 1;
        let found = self.index.find(Self::address(number));
        found
            .inspect(|entry| self.index.note_hit(entry, self.clock))
            .is_some()
    }

    /// Offers an object, which the policy may refuse.
    pub fn offer(&mut self, number: usize, object: &Object) {
        if object.size > self.max_object_size {
            return;
        }
        let size = u32::try_from(charge(object, self.overhead)).unwrap_or(u32::MAX);
        let fetch_time = object
            .fetch_time
            .unwrap_or(0)
            .try_into()
            .unwrap_or(u16::MAX);
        let (address, worth) = (Self::address(number), Worth { size, fetch_time });
        let reserved = self
            .index
            .admit(address, worth, size.into(), self.clock)
            .and_then(|standing| {
                self.index.reserve(
                    Entry {
                        address,
                        charge: size,
                        worth,
                        standing,
                        ..Entry::default()
                    },
                    self.clock,
                )
            });
        if let Ok(reserved) = reserved {
            let _uncontended = self.index.commit(
                Entry {
                    kind: kind::OBJECT,
                    ..reserved
                },
                |_| Ok::<_, Infallible>(()),
            );
        }
    }

    pub fn remove(&mut self, number: usize) {
        if let Some(entry) = self.index.find(Self::address(number)) {
            self.index.remove(&entry);
        }
    }
}

fn charge(object: &Object, overhead: Overhead) -> u64 {
    match overhead {
        Overhead::SetAside => object.size,
        Overhead::Counted => store::charge_for(object.size, HEAD_BYTES + object.url.len() as u64),
    }
}

/// The capacity in which nothing is ever evicted, give or take the pages of the index.
pub fn bytes_to_hold(trace: &Trace) -> u64 {
    trace.objects.iter().fold(0, |sum, object| {
        sum.saturating_add(charge(object, Overhead::Counted))
    })
}

pub fn through_store(
    trace: &Trace,
    settings: &Settings,
    overhead: Overhead,
    progress: &ProgressBar,
) -> io::Result<Ratios> {
    let mut cache = Model::new(settings, overhead);
    replay(trace, progress, |number, operation| {
        if operation == Operation::Write {
            cache.remove(number);
            return false;
        }
        let is_hit = cache.read(number);
        if !is_hit {
            cache.offer(number, &trace.objects[number]);
        }
        is_hit
    })
}

pub fn through_infinite_cache(trace: &Trace, max_object_size: u64) -> io::Result<Ratios> {
    let mut held = vec![false; trace.objects.len()];
    replay(trace, &ProgressBar::hidden(), |number, operation| {
        let is_kept = operation == Operation::Read && trace.objects[number].size <= max_object_size;
        std::mem::replace(&mut held[number], is_kept)
    })
}

/// `is_hit` gets every request, and what it says of the reads is counted.
pub fn replay(
    trace: &Trace,
    progress: &ProgressBar,
    mut is_hit: impl FnMut(usize, Operation) -> bool,
) -> io::Result<Ratios> {
    let (mut all, mut hits) = ([0.0; 3], [0.0; 3]);
    for (done, request) in (1..).zip(trace.requests()) {
        let request = request?;
        let is_hit = is_hit(request.object, request.operation);
        if request.operation == Operation::Read {
            let object = &trace.objects[request.object];
            let amounts =
                [1, object.size, object.fetch_time.unwrap_or(0)].map(|amount| amount as f64);
            for (at, amount) in amounts.into_iter().enumerate() {
                all[at] += amount;
                hits[at] += if is_hit { amount } else { 0.0 };
            }
        }
        if done % PROGRESS_STEP == 0 {
            progress.inc(PROGRESS_STEP);
        }
    }
    let ratio = |at: usize| hits[at] / all[at].max(1.0);
    Ok(Ratios {
        object_hit_ratio: ratio(0),
        byte_hit_ratio: ratio(1),
        time_saved_ratio: trace.is_timed().then(|| ratio(2)),
    })
}
