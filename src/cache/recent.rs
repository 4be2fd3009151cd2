//! The latest purges, for what is kept outside this store and may not have heard of them: the
//! sidecar's digests, and other nodes' copies.

use serde::{Deserialize, Serialize};

use crate::http::{Scope, Url};
use crate::store::{Contention, SharedData};
use crate::time::Millis;

const RECORD: &str = "purges";
/// Beyond either bound, the oldest purge is remembered as one of everything.
const MAX_PURGES: usize = 256;
const MAX_BYTES: usize = 32 * 1024;

/// Oldest first, on the monotonic clock.
#[derive(Default, Serialize, Deserialize)]
struct Purges(Vec<(Scope, Millis)>);

pub fn note(data: &impl SharedData, scope: &Scope, now: Millis) -> Result<(), Contention> {
    let note = |Purges(purges): &mut Purges| {
        purges.retain(|(earlier, _)| earlier != scope);
        purges.push((scope.clone(), now));
        while purges.len() > MAX_PURGES
            || purges
                .iter()
                .map(|(scope, _)| scope.text_len())
                .sum::<usize>()
                > MAX_BYTES
        {
            let forgotten = purges
                .drain(..purges.len().min(2))
                .map(|(_, time)| time)
                .max();
            purges.insert(0, (Scope::All, forgotten.unwrap_or(now)));
        }
    };
    data.update_record(RECORD, Purges::default, note).map(drop)
}

/// Those that cover `url`, or would if it had their tag, each with how long ago it was.
pub fn concerning(data: &impl SharedData, url: &Url, now: Millis) -> Vec<(Scope, Millis)> {
    let Purges(purges) = data.record(RECORD).unwrap_or_default();
    let may_cover = |scope: &Scope| match scope {
        Scope::Tag { tag, .. } => scope.covers(url, std::slice::from_ref(tag)),
        _ => scope.covers(url, &[]),
    };
    purges
        .into_iter()
        .filter(|(scope, _)| may_cover(scope))
        .map(|(scope, time)| (scope, now.saturating_sub(time)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    #[test]
    fn beyond_256_purges_or_32_kib_the_oldest_covers_everything() {
        for (most, length) in [(256, 3), (32, 1024)] {
            let memory = Memory::default();
            let purge = |n: u64| note(&memory, &Scope::Host(format!("{n:0length$}")), n).unwrap();
            let bystander = || concerning(&memory, &Url::new("http", "other", "/"), 1000);
            (0..most).for_each(purge);
            assert_eq!(bystander(), []);
            purge(most);
            assert_eq!(bystander(), [(Scope::All, 999)]);
        }
    }
}
