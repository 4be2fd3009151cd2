//! Workers on threads take turns at single reads and writes, in an order that a seed decides.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex};

use super::*;
use crate::random::Random;

const WORKERS: usize = 3;
const URLS: u64 = 24;
const POLICIES: [PolicyName; 5] = [
    PolicyName::Gdsp,
    PolicyName::Slru,
    PolicyName::Lru,
    PolicyName::Lfu,
    PolicyName::Mru,
];

/// Every second URL shares its body with another.
fn body_of(number: u64) -> Vec<u8> {
    let content = if number.is_multiple_of(2) {
        number % 6
    } else {
        number
    };
    vec![content as u8; 100 + content as usize % 5 * 1500]
}

struct World {
    values: HashMap<Place, (Vec<u8>, u32)>,
    random: Random,
    running: Vec<usize>,
    turn: usize,
    step: u64,
    /// For each URL, the step at which the latest purge that has ended began.
    purged: HashMap<u64, u64>,
}

impl World {
    fn slot_bytes(&self) -> u64 {
        let slots = self
            .values
            .iter()
            .filter(|(place, _)| matches!(place, Place::Slot(..)));
        slots.map(|(_, (value, _))| value.len() as u64).sum()
    }
}

#[derive(Clone)]
struct Racer {
    world: Arc<(Mutex<World>, Condvar)>,
    id: usize,
    /// Once dead, its writes are lost.
    dead: Rc<std::cell::Cell<bool>>,
}

impl Racer {
    fn step<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        let (world, turned) = &*self.world;
        let mut world = turned
            .wait_while(world.lock().unwrap(), |world| world.turn != self.id)
            .unwrap();
        world.step += 1;
        let outcome = act(&mut world);
        if !world.running.is_empty()
            && (world.random.chance(0.2) || !world.running.contains(&self.id))
        {
            let count = world.running.len() as u64;
            let next = world.random.below(count) as usize;
            world.turn = world.running[next];
            turned.notify_all();
        }
        outcome
    }
}

impl SharedData for Racer {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        let held = self.step(|world| world.values.get(&place).cloned());
        held.map_or((Vec::new(), Version::ABSENT), |(value, version)| {
            (value, Version(version))
        })
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.step(|world| {
            self.dead.set(self.dead.get() || world.random.chance(0.004));
            let version = world
                .values
                .get(&place)
                .map_or(Version::ABSENT, |held| Version(held.1));
            let agrees = expected.is_none_or(|expected| expected == version);
            if agrees && !self.dead.get() {
                world
                    .values
                    .insert(place, (value.to_vec(), world.step as u32));
            }
            agrees
        })
    }
}

/// Lets the others go on, also when a worker's assertion fails.
struct Leaving(Racer);

impl Drop for Leaving {
    fn drop(&mut self) {
        self.0
            .step(|world| world.running.retain(|&id| id != self.0.id));
    }
}

fn work(racer: &Racer, policy: PolicyName) -> u64 {
    let _leaving = Leaving(racer.clone());
    let mut store = open(racer.clone(), CAPACITY, policy);
    let mut hits = 0;
    for _ in 0..50 {
        let (action, number, began) =
            racer.step(|world| (world.random.below(20), world.random.below(URLS), world.step));
        let mut covered = Vec::new();
        match action {
            0 => covered.extend(
                store
                    .invalidate(&key(number).url, false, START)
                    .map(|()| number),
            ),
            1 => {
                let prefix = Url::new("http", "site.test", &format!("/{}/", number % 3));
                store
                    .ban(&Purge::hard(Scope::Prefix(prefix)), START)
                    .unwrap();
                covered.extend((0..URLS).filter(|other| other % 3 == number % 3));
            }
            2 => store.tick(START).unwrap(),
            _ => {
                let purged = racer.step(|world| world.purged.get(&number).copied().unwrap_or(0));
                match store.lookup(&key(number), &Headers::new()) {
                    (Some(found), _) if action > 4 => {
                        assert_eq!(found.object.head.key, key(number));
                        assert!(*found.object.body == body_of(number), "another key's body");
                        assert!(
                            found.object.head.notes >= purged,
                            "a purged object came back"
                        );
                        store.note_hit(&found, START);
                        hits += 1;
                    }
                    (_, ticket) => {
                        let began = racer.step(|world| world.step);
                        let _may_be_refused =
                            store.put(fetched(number, body_of(number), ticket, began), None, START);
                    }
                }
            }
        }
        if racer.dead.replace(false) {
            store = open(racer.clone(), CAPACITY, policy);
            continue;
        }
        racer.step(|world| {
            for number in covered {
                let latest = world.purged.entry(number).or_default();
                *latest = began.max(*latest);
            }
        });
    }
    hits
}

/// Runs the workers, and gives what they leave behind and how many hits they had.
fn race(seed: u64, policy: PolicyName) -> (Memory, u64) {
    let founded = Memory::default();
    open(founded.clone(), CAPACITY, policy);
    let values = founded
        .sizes()
        .into_iter()
        .map(|(place, _)| (place, (founded.read(place).0, 0)))
        .collect();
    let running = (0..WORKERS).collect();
    let world = World {
        values,
        random: Random::new(seed),
        running,
        turn: 0,
        step: 0,
        purged: HashMap::new(),
    };
    let world = Arc::new((Mutex::new(world), Condvar::new()));
    let hits = std::thread::scope(|scope| {
        let spawn = |id| {
            let world = world.clone();
            scope.spawn(move || {
                work(
                    &Racer {
                        world,
                        id,
                        dead: Rc::default(),
                    },
                    policy,
                )
            })
        };
        let workers: Vec<_> = (0..WORKERS).map(spawn).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|_| panic!("with seed {seed}")))
            .sum()
    });
    let (memory, world) = (Memory::default(), world.0.lock().unwrap());
    assert!(world.slot_bytes() <= CAPACITY, "with seed {seed}");
    world
        .values
        .iter()
        .for_each(|(&place, (value, _))| _ = memory.write(place, value, None));
    (memory, hits)
}

#[test]
fn racing_and_dying_workers_never_mix_bodies_revive_purges_or_lose_budget() {
    let mut hits = 0;
    for seed in 0..150 {
        let policy = POLICIES[seed as usize % POLICIES.len()];
        let (memory, more) = race(seed, policy);
        hits += more;
        let mut store = open(memory.clone(), CAPACITY, policy);
        sweep_for_long(&mut store);
        let entries =
            (0..store.index.pages).flat_map(|number| store.index.page(number as u16).entries);
        let charged: u64 = entries.map(|entry| u64::from(entry.charge)).sum();
        assert_eq!(
            store.usage().bytes,
            charged + store.index.fixed_charge(),
            "with seed {seed}"
        );
        assert!(store.usage().bytes <= CAPACITY, "with seed {seed}");

        store.ban(&Purge::hard(Scope::All), START).unwrap();
        (40..80).for_each(|minute| store.tick(START + minute * MINUTE).unwrap());
        assert_eq!(
            store.usage().bytes,
            store.index.fixed_charge(),
            "with seed {seed}"
        );
        let left = memory
            .sizes()
            .into_iter()
            .find(|&(place, size)| matches!(place, Place::Slot(..)) && size > 0);
        assert_eq!(left, None, "with seed {seed}");
    }
    assert!(hits > 2000, "only {hits} hits were checked");
}
