//! A Bloom filter of the keys that a node holds.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

/// With 8 hashes this gives 0.3% false matches, so about 1% over a cluster of three.
const BITS_PER_OBJECT: u64 = 12;
const HASHES: u64 = 8;
/// Room for 350,000 objects. With more, false matches become more frequent.
pub const MAX_BYTES: usize = 512 * 1024;

/// Written in Base64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Summary(Vec<u8>);

impl Summary {
    pub fn sized_for(objects: u64) -> Self {
        Self(vec![
            0;
            objects
                .saturating_mul(BITS_PER_OBJECT)
                .div_ceil(8)
                .clamp(8, MAX_BYTES as u64) as usize
        ])
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Each byte's position and bit. Keys are hashes already, so their halves serve as two more.
    fn places(&self, key: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
        let (bits, step) = (self.0.len() as u64 * 8, key.rotate_left(32) | 1);
        (0..HASHES).map(move |n| {
            let bit = ((key.wrapping_add(n.wrapping_mul(step)) >> 32) * bits) >> 32;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    pub fn insert(&mut self, key: u64) {
        for (at, bit) in self.places(key) {
            if let Some(byte) = self.0.get_mut(at) {
                *byte |= bit;
            }
        }
    }

    /// The match bit.
    pub fn may_hold(&self, key: u64) -> bool {
        self.places(key)
            .all(|(at, bit)| self.0.get(at).is_some_and(|byte| byte & bit != 0))
    }
}

impl From<Summary> for String {
    fn from(summary: Summary) -> Self {
        BASE64_STANDARD.encode(summary.0)
    }
}

impl TryFrom<String> for Summary {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_STANDARD
            .decode(text)
            .ok()
            .filter(|bytes| bytes.len() <= MAX_BYTES);
        bytes.map(Self).ok_or("expected at most 512 KiB in Base64")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn a_cluster_of_three_costs_a_byte_and_a_half_an_object_at_one_percent_false_matches() {
        let mut random = Random::new(1);
        let summaries = [1000, 20_000, 100_000].map(|count| {
            let (keys, mut summary) = (
                Vec::from_iter((0..count).map(|_| random.bits())),
                Summary::sized_for(count),
            );
            keys.iter().for_each(|&key| summary.insert(key));
            let summary = Summary::try_from(String::from(summary)).unwrap();
            assert!(keys.iter().all(|&key| summary.may_hold(key)));
            assert_eq!(summary.bytes() as u64, count * 3 / 2);
            summary
        });
        let strangers = (0..200_000).map(|_| random.bits());
        let matches = strangers
            .filter(|&key| summaries.iter().any(|summary| summary.may_hold(key)))
            .count();
        assert!((1400..2400).contains(&matches), "{matches} of 200,000");
    }

    #[test]
    fn an_empty_summary_matches_nothing_and_an_oversized_one_is_refused() {
        assert!(!Summary::try_from(String::new()).unwrap().may_hold(1));
        assert_eq!(Summary::sized_for(u64::MAX).bytes(), MAX_BYTES);
        assert!(Summary::try_from(BASE64_STANDARD.encode(vec![0; MAX_BYTES + 1])).is_err());
    }
}
