//! How often shared data is touched. In Envoy each access is a crossing, a lock and a copy.

use std::cell::RefCell;

use super::*;
use crate::config::MIB;

/// Notes each place that is accessed, and whether it is written.
#[derive(Clone, Default)]
struct Watched(Memory, Rc<RefCell<Vec<(bool, Place)>>>);

impl SharedData for Watched {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        self.1.borrow_mut().push((false, place));
        self.0.read(place)
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.1.borrow_mut().push((true, place));
        self.0.write(place, value, expected)
    }
}

#[test]
fn a_hit_writes_nothing_and_a_repeated_one_reads_one_stamp() {
    let watched = Watched::default();
    let mut store = open(watched.clone(), 1024 * KIB, PolicyName::Gdsp);
    put(&mut store, 1, vec![0; 5000]).unwrap();
    let accesses = [(); 3].map(|()| {
        watched.1.take();
        let found = store.lookup(&key(1), &Headers::new()).0.unwrap();
        store.note_hit(&found, START);
        watched.1.take()
    });
    assert!(accesses.iter().flatten().all(|&(is_write, _)| !is_write));
    assert!(matches!(accesses[2][..], [(_, Place::Stamp(_))]));
}

#[test]
fn a_miss_that_evicts_takes_under_twenty_accesses_however_large_the_store() {
    for capacity in [2 * MIB, 20 * MIB] {
        let watched = Watched::default();
        let mut store = open(watched.clone(), capacity, PolicyName::Gdsp);
        let mut miss = |number| {
            let (_, ticket) = store.lookup(&key(number), &Headers::new());
            let turn = store.take_turn(&ticket, 0, 1, START, START + MINUTE);
            let mut small = fetched(number, vec![0; 1000], ticket, 0);
            small.head.digest = None;
            store.put(small, turn.claim(), START).unwrap();
        };
        (100_000..100_000 + capacity / 1000).for_each(&mut miss);
        watched.1.take();
        (200_000..201_000).for_each(miss);
        let accesses = watched.1.take().len();
        assert!(accesses < 20 * 1000, "{accesses} in {capacity} bytes");
        assert!(store.take_evictions() >= 1000);
    }
}

#[test]
fn copies_take_a_sixteenth_of_the_capacity_and_at_most_32_mib() {
    for (capacity, room) in [(16 * MIB, MIB), (1024 * MIB, 32 * MIB)] {
        let watched = Watched::default();
        let mut store = open(watched.clone(), capacity, PolicyName::Gdsp);
        let nearly_an_eighth = vec![0; (room / 8 - 4 * KIB) as usize];
        (0..9).for_each(|number| _ = put(&mut store, number, nearly_an_eighth.clone()).unwrap());
        let mut comes_from_a_copy = |number| {
            watched.1.take();
            store.lookup(&key(number), &Headers::new()).0.unwrap();
            watched.1.take().len() == 1
        };
        for (objects, copied) in [(8, 8), (9, 0)] {
            // One read makes the copy, and the next takes its page's stamp.
            (0..2 * objects).for_each(|read| _ = comes_from_a_copy(read % objects));
            let again = (0..objects).filter(|&number| comes_from_a_copy(number));
            assert_eq!(again.count(), copied);
        }
    }
}
