//! A worker's own copies of the objects that it has lately served.

use std::rc::{Rc, Weak};

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::found::Found;
use super::object::Object;
use super::page::Address;
use super::ticket::Ticket;
use crate::config::MIB;

const MAX_BYTES: u64 = 32 * MIB;
/// Below the maximum, copies take this share of the capacity in each worker.
const SHARE: u64 = 16;
/// A rough figure for what a copy takes beside its stored size.
const COPY_OVERHEAD: u64 = 1024;

pub struct Copy<N> {
    pub found: Found<N>,
    pub ticket: Ticket,
}

impl<N> Copy<N> {
    fn size(&self) -> u64 {
        u64::from(self.found.entry.worth.size) + COPY_OVERHEAD
    }
}

pub struct Copies<N> {
    by_resource: LruCache<(u64, u32), Vec<Copy<N>>, FxBuildHasher>,
    bytes: u64,
    /// Objects too large to keep, for as long as some request has them in hand.
    passing: Vec<(Address, u32, Weak<Object<N>>)>,
}

impl<N> Copies<N> {
    pub fn new() -> Self {
        Self {
            by_resource: LruCache::unbounded_with_hasher(FxBuildHasher),
            bytes: 0,
            passing: Vec::new(),
        }
    }

    pub fn of(&mut self, resource: Address) -> &[Copy<N>] {
        self.by_resource
            .get(&(resource.key, resource.partition))
            .map_or(&[], Vec::as_slice)
    }

    pub fn of_generation(&mut self, resource: Address, generation: u32) -> Option<Rc<Object<N>>> {
        let is_it = |(address, its, _): &&(Address, u32, _)| {
            address.same_resource(resource) && *its == generation
        };
        if let Some(object) = self
            .passing
            .iter()
            .filter(is_it)
            .find_map(|(.., object)| object.upgrade())
        {
            return Some(object);
        }
        let copy = self
            .of(resource)
            .iter()
            .find(|copy| copy.found.entry.generation == generation)?;
        Some(copy.found.object.clone())
    }

    /// Drops the copies of a resource for which `keep(generation)` does not hold.
    pub fn retain(&mut self, resource: Address, keep: impl Fn(u32) -> bool) {
        let name = (resource.key, resource.partition);
        if let Some(variants) = self.by_resource.peek_mut(&name) {
            let dropped = variants.extract_if(.., |copy| !keep(copy.found.entry.generation));
            self.bytes -= dropped.map(|copy| copy.size()).sum::<u64>();
            if variants.is_empty() {
                self.by_resource.pop(&name);
            }
        }
    }

    pub fn keep(&mut self, copy: Copy<N>, capacity: u64) {
        let (entry, limit) = (copy.found.entry, (capacity / SHARE).min(MAX_BYTES));
        self.retain(entry.address, |generation| generation != entry.generation);
        if copy.size() <= limit / 4 {
            self.bytes += copy.size();
            let name = (entry.address.key, entry.address.partition);
            self.by_resource
                .get_or_insert_mut(name, || Vec::with_capacity(1))
                .push(copy);
        } else {
            let object = Rc::downgrade(&copy.found.object);
            self.passing
                .retain(|(.., other)| other.strong_count() > 0 && !other.ptr_eq(&object));
            self.passing.push((entry.address, entry.generation, object));
        }
        while self.bytes > limit {
            let Some((_, variants)) = self.by_resource.pop_lru() else {
                break;
            };
            self.bytes -= variants.iter().map(Copy::size).sum::<u64>();
        }
    }
}
