//! Ranking objects as they are hit. A worker counts hits in its own memory, and writes them in batches.

use super::hits::Hits;
use super::{Index, MAX_VICTIMS};
use crate::policy::{Moment, Occasion, Policy, Standing, Worth};
use crate::store::page::{Entry, kind};
use crate::store::summary::Node;
use crate::store::{Contention, SharedData};
use crate::time::Millis;

/// Hits on this many different objects are written out without waiting for a tick.
const MAX_PENDING_HITS: usize = 4096;

impl<D: SharedData> Index<D> {
    fn moment(&mut self, now: Millis) -> Moment {
        self.last_moment = (now as f64).max(self.last_moment + 1.0 / 1024.0);
        self.last_moment
    }

    pub(super) fn occasion(&mut self, worth: Worth, now: Millis) -> Occasion {
        Occasion {
            worth,
            moment: self.moment(now),
            aging: self.aging,
        }
    }

    /// Counts a hit in this worker's memory only.
    pub fn note_hit(&mut self, entry: &Entry, now: Millis) {
        let (moment, aging) = (self.moment(now), self.aging);
        let at = (self.page_of(entry.address.key), entry.generation);
        let hits = self.pending_hits.entry(at).or_insert(Hits {
            count: 0,
            moment,
            aging,
        });
        *hits = Hits {
            count: hits.count.saturating_add(1),
            moment,
            aging,
        };
        if self.pending_hits.len() >= MAX_PENDING_HITS {
            let _ = self.flush_hits(now);
        }
    }

    /// Ranks the objects that have been hit since the last call.
    pub fn flush_hits(&mut self, now: Millis) -> Result<(), Contention> {
        // Even with none, this brings the aging up to date for the hits to come.
        self.rank_hits(now).map(drop)
    }

    /// Gives the root as it then is.
    pub(super) fn rank_hits(&mut self, now: Millis) -> Result<Node, Contention> {
        self.write_hits()?;
        self.limit_protected(now)
    }

    pub(super) fn write_hits(&mut self) -> Result<(), Contention> {
        let mut pending: Vec<_> = self.pending_hits.drain().collect();
        pending.sort_unstable_by_key(|&(at, _)| at);
        let scale = self.tuning.scale();
        for run in pending.chunk_by(|a, b| a.0.0 == b.0.0) {
            let number = run.first().map_or(0, |&((number, _), _)| number);
            self.edit_with_policy(number, |page, policy| {
                for &((_, generation), hits) in run {
                    if let Some(entry) = page.generation_mut(generation) {
                        let occasion = Occasion {
                            worth: entry.worth,
                            moment: hits.moment,
                            aging: hits.aging,
                        };
                        let standing = standing_on(scale, entry, policy, occasion);
                        (entry.standing, entry.scale) =
                            (policy.hit(standing, hits.count, occasion), scale);
                    }
                }
            })?;
        }
        Ok(())
    }

    fn limit_protected(&mut self, now: Millis) -> Result<Node, Contention> {
        let mut root = self.current_root()?;
        for _ in 0..MAX_VICTIMS {
            if root.total().protected_bytes <= self.policy.protected_limit() {
                break;
            }
            let Some(number) = self.tree.lowest_page(&self.data, root, true) else {
                return self.current_root();
            };
            let occasion = self.occasion(Worth::default(), now);
            let summary = self.edit_with_policy(number, |page, policy| {
                let lowest = page
                    .lowest(true)
                    .and_then(|lowest| page.generation_mut(lowest.generation));
                let Some(entry) = lowest else {
                    return Some(page.summary());
                };
                entry.standing = policy.enter(
                    None,
                    Occasion {
                        worth: entry.worth,
                        ..occasion
                    },
                );
                None
            })?;
            self.unpublished
                .extend(summary.map(|summary| (number, summary)));
            root = self.current_root()?;
        }
        Ok(root)
    }

    /// Ranks anew the objects of a page that another policy ranked.
    pub fn rescale(&mut self, number: u16, now: Millis) -> Result<(), Contention> {
        let (occasion, scale) = (self.occasion(Worth::default(), now), self.tuning.scale());
        self.edit_with_policy(number, |page, policy| {
            for entry in page
                .entries
                .iter_mut()
                .filter(|entry| entry.kind == kind::OBJECT)
            {
                let occasion = Occasion {
                    worth: entry.worth,
                    ..occasion
                };
                (entry.standing, entry.scale) =
                    (standing_on(scale, entry, policy, occasion), scale);
            }
        })
    }
}

/// An object's standing on this scale: its own, or a newcomer's if another policy ranked it.
pub(super) fn standing_on(
    scale: u8,
    entry: &Entry,
    policy: &dyn Policy,
    occasion: Occasion,
) -> Standing {
    if entry.scale == scale {
        entry.standing
    } else {
        policy.enter(None, occasion)
    }
}
