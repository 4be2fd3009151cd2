//! The latest purges, for what is kept outside this store and may not have heard of them: the
//! sidecar's digests, and other nodes' copies.

use serde::{Deserialize, Serialize};

use super::Host;
use crate::http::{Scope, Url};
use crate::store::Contention;
use crate::time::Millis;

const RECORD: &str = "purges";
/// Beyond either bound, the oldest purge is remembered as one of everything.
const MAX_PURGES: usize = 256;
const MAX_BYTES: usize = 32 * 1024;

/// Oldest first, on the monotonic clock.
#[derive(Default, Serialize, Deserialize)]
struct Purges(Vec<(Scope, Millis)>);

pub fn note(host: &impl Host, scope: &Scope) -> Result<(), Contention> {
    let now = host.monotonic();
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
    host.update_record(RECORD, Purges::default, note).map(drop)
}

/// Those that cover `url`, or would if it had their tag, each with how long ago it was.
pub fn concerning(host: &impl Host, url: &Url) -> Vec<(Scope, Millis)> {
    let (Purges(purges), now) = (host.record(RECORD).unwrap_or_default(), host.monotonic());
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
