//! Shared data in ordinary memory, for the simulator and for tests.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Place, SharedData, Version};

type Versioned = (Vec<u8>, Version);

/// Clones share their contents, as workers do.
#[derive(Clone, Default)]
pub struct Memory(Rc<RefCell<FxHashMap<Place, Versioned>>>);

impl SharedData for Memory {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        let values = self.0.borrow();
        values
            .get(&place)
            .cloned()
            .unwrap_or((Vec::new(), Version::ABSENT))
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        let mut values = self.0.borrow_mut();
        let (held, version) = values.entry(place).or_insert((Vec::new(), Version::ABSENT));
        let agrees = expected.is_none_or(|expected| expected == *version);
        if agrees {
            value.clone_into(held);
            version.0 = version.0.wrapping_add(1);
        }
        agrees
    }
}

#[cfg(test)]
impl Memory {
    pub fn sizes(&self) -> Vec<(Place, usize)> {
        self.0
            .borrow()
            .iter()
            .map(|(&place, (value, _))| (place, value.len()))
            .collect()
    }
}
