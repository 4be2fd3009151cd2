//! The memory budget, the policies and changes of settings, in a running Envoy.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

/// `/SIZE/SEED` has that many bytes, unlike any other's.
pub fn body_of(path: &str) -> Vec<u8> {
    let mut numbers = path.split('/').filter_map(|part| part.parse::<u64>().ok());
    let size = numbers.next().unwrap();
    noise(numbers.next().unwrap(), size as usize)
}

fn sized_site(settings: Value) -> (Origin, Proxy) {
    let (origin, cache) = start(settings);
    origin.handle(|request| Reply::fresh(body_of(request.path())));
    (origin, cache)
}

pub fn is_held(cache: &Proxy, path: &str) -> bool {
    cache
        .send(get(path).header("cache-control", "only-if-cached"))
        .hit()
}

#[test]
fn twenty_times_the_capacity_stays_within_it_under_every_policy() {
    for policy in ["gdsp", "slru", "lru", "lfu", "mru"] {
        let (_origin, cache) = sized_site(json!({"capacity": "256KiB", "policy": policy}));
        let paths: Vec<_> = (0..400)
            .map(|n| format!("/{}/{n}", [500, 5000, 34_000][n % 3]))
            .collect();
        for path in &paths {
            cache.get(path).is_miss().has_body(body_of(path));
        }
        let held: Vec<_> = paths.iter().filter(|path| is_held(&cache, path)).collect();
        assert!(held.iter().map(|path| body_of(path).len()).sum::<usize>() < 256 << 10);
        held.iter()
            .for_each(|path| _ = cache.get(path).is_hit().has_body(body_of(path)));
        eventually("the metrics add up", || {
            let stats = cache.stats();
            stats["objects"] == held.len() as u64
                && stats["stores"] == stats["objects"] + stats["evictions"]
        });
        assert!(
            (200 << 10..=256 << 10).contains(&cache.stat("stored_bytes")),
            "{policy}"
        );
    }
}

#[test]
fn a_scan_flushes_lru_but_not_the_policies_that_count_hits() {
    for (policy, survives) in [
        ("lru", false),
        ("slru", true),
        ("lfu", true),
        ("gdsp", true),
    ] {
        let (_origin, cache) = sized_site(json!({"capacity": "128KiB", "policy": policy}));
        (0..21).for_each(|_| drop(cache.get("/10000/0")));
        eventually("both workers have reported their hits", || {
            cache.stat("hits") == 20
        });
        (1..40).for_each(|n| drop(cache.get(&format!("/10000/{n}"))));
        assert_eq!(is_held(&cache, "/10000/0"), survives, "{policy}");
    }
}

#[test]
fn identical_bodies_take_the_budget_once_and_outlive_each_other() {
    let (origin, cache) = start(json!({"capacity": "256KiB"}));
    origin.handle(|_| Reply::fresh(noise(1, 150_000)).chunked());
    let paths = ["/a", "/b", "/c", "/d"];
    paths
        .iter()
        .for_each(|path| _ = cache.get(path).is_stored());
    eventually("the saving is counted", || {
        cache.stat("bytes_not_stored") == 450_000
    });
    cache.send(request("DELETE", "/a"));
    assert_eq!(
        paths.map(|path| is_held(&cache, path)),
        [false, true, true, true]
    );
    cache.get("/d").is_hit().has_body(noise(1, 150_000));
}

#[test]
fn a_change_of_settings_under_load_fails_no_request_and_keeps_what_fits() {
    let (_origin, cache) = sized_site(json!({"capacity": "4MiB", "policy": "lru"}));
    let paths: Vec<_> = (0..100).map(|n| format!("/20000/{n}")).collect();
    paths
        .iter()
        .for_each(|path| _ = cache.get(path).is_stored());
    cache
        .reload(json!({"capacity": "4MiB", "policy": "gdsp"}))
        .unwrap();
    assert!(paths.iter().all(|path| is_held(&cache, path)));

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..20_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                let path = format!("/100/{}", n % 50);
                cache
                    .start(get(&path))
                    .finish()
                    .has_status(200)
                    .has_body(body_of(&path));
            }
        });
        for (capacity, policy) in [("2MiB", "slru"), ("1MiB", "gdsp")] {
            cache
                .reload(json!({"capacity": capacity, "policy": policy}))
                .unwrap();
        }
        done.store(true, Ordering::Relaxed);
    });
    eventually("the store has shrunk", || {
        cache.stat("stored_bytes") <= 1 << 20
    });
    assert!((40..=52).contains(&paths.iter().filter(|path| is_held(&cache, path)).count()));
}

#[test]
fn wrong_settings_are_refused_by_name_and_the_old_ones_stay() {
    let (_origin, cache) = sized_site(json!({}));
    cache.get("/1/1").is_stored();
    let refusals = [
        (json!({"capacty": "1MiB"}), "capacity"),
        (json!({"policy": "fifo"}), "gdsp"),
        (json!({"purge_token": {"env": "ABSENT"}}), "ABSENT"),
    ];
    for (settings, named) in refusals {
        let log = cache.reload(settings).unwrap_err();
        assert!(
            log.contains("the settings are refused") && log.contains(named),
            "{log}"
        );
    }
    cache.get("/1/1").is_hit();
}
