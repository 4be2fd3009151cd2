//! The latest purges, for what is kept outside this store and may not have heard of them: the
//! sidecar's digests, and other nodes' copies.

use serde::{Deserialize, Serialize};

use crate::http::{Scope, Url};
use crate::store::{Contention, SharedData, if_present};
use crate::time::Millis;

const RECORD: &str = "purges";
/// Beyond either bound, only the time of the oldest purge is remembered.
const MAX_PURGES: usize = 256;
const MAX_BYTES: usize = 32 * 1024;

/// Times are on the monotonic clock.
#[derive(Default, Serialize, Deserialize)]
struct Purges {
    /// Oldest first.
    listed: Vec<(Scope, Millis)>,
    /// The latest purge of which nothing else is known.
    #[serde(deserialize_with = "if_present")]
    forgotten: Option<Millis>,
}

/// The purges that may cover a URL, each with how long ago it was.
pub struct Recent {
    pub purges: Vec<(Scope, Millis)>,
    pub forgotten_ago: Option<Millis>,
}

pub fn note(data: &impl SharedData, scope: &Scope, now: Millis) -> Result<(), Contention> {
    let note = |Purges { listed, forgotten }: &mut Purges| {
        listed.retain(|(earlier, _)| earlier != scope);
        listed.push((scope.clone(), now));
        let bytes = |listed: &[(Scope, Millis)]| {
            listed
                .iter()
                .map(|(scope, _)| scope.text_len())
                .sum::<usize>()
        };
        while listed.len() > MAX_PURGES || bytes(listed) > MAX_BYTES {
            *forgotten = Some(listed.remove(0).1).max(*forgotten);
        }
    };
    data.update_record(RECORD, Purges::default, note).map(drop)
}

/// Notes purges whose scopes are not known.
pub fn note_unknown(data: &impl SharedData, now: Millis) -> Result<(), Contention> {
    let note = |purges: &mut Purges| purges.forgotten = Some(now);
    data.update_record(RECORD, Purges::default, note).map(drop)
}

/// Those that cover `url`, or would if it had their tag.
pub fn concerning(data: &impl SharedData, url: &Url, now: Millis) -> Recent {
    let Purges { listed, forgotten } = data.record(RECORD).unwrap_or_default();
    let may_cover = |scope: &Scope| match scope {
        Scope::Tag { tag, .. } => scope.covers(url, std::slice::from_ref(tag)),
        _ => scope.covers(url, &[]),
    };
    let covering = listed.into_iter().filter(|(scope, _)| may_cover(scope));
    Recent {
        purges: covering
            .map(|(scope, time)| (scope, now.saturating_sub(time)))
            .collect(),
        forgotten_ago: forgotten.map(|time| now.saturating_sub(time)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    #[test]
    fn beyond_256_purges_or_32_kib_only_the_time_of_the_oldest_is_kept() {
        for (most, length) in [(256, 3), (32, 1024)] {
            let memory = Memory::default();
            let purge = |n: u64| note(&memory, &Scope::Host(format!("{n:0length$}")), n).unwrap();
            let bystander = || concerning(&memory, &Url::new("http", "other", "/"), 1000);
            (0..most).for_each(purge);
            assert_eq!(bystander().forgotten_ago, None);
            purge(most);
            assert_eq!(
                (bystander().purges, bystander().forgotten_ago),
                (vec![], Some(1000))
            );
        }
    }
}
