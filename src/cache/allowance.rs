//! Bounds on what requests under way may hold. A VM that runs out of its 1 GiB fails them all.

use std::cell::Cell;
use std::rc::Rc;

use crate::config::{MIB, Settings};

/// A number of bytes that one worker may use for one purpose.
pub struct Allowance(Rc<Cell<u64>>);

/// A part of an [`Allowance`], which is given back when this is dropped.
#[derive(Debug)]
pub struct Hold {
    left: Rc<Cell<u64>>,
    bytes: u64,
}

/// Each purpose has its own, so that none can starve another.
pub struct Allowances {
    /// The headers and keys of requests that wait or fetch.
    pub requests: Allowance,
    /// Bodies on their way to the store.
    pub captures: Allowance,
    /// Stored bodies that a fetch may confirm or fall back on.
    pub validations: Allowance,
}

impl Allowances {
    pub fn new(settings: &Settings) -> Self {
        let of = |bytes: u64| Allowance(Rc::new(Cell::new(bytes)));
        let largest = settings.max_object_size.0;
        Self {
            requests: of(64 * MIB),
            captures: of((64 * MIB).max(2 * largest)),
            validations: of((128 * MIB).max(2 * largest)),
        }
    }
}

impl Allowance {
    pub fn hold(&self, bytes: u64) -> Option<Hold> {
        let mut hold = Hold {
            left: self.0.clone(),
            bytes: 0,
        };
        hold.grow_to(bytes).then_some(hold)
    }
}

impl Hold {
    /// False if the allowance has too little left.
    pub fn grow_to(&mut self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let Some(left) = self.left.get().checked_sub(more) else {
            return false;
        };
        self.left.set(left);
        self.bytes += more;
        true
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.left.set(self.left.get() + self.bytes);
    }
}
