//! A command that the authority has carried out.

use tokio::time::Instant;

use crate::consistency::Effect;
use crate::time::Millis;

/// A command's effect, with when it had it on the authority's clock and on this machine's.
pub struct Applied {
    pub effect: Effect,
    pub(super) time: Millis,
    pub(super) instant: Instant,
}

impl Applied {
    pub fn time(&self) -> Millis {
        self.time
    }
}
