//! The store's limits in `docs/limits.md`, from both sides.

use super::*;
use crate::config::MIB;

/// Numbers of URLs that all lead to the first page.
fn crowd(store: &mut TestStore<Memory>, count: usize) -> Vec<u64> {
    let is_on_first = |&number: &u64| store.index.page_of(store.address(&key(number)).key) == 0;
    (0..).filter(is_on_first).take(count).collect()
}

fn put_small(store: &mut TestStore<Memory>, number: u64) {
    let mut small = fetched(number, Vec::new(), store.ticket(&key(number)), 0);
    small.head.digest = None;
    store.put(small, None, START).unwrap();
}

#[test]
fn an_object_may_evict_2048_others() {
    for (victims, outcome) in [(2040, Ok(())), (2050, Err(Reason::NotAdmitted))] {
        let mut store = open(Memory::default(), MIB, PolicyName::Lru);
        let empty = store.usage().bytes;
        put_small(&mut store, 10_000);
        let each = store.usage().bytes - empty;
        (10_001..20_000).for_each(|number| put_small(&mut store, number));
        store.take_evictions();
        let large = vec![1; (victims * each) as usize];
        assert_eq!(put(&mut store, 1, large).map(drop), outcome);
        assert!((2040..=2048).contains(&store.take_evictions()));
    }
}

#[test]
fn a_page_holds_255_entries() {
    let mut store = open(Memory::default(), MIB, PolicyName::Lru);
    let numbers = crowd(&mut store, 256);
    numbers[..255]
        .iter()
        .for_each(|&number| put_small(&mut store, number));
    assert!(holds(&mut store, numbers[0]));
    put_small(&mut store, numbers[255]);
    assert_eq!(
        [0, 1, 255].map(|at| holds(&mut store, numbers[at])),
        [false, true, true]
    );
}

#[test]
fn a_page_records_64_fetches_and_256_waits_and_further_requests_fetch_alone() {
    let mut store = open(Memory::default(), MIB, PolicyName::Lru);
    let numbers = crowd(&mut store, 65);
    let mut turn = |number, queue| {
        let (_, ticket) = store.lookup(&key(number), &Headers::new());
        store.take_turn(&ticket, 0, queue, START, START + MINUTE)
    };
    let alone = numbers
        .iter()
        .position(|&number| turn(number, 0) == Turn::Alone);
    assert_eq!(alone, Some(64));
    assert_eq!(
        (0..257).find(|&queue| turn(numbers[0], queue) != Turn::Wait),
        Some(256)
    );
}

#[test]
fn a_fetch_survives_8_invalidations_of_other_urls_on_its_page() {
    for (count, outcome) in [(8, Ok(())), (9, Err(Reason::Purged))] {
        let mut store = open(Memory::default(), CAPACITY, PolicyName::Gdsp);
        let numbers = crowd(&mut store, count + 1);
        let ticket = store.ticket(&key(numbers[0]));
        for &other in &numbers[1..] {
            store.invalidate(&key(other).url, false, START).unwrap();
        }
        let overtaken = fetched(numbers[0], Vec::new(), ticket, 0);
        assert_eq!(store.put(overtaken, None, START).map(drop), outcome);
        assert!(put(&mut store, numbers[0], Vec::new()).is_ok());
    }
}

#[test]
fn beyond_1024_unswept_bans_or_256_kib_what_the_oldest_covered_is_doubted_and_nothing_else() {
    for (most, length) in [(1024, 4), (32, 8192)] {
        for count in [most - 1, most] {
            let mut store = open(Memory::default(), CAPACITY, PolicyName::Gdsp);
            (0..2).for_each(|number| put_small(&mut store, number));
            let oldest = Purge::hard(Scope::Url(key(0).url));
            store.ban(&oldest, START).unwrap();
            for n in 0..count {
                let other = Purge::hard(Scope::Host(format!("{n:0length$}")));
                store.ban(&other, START).unwrap();
            }
            for _ in ["before the sweep", "after it"] {
                let doubts = [0, 1].map(|number| {
                    let found = store.lookup(&key(number), &Headers::new()).0;
                    found.map(|found| found.is_doubted())
                });
                assert_eq!(doubts, [(count == most).then_some(true), Some(false)]);
                sweep_for_long(&mut store);
            }
            assert!(store.data().read(Place::Record("bans")).0.len() < 8);
        }
    }
}
