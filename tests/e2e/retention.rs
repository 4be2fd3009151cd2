//! Neither traffic nor a change of settings makes the cache drop what it does not concern.

use crate::harness::filters::lua;
use crate::harness::*;
use crate::leases::{leased, mesh_with};
use crate::purging::purge;

const OBJECTS: usize = 40;

fn assets() -> Origin {
    let origin = Origin::start();
    origin.handle(|request| match request.method.as_str() {
        "GET" if request.headers.has("cookie") => Reply::ok("mine").cache_control("private"),
        "GET" if request.headers.has("if-none-match") => Reply::not_modified(),
        "GET" => Reply::fresh(request.path().repeat(200)).header("etag", "\"1\""),
        _ => Reply::status(204),
    });
    origin
}

fn asset(number: usize) -> String {
    format!("/assets/{number}")
}

/// How many of the assets are then hits, and how many are validated. The rest are downloaded again.
fn kept_through(cache: &Proxy, event: impl FnOnce()) -> (usize, usize) {
    (0..OBJECTS).for_each(|number| eventually("it is stored", || cache.get(&asset(number)).hit()));
    event();
    let responses = Vec::from_iter((0..OBJECTS).map(|number| cache.get(&asset(number))));
    let is_validated =
        |response: &&Response| response.cache_status("fwd-status").as_deref() == Some("304");
    (
        responses.iter().filter(|response| response.hit()).count(),
        responses.iter().filter(is_validated).count(),
    )
}

fn abandon(cache: &Proxy, path: &str) {
    drop(cache.start_all([request("PUT", path).header("content-length", "9")]));
    cache.wait_for_active(0);
}

#[test]
fn abandoned_writes_cost_only_validations() {
    let origin = assets();
    let cache = Setup::new(origin.addr()).start();
    let abandon_each = || (0..OBJECTS).for_each(|number| abandon(&cache, &asset(number)));
    assert_eq!(kept_through(&cache, abandon_each), (0, OBJECTS));

    // These overflow the backlog of an origin role that would otherwise revoke only their own URLs.
    let mesh = mesh_with(assets(), json!({"leases": {"revoke": "url"}}), json!({}));
    let [cache] = &mesh.caches;
    let overflow = || {
        leased(cache, "/witness");
        (0..3).for_each(|number| abandon(&mesh.front, &format!("/{number}{}", "x".repeat(40_000))));
        eventually("the service is revoked", || !cache.get("/witness").hit());
    };
    assert_eq!(kept_through(cache, overflow), (0, OBJECTS));
}

#[test]
fn more_bans_than_can_be_listed_spare_what_they_do_not_concern() {
    let origin = assets();
    // A large store takes the sweep long enough for the list to overflow.
    let rules = json!([{"match": {"path": "/cart/*"}, "credentials": "partition"}]);
    let settings = json!({"capacity": "16GiB", "purge_token": "open-sesame", "rules": rules});
    let cache = Setup::new(origin.addr()).settings(settings).start();
    let cart = get("/cart/first").header("x-api-key", "a");
    cache.send(cart.clone()).is_stored();
    let flood = || {
        cache.send(request("POST", "/cart/first"));
        for number in 0..100 {
            cache.send(request(
                "POST",
                &format!("/cart/{number}?{}", "y".repeat([8000, 50_000][number % 2])),
            ));
            let tags = (0..30).map(|tag| format!("{number}-{tag}"));
            cache
                .send(tags.fold(purge("/"), |purge, tag| purge.header("purge-tag", tag)))
                .has_status(200);
        }
    };
    assert_eq!(kept_through(&cache, flood), (OBJECTS, 0));
    cache.send(cart).is_miss();
}

#[test]
fn users_private_responses_do_not_displace_the_anonymous_ones() {
    let mesh = mesh_with(assets(), json!({}), json!({}));
    let [cache] = &mesh.caches;
    let log_in = || {
        for number in 0..OBJECTS {
            for method in ["GET", "HEAD"] {
                cache.send(
                    request(method, &asset(number))
                        .header("cookie", "id=a")
                        .header("cache-control", "no-cache"),
                );
            }
        }
    };
    assert_eq!(kept_through(cache, log_in), (OBJECTS, 0));
}

