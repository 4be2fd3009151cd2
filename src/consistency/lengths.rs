//! How long an object is expected to stay unchanged, judged from its recent updates.

use crate::time::Millis;

/// How many intervals between updates are remembered.
const MEMORY: usize = 8;
/// The weights tried for the newest interval. The first wins a tie.
const WEIGHTS: [f64; 5] = [0.5, 0.3, 0.7, 0.1, 0.9];

/// One object's recent updates.
#[derive(Clone, Debug)]
pub(super) struct Updates {
    last: Millis,
    /// Oldest first; zero where there has been none yet.
    intervals: [u32; MEMORY],
}

impl Updates {
    pub fn first(now: Millis) -> Self {
        Self {
            last: now,
            intervals: [0; MEMORY],
        }
    }

    pub fn record(&mut self, now: Millis) {
        let interval = u32::try_from(now.saturating_sub(self.last)).unwrap_or(u32::MAX);
        self.last = now;
        self.intervals.rotate_left(1);
        if let Some(newest) = self.intervals.last_mut() {
            *newest = interval.max(1);
        }
    }

    /// The expected time to the next update; unknown until there have been two.
    pub fn expected(&self, now: Millis) -> Option<Millis> {
        let replays = WEIGHTS.iter().filter_map(|&weight| self.replay(weight));
        let best = replays.min_by(|a, b| a.error.total_cmp(&b.error))?;
        // An object that has been quiet for longer than expected has outgrown the estimate.
        Some((best.estimate as Millis).max(now.saturating_sub(self.last)))
    }

    /// Runs `E(t) = a * interval + (1 - a) * E(t-1)` over the history, scoring each prediction.
    fn replay(&self, weight: f64) -> Option<Replay> {
        let mut intervals = self
            .intervals
            .iter()
            .filter(|&&ms| ms > 0)
            .map(|&ms| f64::from(ms));
        let start = Replay {
            estimate: intervals.next()?,
            error: 0.0,
        };
        Some(intervals.fold(start, |so_far, interval| Replay {
            estimate: weight * interval + (1.0 - weight) * so_far.estimate,
            error: so_far.error + (interval - so_far.estimate).powi(2),
        }))
    }
}

struct Replay {
    estimate: f64,
    error: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expected_after(intervals: &[Millis], quiet: Millis) -> Option<Millis> {
        let mut updates = Updates::first(0);
        for interval in intervals {
            updates.record(updates.last + interval);
        }
        updates.expected(updates.last + quiet)
    }

    #[test]
    fn one_update_says_nothing_and_a_steady_rhythm_is_learnt() {
        assert_eq!(expected_after(&[], 0), None);
        assert_eq!(expected_after(&[4000; 20], 0), Some(4000));
    }

    #[test]
    fn a_change_of_rhythm_gets_a_high_weight() {
        let expected = expected_after(&[9000, 9000, 9000, 9000, 1000, 1000], 0);
        assert!(matches!(expected, Some(1079..=1080)), "{expected:?}");
    }

    #[test]
    fn noise_around_a_mean_gets_a_low_weight() {
        let expected = expected_after(&[5000, 1000, 9000, 1000, 9000, 1000, 9000], 0).unwrap();
        assert!((4800..5300).contains(&expected), "{expected}");
    }

    #[test]
    fn a_long_silence_outweighs_a_burst() {
        assert_eq!(expected_after(&[10, 10, 10], 60_000), Some(60_000));
    }
}
