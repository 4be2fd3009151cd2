//! The promise under seeded faults: no read that begins after a confirmed write gets an older version.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::host::EPOCH;
use super::*;
use crate::consistency::{Ask, Registration, Terms, Version};
use crate::time::SECOND;

const OBJECTS: usize = 4;
const CACHES: usize = 3;
const WORKERS: usize = 2;
const LENGTH: Millis = 8 * SECOND;
/// Any two clocks then differ in rate by up to the 1% that the protocol allows.
const DRIFT: f64 = 0.0049;
const LIMITS: Limits = Limits {
    volume: SECOND,
    min_length: 300,
    max_length: 5 * SECOND,
    quota: 3,
    max_leases: 100,
    max_caches: 64,
};

/// An update as the watcher makes one, each step a while after the last.
enum Update {
    Registered {
        ask: Ask,
        registration: Registration,
        serial: u64,
        until_ms: Millis,
    },
    Fetched {
        cache: crate::consistency::Id,
        registration: Registration,
        serial: u64,
        version: Version,
    },
}

fn advance_update(mesh: &mut Mesh, update: Option<Update>) -> Option<Update> {
    let (now, sidecar) = (mesh.sidecar_clock.read(), mesh.sidecar.as_mut()?);
    match update {
        None => {
            let (ask, registration) = sidecar.recent.last()?.clone();
            let ask = Ask {
                terms: Terms::ALWAYS,
                ..ask
            };
            let promise = sidecar
                .authority
                .register(&ask, &registration.service, &registration.target, now)
                .ok()?;
            Some(Update::Registered {
                ask,
                registration,
                serial: promise.serial,
                until_ms: now + promise.length,
            })
        }
        Some(Update::Registered {
            ask,
            registration,
            serial,
            until_ms,
        }) => {
            let object: usize = registration.target[1..].parse().unwrap();
            let response = mesh.items[object].serve(&Headers::new(), mesh.time.get());
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let headers = response
                .headers
                .iter()
                .skip(1)
                .map(|(name, value)| (text(name), text(value)))
                .collect();
            let body = BASE64_STANDARD.encode(&response.body).into();
            let version = Version {
                url: ask.url,
                key: ask.key,
                until_ms,
                headers,
                body,
            };
            Some(Update::Fetched {
                cache: ask.cache,
                registration,
                serial,
                version,
            })
        }
        Some(Update::Fetched {
            cache,
            registration,
            serial,
            version,
        }) => {
            sidecar.authority.update(
                cache,
                &registration.service,
                &registration.target,
                serial,
                version,
            );
            None
        }
    }
}

fn inflict(mesh: &mut Mesh, waits: bool) {
    let (node, until) = (
        mesh.random.below(CACHES as u64 + 1) as usize,
        mesh.time.get() + mesh.random.below(3 * SECOND),
    );
    let other = if mesh.random.chance(0.7) {
        Site::Authority
    } else {
        mesh.upstream_of(Site::Node(node))
    };
    let (there, back) = (
        (Site::Node(node), other, until),
        (other, Site::Node(node), until),
    );
    match mesh.random.below(8) {
        0 => mesh.network.cuts.push(there),
        1 => mesh.network.cuts.push(back),
        2 => mesh.network.cuts.extend([there, back]),
        3 => mesh.nodes[node].frozen_until = until,
        4 => mesh.start_worker(node, 0),
        5 => {
            mesh.nodes[node].data = Memory::default();
            (0..WORKERS).for_each(|worker| mesh.start_worker(node, worker));
        }
        6 => mesh.start_sidecar(LIMITS, waits),
        _ => mesh.sidecar = None,
    }
}

/// The counts of one schedule, and how many of its reads broke the promise.
fn run(seed: u64, waits: bool) -> (Counts, u64) {
    let (consistency, unleased) =
        [("invalidate", "ttl"), ("split", "poll"), ("split", "ttl")][seed as usize % 3];
    let revoke = ["service", "url", "collection"][seed as usize / 3 % 3];
    let rules = [
        json!([]),
        json!([{"match": {"path": "/1"}, "revokes": ["/2*", "*3"], "max_lease": "2s"}]),
    ];
    let rules = &rules[seed as usize / 9 % 2];
    let settings = json!({
        "capacity": "64KiB",
        "consistency": consistency,
        "stale_while_revalidate": "1h",
        "stale_if_error": "1h",
        "collapse_timeout": "300ms",
        "leases": {"unleased": unleased, "write_timeout": "1500ms", "revoke": revoke},
        "rules": rules,
        "sidecar": {"cluster": "sidecar"},
    });
    let settings = Settings::parse(settings.to_string().as_bytes()).unwrap();
    let item = |object: usize| Item {
        version: 1,
        modified: EPOCH,
        size: 1,
        cache_control: Some(["no-cache", "max-age=2"][object % 2]),
    };
    let mut mesh = Mesh::new(
        seed,
        &settings,
        (CACHES, WORKERS),
        (0..OBJECTS).map(item).collect(),
        DRIFT,
    );
    mesh.network.loss = [0.0, 0.01, 0.05][mesh.random.below(3) as usize];
    mesh.network.most_delay = [10, 200, 1500][mesh.random.below(3) as usize];
    mesh.start_sidecar(LIMITS, waits);
    let mut update = None;
    while mesh.time.get() < LENGTH {
        let object = mesh.random.below(OBJECTS as u64) as usize;
        match mesh.random.below(100) {
            0..2 => inflict(&mut mesh, waits),
            2..12 if mesh.sidecar.is_none() => mesh.start_sidecar(LIMITS, waits),
            2..12 => update = advance_update(&mut mesh, update),
            12..20 => mesh.write(object),
            roll => mesh.read_at(roll as usize % CACHES, object),
        }
        let next = mesh.time.get() + mesh.random.below(50);
        mesh.run_until(next);
    }
    let is_all_strong = consistency == "invalidate" || unleased == "poll";
    (
        mesh.counts,
        if is_all_strong {
            mesh.counts.stale_reads
        } else {
            mesh.counts.stale_leased_reads
        },
    )
}

fn check(seeds: std::ops::Range<u64>) {
    let (mut leased_reads, mut confirmed_writes) = (0, 0);
    for seed in seeds.clone() {
        let (counts, violations) = run(seed, true);
        assert_eq!(violations, 0, "with seed {seed}");
        leased_reads += counts.leased_reads;
        confirmed_writes += counts.confirmed_writes;
    }
    println!("seeds {seeds:?}: {leased_reads} leased reads, {confirmed_writes} confirmed writes");
    let schedules = seeds.count() as u64;
    assert!(
        leased_reads > 20 * schedules && confirmed_writes > 5 * schedules,
        "too little was put to the test"
    );
}

#[test]
fn no_read_breaks_the_promise() {
    check(0..600);
}

#[test]
#[ignore = "takes minutes; `make soak-schedules` runs it"]
fn no_read_breaks_the_promise_in_10_000_schedules() {
    std::thread::scope(|scope| {
        [0..5000, 5000..10_000].map(|seeds| _ = scope.spawn(|| check(seeds)))
    });
}

#[test]
fn without_the_wait_for_acknowledgements_reads_do_break_it() {
    for mode in 0..3 {
        assert!((0..100).any(|round| run(3 * round + mode, false).1 > 0));
    }
}
