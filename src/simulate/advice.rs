//! Picks a capacity and a policy from the outcomes of a sweep.

use clap::ValueEnum;
use serde::Serialize;
use serde_json::{Value, json};

use super::replay::Ratios;
use super::sweep::{Candidate, Outcome};
use crate::config::{ByteSize, Cost, Settings};

/// Memory is worth adding until the cache saves this share of what an infinite one would.
pub const ENOUGH: f64 = 0.95;
/// A lead smaller than this is no reason to leave the default policy.
const TIE: f64 = 0.001;

/// What the cache should save.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    Hits,
    Bytes,
    Time,
}

impl Goal {
    pub fn measure(self) -> &'static str {
        match self {
            Self::Hits => "Object hit ratio",
            Self::Bytes => "Byte hit ratio",
            Self::Time => "Origin time saved",
        }
    }

    pub fn of(self, ratios: &Ratios) -> f64 {
        match self {
            Self::Hits => ratios.object_hit_ratio,
            Self::Bytes => ratios.byte_hit_ratio,
            Self::Time => ratios.time_saved_ratio.unwrap_or(0.0),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Recommendation {
    pub goal: Goal,
    #[serde(flatten)]
    pub outcome: Outcome,
    /// False when no capacity that was tried comes near the infinite cache.
    pub is_enough: bool,
    /// The filter's settings for this outcome.
    pub settings: Value,
}

/// The best policy at the least capacity that is enough. None when no cache could save anything.
pub fn recommend(
    goal: Goal,
    outcomes: &[Outcome],
    infinite: &Ratios,
    shared: &Settings,
) -> Option<Recommendation> {
    if goal.of(infinite) == 0.0 {
        return None;
    }
    let enough = ENOUGH * goal.of(infinite);
    let score = |outcome: &Outcome| goal.of(&outcome.ratios);
    let best_of = |peers: &[Outcome]| peers.iter().map(score).fold(0.0, f64::max);
    let mut by_capacity = outcomes.chunk_by(|a, b| a.capacity_bytes == b.capacity_bytes);
    let peers = (by_capacity.clone().find(|peers| best_of(peers) >= enough))
        .or_else(|| by_capacity.next_back())?;
    let best = best_of(peers);
    let outcome = *peers.iter().find(|outcome| score(outcome) >= best - TIE)?;
    Some(Recommendation {
        goal,
        outcome,
        is_enough: best >= enough,
        settings: settings_for(&outcome, shared),
    })
}

fn settings_for(outcome: &Outcome, shared: &Settings) -> Value {
    let defaults = Settings::default();
    let (policy, cost) = outcome.policy.policy();
    let mut settings =
        json!({"capacity": ByteSize(outcome.capacity_bytes).to_string(), "policy": policy});
    if cost != Cost::default() {
        settings["gdsp"] = json!({"cost": cost});
    }
    if outcome.policy == Candidate::Slru && shared.slru != defaults.slru {
        settings["slru"] = json!(shared.slru);
    }
    if shared.max_object_size != defaults.max_object_size {
        settings["max_object_size"] = shared.max_object_size.to_string().into();
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::MIB;

    fn ratios(object_hit_ratio: f64, byte_hit_ratio: f64) -> Ratios {
        Ratios {
            object_hit_ratio,
            byte_hit_ratio,
            time_saved_ratio: None,
        }
    }

    fn advise(goal: Goal, infinite: Ratios) -> Option<Recommendation> {
        let outcomes = [
            (1, Candidate::Gdsp, ratios(0.60, 0.20)),
            (1, Candidate::GdspBytes, ratios(0.50, 0.30)),
            (2, Candidate::Gdsp, ratios(0.7700, 0.40)),
            (2, Candidate::GdspBytes, ratios(0.7705, 0.45)),
            (4, Candidate::Gdsp, ratios(0.80, 0.50)),
            (4, Candidate::GdspBytes, ratios(0.79, 0.55)),
        ]
        .map(|(size, policy, ratios)| Outcome {
            policy,
            capacity_bytes: size * MIB,
            ratios,
        });
        recommend(goal, &outcomes, &infinite, &Settings::default())
    }

    #[test]
    fn the_least_memory_that_is_enough_wins_and_a_tie_goes_to_the_default() {
        let advice = advise(Goal::Hits, ratios(0.8, 0.9)).unwrap();
        assert_eq!(
            advice.settings,
            json!({"capacity": "2MiB", "policy": "gdsp"})
        );
        assert!(advice.is_enough);
    }

    #[test]
    fn when_nothing_is_enough_the_largest_is_offered_as_such() {
        let advice = advise(Goal::Bytes, ratios(0.8, 0.9)).unwrap();
        let settings = Settings::parse(advice.settings.to_string().as_bytes()).unwrap();
        assert_eq!(
            (settings.capacity, settings.gdsp.cost),
            (ByteSize(4 * MIB), Cost::Bytes)
        );
        assert!(!advice.is_enough);
    }

    #[test]
    fn no_cache_is_recommended_for_requests_that_never_repeat() {
        assert!(advise(Goal::Hits, ratios(0.0, 0.0)).is_none());
    }
}
