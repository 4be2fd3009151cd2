//! What the store keeps, and the helpers of its other tests.

mod accesses;
mod limits;
mod races;

use std::rc::Rc;

use sha2::Digest;

use super::*;
use crate::config::{KIB, PolicyName, Settings};
use crate::http::{Headers, Purge, Reason, Scope, Url};
use crate::time::MINUTE;

const CAPACITY: u64 = 48 * KIB;
const START: Millis = 1_000_000;

/// Each response notes the step at which its fetch began.
type TestStore<D> = Store<D, u64>;

fn open<D: SharedData>(data: D, capacity: u64, policy: PolicyName) -> TestStore<D> {
    Store::open(
        data,
        Tuning {
            capacity,
            policy,
            ..Tuning::of(&Settings::default())
        },
        [7; 16],
    )
    .unwrap()
}

fn key(number: u64) -> Key {
    let url = Url::new("http", "site.test", &format!("/{}/{number}", number % 3));
    Key {
        url,
        extras: Vec::new(),
        partition: Vec::new(),
    }
}

fn fetched(number: u64, body: Vec<u8>, ticket: Ticket, began: u64) -> Fetched<u64> {
    let head = Head {
        key: key(number),
        selector: Selector::default(),
        tags: Vec::new(),
        freshness: Default::default(),
        headers: Headers::new(),
        digest: Some(sha2::Sha256::digest(&body).into()),
        notes: began,
    };
    Fetched {
        head,
        body: Rc::new(body),
        ticket,
        requested: START,
        max_variants: 4,
    }
}

fn put<D: SharedData>(
    store: &mut TestStore<D>,
    number: u64,
    body: Vec<u8>,
) -> Result<Stored, Reason> {
    let ticket = store.ticket(&key(number));
    store.put(fetched(number, body, ticket, 0), None, START)
}

fn holds<D: SharedData>(store: &mut TestStore<D>, number: u64) -> bool {
    store.lookup(&key(number), &Headers::new()).0.is_some()
}

fn sweep_for_long<D: SharedData>(store: &mut TestStore<D>) {
    (2..40).for_each(|minute| store.tick(START + minute * MINUTE).unwrap());
}

#[test]
fn the_set_of_keys_stops_growing() {
    let memory = Memory::default();
    let mut store = open(memory.clone(), 256 * KIB, PolicyName::Lru);
    let mut keys_after = |numbers: std::ops::Range<u64>| {
        numbers.for_each(|number| _ = put(&mut store, number, vec![0; 200]).unwrap());
        memory.sizes().len()
    };
    let (early, late) = (keys_after(0..5000), keys_after(5000..25_000));
    assert!(late < early + early / 5, "{early} keys became {late}");
}

#[test]
fn a_shared_body_is_charged_once_and_leaves_with_its_last_object() {
    let mut store = open(Memory::default(), CAPACITY, PolicyName::Gdsp);
    let (empty, body) = (store.usage().bytes, vec![1; 30_000]);
    assert!(!put(&mut store, 1, body.clone()).unwrap().body_was_held);
    assert!(put(&mut store, 2, body.clone()).unwrap().body_was_held);
    sweep_for_long(&mut store);
    assert!(store.usage().bytes < empty + 31_500);

    store.invalidate(&key(1).url, false, START).unwrap();
    assert_eq!(
        *store
            .lookup(&key(2), &Headers::new())
            .0
            .unwrap()
            .object
            .body,
        body
    );
    store.invalidate(&key(2).url, false, START).unwrap();
    assert_eq!(store.usage().bytes, empty);
}

#[test]
fn objects_that_a_ban_spares_outlive_it() {
    let mut store = open(Memory::default(), CAPACITY, PolicyName::Gdsp);
    (0..6).for_each(|number| _ = put(&mut store, number, Vec::new()).unwrap());
    store
        .ban(
            &Purge::hard(Scope::Prefix(Url::new("http", "site.test", "/0/"))),
            START,
        )
        .unwrap();
    sweep_for_long(&mut store);
    assert_eq!(store.usage().objects, 4);
    assert_eq!(
        [0, 1, 2, 3].map(|number| holds(&mut store, number)),
        [false, true, true, false]
    );
    assert!(store.data().read(Place::Record("bans")).0.len() < 8);
}

#[test]
fn a_new_tuning_reaches_every_worker_and_keeps_what_fits() {
    let memory = Memory::default();
    let mut old = open(memory.clone(), 1024 * KIB, PolicyName::Lru);
    // Equal bodies would be stored once, and all fit.
    for number in 0..500 {
        put(&mut old, number, format!("{number:01000}").into_bytes()).unwrap();
    }
    let mut new = open(memory, 256 * KIB, PolicyName::Gdsp);
    sweep_for_long(&mut old);
    let Usage {
        bytes,
        capacity,
        objects,
    } = old.usage();
    assert!(
        capacity == 256 * KIB && (250 * KIB..=capacity).contains(&bytes),
        "{bytes} of {capacity} bytes"
    );
    assert_eq!(
        (0..500).filter(|&number| holds(&mut new, number)).count() as u64,
        objects
    );
    assert!(
        put(&mut new, 500, vec![0; 10]).is_ok(),
        "the old policy's ranks keep newcomers out"
    );
}
