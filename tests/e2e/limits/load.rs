//! The filter's limits on all that is under way, in an Envoy whose memory is capped.

use crate::harness::*;

/// Without the filter's limits, each test here would need more than this.
const GROWTH_MIB: u64 = 640;

fn capped(origin: &Origin, settings: Value) -> Proxy {
    allow_many_connections();
    let unlimited = json!({"thresholds": [{"max_connections": 9999, "max_pending_requests": 9999, "max_requests": 9999}]});
    let cache = Setup::new(origin.addr())
        .settings(settings)
        .edit_cluster(|cluster| cluster["circuit_breakers"] = unlimited)
        .own_envoy()
        .start();
    cache.envoy().process.cap_growth(GROWTH_MIB);
    cache
}

#[test]
fn captures_beyond_64_mib_pass_through() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let cache = capped(&origin, json!({}));
    let slow = Reply::fresh("x")
        .header("content-length", (15 << 20).to_string())
        .held_at(1, &gate);
    origin.handle(move |_| slow.clone());
    let mut downloads = cache.start_all((0..100).map(|n| get(&format!("/{n}"))));
    let refused = downloads
        .iter_mut()
        .filter_map(|download| download.head().cache_status("detail"));
    assert_eq!(refused.collect::<Vec<_>>(), ["capture-limit"; 100 - 2 * 4]);
    drop(downloads);
    cache.wait_for_active(0);
    cache.start(get("/again")).head().is_stored();
    gate.open();
}

#[test]
fn validations_of_one_object_share_its_body() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let cache = capped(&origin, json!({}));
    let page = Reply::ok(vec![1; 15 << 20])
        .cache_control("no-cache")
        .header("etag", "\"v1\"");
    origin.script("/", [page, Reply::status(304).held(&gate)]);
    cache.get("/").is_stored();
    let validations = cache.start_all(vec![head("/"); 200]);
    gate.open();
    for mut validation in validations {
        validation.finish().is_revalidated().has_status(200);
    }
}

#[test]
fn validations_beyond_128_mib_become_fetches() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let cache = capped(&origin, json!({}));
    let held = gate.clone();
    // Equal bodies are stored once, but each validation has its own in hand.
    let page = Reply::ok(vec![1; 8 << 20])
        .cache_control("no-cache")
        .header("etag", "\"v1\"");
    origin.handle(move |request| match request.method.as_str() {
        "GET" => page.clone(),
        _ if request.headers.has("if-none-match") => Reply::status(304).held(&held),
        _ => page.clone().held(&held),
    });
    let paths = Vec::from_iter((0..80).map(|n| format!("/{n}")));
    paths
        .iter()
        .for_each(|path| _ = cache.get(path).is_stored());
    let validations = cache.start_all(paths.iter().map(|path| head(path)));
    gate.open();
    let is_busy = |mut validation: Connection| {
        validation
            .finish()
            .has_status(200)
            .cache_status("fwd-status")
            .as_deref()
            == Some("200")
    };
    assert_eq!(
        validations
            .into_iter()
            .map(is_busy)
            .filter(|&busy| busy)
            .count(),
        80 - 2 * 16
    );
    cache.send(head("/0")).is_revalidated();
}

#[test]
fn requests_beyond_64_mib_pass_through_and_hits_go_on() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let cache = capped(&origin, json!({"collapse_timeout": "1m"}));
    origin.keep_no_record();
    origin.on("/hot", Reply::fresh("hot"));
    origin.on("/cold", Reply::fresh("cold").held(&gate));
    cache.get("/hot").is_stored();
    // Each counts for a little under a 1,100th of a worker's allowance.
    let large = |path| get(path).header("x-large", "a".repeat(59_750));
    let requests = cache.start_all(vec![large("/cold"); 2 * 1100 + 40]);
    eventually("some pass through", || cache.stat("bypasses") >= 30);
    cache.start(large("/hot")).finish().is_hit();
    gate.open();
    let is_busy = |mut request: Connection| {
        request
            .finish()
            .has_body("cold")
            .cache_status("detail")
            .as_deref()
            == Some("busy")
    };
    let busy = requests
        .into_iter()
        .map(is_busy)
        .filter(|&busy| busy)
        .count();
    assert!((30..=40).contains(&busy), "{busy} passed through");
    origin.on("/later", Reply::fresh("x"));
    cache.send(large("/later")).is_stored();
}

#[test]
fn refreshes_beyond_64_are_put_off() {
    let (origin, cache) = start(json!({}));
    let (gate, paths) = (
        Gate::new(),
        Vec::from_iter((0..70).map(|n| format!("/{n}"))),
    );
    let mut one_worker = Connection::open(cache.addr());
    for path in &paths {
        origin.script(
            path,
            [
                Reply::stale_with("stale-while-revalidate=3600", "old"),
                Reply::fresh("new").held(&gate),
            ],
        );
        one_worker.send(get(path)).is_stored();
        one_worker.send(get(path)).is_hit().has_body("old");
    }
    eventually("all is counted", || cache.stat("hits") == 70);
    assert_eq!(cache.stat("refreshes"), 64);
    gate.open();
    cache.wait_for_fresh(get("/69"), "new");
}
