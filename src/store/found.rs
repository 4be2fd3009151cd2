//! What a lookup found, and the proof with which it can be repeated.

use std::rc::{Rc, Weak};

use super::bans::DOUBTED;
use super::object::Object;
use super::page::Entry;
use super::shared::Version;
use crate::time::Millis;

/// An object as a lookup found it.
#[derive(Debug)]
pub struct Found<N> {
    pub object: Rc<Object<N>>,
    pub(super) entry: Entry,
    /// The stamp under which it was found, if one was read beforehand.
    pub(super) stamp: Option<Version>,
}

/// Lets a lookup be repeated for the price of its stamp, while the worker has its copy.
pub struct Proof<N> {
    pub(super) object: Weak<Object<N>>,
    pub(super) entry: Entry,
    pub(super) stamp: Version,
}

impl<N> Found<N> {
    pub fn proof(&self) -> Option<Proof<N>> {
        Some(Proof {
            object: Rc::downgrade(&self.object),
            entry: self.entry,
            stamp: self.stamp?,
        })
    }

    /// When a soft purge made it stale.
    pub fn stale_since(&self) -> Option<Millis> {
        Some(self.entry.stale_since).filter(|&since| since != 0)
    }

    /// Whether a purge may have covered it, so that it must not be used until it has been validated.
    pub(crate) fn is_doubted(&self) -> bool {
        self.entry.stale_since == DOUBTED
    }

    /// Its stored size, and how long its fetch took.
    pub fn worth(&self) -> crate::policy::Worth {
        self.entry.worth
    }
}

impl<N> Clone for Found<N> {
    fn clone(&self) -> Self {
        Self {
            object: self.object.clone(),
            ..*self
        }
    }
}
