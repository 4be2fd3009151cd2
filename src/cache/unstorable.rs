//! Parts of a site whose responses have lately never been storable, such as an API of private pages.
//!
//! Most of what a miss costs goes on reading its route and claiming its fetch. There a plain request
//! is forwarded without either, and gets its key only if its response turns out to be worth one.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use crate::http::Headers;

/// How many responses in a row must have been refused.
const STREAK: u8 = 64;
const PARTS: usize = 256;
const RECENT_KEYS: usize = 1024;

pub struct Unstorable {
    /// By a hash of the host and the path's first directory.
    streaks: Vec<u8>,
    /// Spares hits the search until some streak has been long enough.
    has_streak: bool,
    recent_keys: Vec<u64>,
}

impl Default for Unstorable {
    fn default() -> Self {
        Self {
            streaks: vec![0; PARTS],
            has_streak: false,
            recent_keys: vec![0; RECENT_KEYS],
        }
    }
}

fn part_of(request: &Headers) -> usize {
    let target = request.get(":path").unwrap_or_default();
    let path = target
        .split(|&byte| byte == b'?')
        .next()
        .unwrap_or_default();
    let mut segments = path.split(|&byte| byte == b'/').skip(1);
    let directory = segments.next().zip(segments.next()).map(|(first, _)| first);
    FxBuildHasher.hash_one((request.get(":authority"), directory)) as usize % PARTS
}

impl Unstorable {
    /// Counts a response that was refused for what the origin said of it.
    pub fn count(&mut self, request: &Headers) {
        if let Some(streak) = self.streaks.get_mut(part_of(request)) {
            *streak = streak.saturating_add(1);
            self.has_streak |= *streak >= STREAK;
        }
    }

    pub fn end_streak(&mut self, request: &Headers) {
        if let Some(streak) = self.streaks.get_mut(part_of(request)) {
            *streak = 0;
        }
    }

    pub fn is_expected(&self, request: &Headers) -> bool {
        self.has_streak && self.streaks.get(part_of(request)) >= Some(&STREAK)
    }

    /// Whether this worker has not had the key lately. A second request for it must take its turn as
    /// usual, or a crowd could reach the origin for a page that can be stored after all.
    pub fn is_first(&mut self, key_hash: u64) -> bool {
        let slot = self.recent_keys.get_mut(key_hash as usize % RECENT_KEYS);
        slot.is_some_and(|recent| std::mem::replace(recent, key_hash) != key_hash)
    }
}
