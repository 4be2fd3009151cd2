//! Replays a trace once for each policy and capacity.

use std::num::NonZero;
use std::sync::Mutex;
use std::thread;

use clap::ValueEnum;
use indicatif::ProgressBar;
use serde::Serialize;

use super::replay::{self, Overhead, Ratios};
use super::trace::Trace;
use crate::config::{ByteSize, Cost, GIB, KIB, PolicyName, Settings};

const DEFAULT_CAPACITIES: u32 = 9;
const LEAST_DEFAULT_CAPACITY: u64 = 64 * KIB;
const MOST_DEFAULT_CAPACITY: u64 = 64 * GIB;
/// Each thread holds one whole index.
const MAX_THREADS: usize = 8;

/// A policy with its cost. In a tie the earlier one is recommended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Candidate {
    Gdsp,
    GdspBytes,
    GdspTime,
    Slru,
    Lfu,
    Lru,
    Mru,
}

impl Candidate {
    pub fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    pub fn policy(self) -> (PolicyName, Cost) {
        match self {
            Self::Gdsp => (PolicyName::Gdsp, Cost::Hits),
            Self::GdspBytes => (PolicyName::Gdsp, Cost::Bytes),
            Self::GdspTime => (PolicyName::Gdsp, Cost::Time),
            Self::Slru => (PolicyName::Slru, Cost::Hits),
            Self::Lfu => (PolicyName::Lfu, Cost::Hits),
            Self::Lru => (PolicyName::Lru, Cost::Hits),
            Self::Mru => (PolicyName::Mru, Cost::Hits),
        }
    }

    /// All that mean something for `trace`.
    pub fn all_for(trace: &Trace) -> Vec<Self> {
        let all = Self::value_variants().iter().copied();
        all.filter(|&candidate| candidate != Self::GdspTime || trace.is_timed())
            .collect()
    }
}

/// Powers of two, up to the first that holds every object.
pub fn default_capacities(trace: &Trace) -> Vec<u64> {
    let everything =
        replay::bytes_to_hold(trace).clamp(LEAST_DEFAULT_CAPACITY, MOST_DEFAULT_CAPACITY);
    let halvings = (0..DEFAULT_CAPACITIES)
        .rev()
        .map(|step| everything.next_power_of_two() >> step);
    halvings
        .filter(|&capacity| capacity >= LEAST_DEFAULT_CAPACITY)
        .collect()
}

pub struct Sweep {
    /// What every replay shares.
    pub settings: Settings,
    pub overhead: Overhead,
    pub candidates: Vec<Candidate>,
    pub capacities: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Outcome {
    pub policy: Candidate,
    pub capacity_bytes: u64,
    #[serde(flatten)]
    pub ratios: Ratios,
}

impl Sweep {
    /// The outcomes, by capacity and then by policy. `progress` counts the requests replayed.
    pub fn run(&self, trace: &Trace, progress: &ProgressBar) -> anyhow::Result<Vec<Outcome>> {
        let mut jobs: Vec<_> = (self.capacities.iter())
            .flat_map(|&capacity| {
                self.candidates
                    .iter()
                    .map(move |&candidate| (capacity, candidate))
            })
            .collect();
        jobs.sort_unstable();
        jobs.dedup();
        progress.set_length(jobs.len() as u64 * (trace.reads + trace.writes));

        let threads = thread::available_parallelism()
            .map_or(1, NonZero::get)
            .min(MAX_THREADS);
        let jobs = Mutex::new(jobs);
        let work = || -> anyhow::Result<Vec<Outcome>> {
            std::iter::from_fn(|| jobs.lock().ok()?.pop())
                .map(|(capacity, candidate)| self.replay(trace, candidate, capacity, progress))
                .collect()
        };
        let mut outcomes = Vec::new();
        thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            for worker in workers {
                outcomes.extend(
                    worker
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                );
            }
            anyhow::Ok(())
        })?;
        outcomes.sort_unstable_by_key(|outcome| (outcome.capacity_bytes, outcome.policy));
        Ok(outcomes)
    }

    fn replay(
        &self,
        trace: &Trace,
        policy: Candidate,
        capacity_bytes: u64,
        progress: &ProgressBar,
    ) -> anyhow::Result<Outcome> {
        let mut settings = self.settings.clone();
        settings.capacity = ByteSize(capacity_bytes);
        (settings.policy, settings.gdsp.cost) = policy.policy();
        let ratios = replay::through_store(trace, &settings, self.overhead, progress)?;
        Ok(Outcome {
            policy,
            capacity_bytes,
            ratios,
        })
    }
}
