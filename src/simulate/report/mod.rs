//! What a sweep found, in each form that it can be written in.

pub mod figures;
pub mod grid;
mod html;
mod plot;
mod prose;
mod render;

use std::cmp::Reverse;

use indicatif::ProgressBar;
use serde::Serialize;

use self::figures::{percent, size};
use self::grid::{Cell, Grid};
pub use self::prose::unreadable_warning;
pub use self::render::Form;
use super::advice::{Goal, Recommendation, recommend};
use super::replay::{self, Overhead, Ratios};
use super::sweep::{Candidate, Outcome, Sweep};
use super::trace::{LeftOut, Object, Summary, Trace};
use crate::time::Millis;

/// Of the JSON form. Fields may be added without changing it.
const VERSION: u32 = 1;
const POPULAR_OBJECTS: usize = 10;

#[derive(Serialize)]
pub struct Report<'a> {
    version: u32,
    logs: &'a [Summary],
    requests: u64,
    writes: u64,
    left_out: LeftOut,
    duration_ms: Millis,
    objects: u64,
    unique_bytes: u64,
    max_object_size: u64,
    oversized_objects: u64,
    overhead: Overhead,
    infinite: Ratios,
    results: Vec<Outcome>,
    #[serde(skip)]
    goal: Goal,
    recommendation: Option<Recommendation>,
    #[serde(skip)]
    popular: Vec<&'a Object>,
}

impl<'a> Report<'a> {
    /// Runs `sweep` over `trace`.
    pub fn new(
        trace: &'a Trace,
        sweep: &Sweep,
        goal: Goal,
        progress: &ProgressBar,
    ) -> anyhow::Result<Self> {
        let max_object_size = sweep.settings.max_object_size.0;
        let results = sweep.run(trace, progress)?;
        let infinite = replay::through_infinite_cache(trace, max_object_size)?;
        Ok(Self {
            version: VERSION,
            logs: &trace.logs,
            requests: trace.reads,
            writes: trace.writes,
            left_out: trace.left_out,
            duration_ms: trace.duration,
            objects: trace.objects.len() as u64,
            unique_bytes: trace.unique_bytes(),
            max_object_size,
            oversized_objects: trace
                .objects
                .iter()
                .filter(|object| object.size > max_object_size)
                .count() as u64,
            overhead: sweep.overhead,
            recommendation: recommend(goal, &results, &infinite, &sweep.settings),
            infinite,
            results,
            goal,
            popular: most_read(&trace.objects),
        })
    }

    /// The goals that the logs say enough to measure.
    fn goals(&self) -> impl Iterator<Item = Goal> {
        [Goal::Hits, Goal::Bytes]
            .into_iter()
            .chain(self.infinite.time_saved_ratio.map(|_| Goal::Time))
    }

    fn by_capacity(&self) -> impl Iterator<Item = &[Outcome]> {
        self.results
            .chunk_by(|a, b| a.capacity_bytes == b.capacity_bytes)
    }

    fn candidates(&self) -> impl Iterator<Item = Candidate> {
        self.by_capacity()
            .take(1)
            .flatten()
            .map(|outcome| outcome.policy)
    }

    fn outcomes_of(&self, candidate: Candidate) -> impl Iterator<Item = &Outcome> {
        self.results
            .iter()
            .filter(move |outcome| outcome.policy == candidate)
    }

    fn grid(&self, goal: Goal) -> Grid {
        let row = |peers: &[Outcome]| {
            let scores: Vec<_> = peers
                .iter()
                .map(|outcome| goal.of(&outcome.ratios))
                .collect();
            let best = percent(scores.iter().copied().fold(0.0, f64::max));
            let is_contest = scores.iter().any(|&score| percent(score) != best);
            let mut cells = vec![Cell::from(size(peers[0].capacity_bytes))];
            cells.extend(scores.into_iter().map(percent).map(|text| Cell {
                is_best: is_contest && text == best,
                text,
            }));
            cells.push(percent(goal.of(&self.infinite)).into());
            cells
        };
        let policies = self.candidates().map(Candidate::name);
        Grid {
            title: goal.measure().to_owned(),
            header: ["capacity".to_owned()]
                .into_iter()
                .chain(policies)
                .chain(["infinite".to_owned()])
                .collect(),
            rows: self.by_capacity().map(row).collect(),
        }
    }
}

fn most_read(objects: &[Object]) -> Vec<&Object> {
    let mut objects: Vec<_> = objects.iter().collect();
    if objects.len() > POPULAR_OBJECTS {
        objects.select_nth_unstable_by_key(POPULAR_OBJECTS, |&object| {
            (Reverse(object.reads), &object.url)
        });
        objects.truncate(POPULAR_OBJECTS);
    }
    objects.sort_unstable_by_key(|&object| (Reverse(object.reads), &object.url));
    objects
}
