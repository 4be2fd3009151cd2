//! The hits on one object that a worker has yet to write.

use crate::policy::{Aging, Moment};

#[derive(Clone, Copy)]
pub(super) struct Hits {
    pub count: u32,
    /// When the last of them was.
    pub moment: Moment,
    pub aging: Aging,
}