#[test]
fn a_capacity_counts_only_while_its_filter_is_in_use() {
    let origin = assets();
    let setup = |capacity: &str| Setup::new(origin.addr()).settings(json!({"capacity": capacity}));
    let cache = setup("8MiB").start();
    let rejected = || {
        assert!(
            cache
                .reconfigure(setup("16KiB").filter_after(lua("not Lua (")))
                .is_err()
        );
        // Trimming would begin on the next tick, which reports this hit.
        let hits = cache.stat("hits");
        cache.get(&asset(0));
        eventually("a worker has ticked", || cache.stat("hits") > hits);
    };
    assert_eq!(kept_through(&cache, rejected), (OBJECTS, 0));
    assert_eq!(cache.stat("capacity_bytes"), 8 << 20);

    // Envoy goes back to the filter that is still draining, and tells it nothing.
    let _draining = cache.connect_to_each_worker();
    for (capacity, bytes) in [
        ("1MiB", 1 << 20),
        ("8MiB", 8 << 20),
        ("64MiB", 64 << 20),
        ("8MiB", 8 << 20),
    ] {
        cache.reconfigure(setup(capacity)).unwrap();
        eventually(&format!("the capacity is {capacity}"), || {
            cache.get(&asset(0)).hit() && cache.stat("capacity_bytes") == bytes
        });
    }
}

#[test]
fn a_purge_finds_what_earlier_rules_stored_under_a_longer_key() {
    let origin = assets();
    let keyed = json!({"purge_token": "open-sesame", "rules": [{"key": {"headers": ["x-shop"]}}]});
    let cache = Setup::new(origin.addr()).settings(keyed.clone()).start();
    let of_shop = get("/").header("x-shop", "a");
    cache.send(of_shop.clone()).is_stored();
    cache.reload(json!({"purge_token": "open-sesame"})).unwrap();
    cache.send(purge("/")).has_status(200);
    cache.reload(keyed).unwrap();
    cache.send(of_shop).has_cache_status("fwd", "uri-miss");
}

fn wait_for_drain(cache: &Proxy) {
    eventually("the old filters have gone", || {
        cache.envoy().stats("listener_manager.")["total_filter_chains_draining"] == 0
    });
}

#[test]
fn waiters_are_woken_on_a_queue_that_earlier_settings_have_left() {
    let origin = Origin::start();
    let setup = |round: u64| {
        Setup::new(origin.addr())
            .settings(json!({"collapse_timeout": "1m", "max_variants": round}))
            .envoy_args(&["--drain-time-s", "0"])
    };
    let cache = setup(1).start();
    for round in 2..6 {
        let (path, gate) = (format!("/{round}"), Gate::new());
        origin.on(&path, Reply::fresh("x").held(&gate));
        let waiters = cache.start_all(vec![get(&path); 8]);
        gate.open();
        waiters
            .into_iter()
            .for_each(|mut waiter| _ = waiter.finish().has_body("x"));
        assert_eq!(origin.count(&path), 1);
        cache.reconfigure(setup(round)).unwrap();
        wait_for_drain(&cache);
    }
}

/// Envoy's own count of what it has allocated, which leaves out the VMs' memory, and its resident memory.
fn memory(envoy: &Envoy) -> [f64; 2] {
    let counts: Value = serde_json::from_str(&envoy.admin("/memory")).unwrap();
    let allocated: f64 = counts["allocated"].as_str().unwrap().parse().unwrap();
    [allocated, envoy.process.resident_bytes() as f64]
}

#[test]
#[ignore = "a measurement; `make bench-memory` runs it"]
fn measure_what_a_change_of_settings_leaves_behind() {
    const CHANGES: u64 = 500;
    let origin = assets();
    let bootstrap: Value =
        serde_norway::from_str(include_str!("../../envoy/early-wasm.yaml")).unwrap();
    let empty =
        &bootstrap["bootstrap_extensions"][0]["typed_config"]["config"]["vm_config"]["code"];
    let tenure = json!({"local": {"filename": wasm_path()}});
    for (name, code) in [("a module that does nothing", empty), ("Tenure", &tenure)] {
        let setup = |change: u64| {
            let code = code.clone();
            Setup::new(origin.addr())
                .settings(json!({"stale_if_error": change}))
                .edit_manager(move |manager| {
                    manager["http_filters"][0]["typed_config"]["config"]["vm_config"]["code"] =
                        code.clone()
                })
                .envoy_args(&["--drain-time-s", "0"])
        };
        let cache = setup(0).start();
        let memory_after = |changes: std::ops::Range<u64>| {
            for change in changes {
                cache.reconfigure(setup(change)).unwrap();
                // A miss on each worker, since only a fetch makes a filter open its queue.
                (0..2).for_each(|_| {
                    _ = cache
                        .send(get("/").header("cookie", "id=a"))
                        .has_status(200)
                });
            }
            wait_for_drain(&cache);
            memory(cache.envoy())
        };
        let (before, after) = (memory_after(1..CHANGES), memory_after(CHANGES..2 * CHANGES));
        let [allocated, resident] =
            [0, 1].map(|kind| (after[kind] - before[kind]) / CHANGES as f64 / 1024.0);
        println!(
            "{name}: each change leaves {allocated:.2} KiB allocated and {resident:.2} KiB resident"
        );
    }
}
