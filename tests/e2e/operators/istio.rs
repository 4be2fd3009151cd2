//! The filter among Istio's plugins, updates and filters.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::ecds::{BUFFER_LIMIT, EXTENSIONS, Mesh};
use crate::harness::filters::{bearer, jwt};
use crate::harness::*;

const OBJECT_SIZE: usize = 10_000;

/// Each `/N` has a body of its own.
fn numbered_origin() -> Origin {
    let origin = Origin::start();
    origin.handle(|request| Reply::fresh(noise(request.path()[1..].parse().unwrap(), OBJECT_SIZE)));
    origin
}

#[test]
fn two_plugins_in_one_process_keep_to_themselves() {
    let origin = numbered_origin();
    let mesh = Mesh::start(
        &origin,
        [
            json!({"name": "edge-cache", "capacity": "8MiB", "purge_token": "one"}),
            json!({"name": "component", "capacity": "256KiB", "policy": "lru", "set_cookie": "strip", "purge_token": "two"}),
        ],
    );
    origin.on("/large", Reply::fresh(noise(0, 32 * BUFFER_LIMIT)));
    origin.on("/cookie", Reply::fresh("x").header("set-cookie", "a=b"));

    mesh.get(0, "/large").is_stored();
    mesh.get(0, "/1").is_stored();
    mesh.get(1, "/1").is_stored();
    mesh.get(0, "/cookie").is_not_stored();
    mesh.get(1, "/cookie").is_stored();

    let purge = |index, token| {
        mesh.connect(index)
            .send(request("PURGE", "/1").header("authorization", token))
    };
    assert_ne!(purge(1, "Bearer one").status, 200);
    purge(1, "Bearer two").has_status(200);
    mesh.get(1, "/1").is_stored();
    for number in 2..100 {
        mesh.get(1, &format!("/{number}"));
    }
    mesh.get(0, "/1").is_hit().has_body(noise(1, OBJECT_SIZE));
    mesh.get(0, "/large")
        .is_hit()
        .has_body(noise(0, 32 * BUFFER_LIMIT));

    // Istio's rules lift the name into a label, even a name that those rules themselves look for.
    for line in [
        r#"tenure_hits{cache="edge-cache"} 2"#,
        r#"tenure_evictions{cache="edge-cache"} 0"#,
        r#"tenure_hits{cache="component"} 0"#,
    ] {
        mesh.wait_for_line("/stats/prometheus", line);
    }
    assert!(mesh.stat("wasmcustom.tenure.cache.component.evictions") > 0);
}

/// Ends the load even when the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_settings_change_under_load_fails_no_request_and_keeps_what_fits() {
    const HOT: u64 = 20;
    const ALL: u64 = 300;
    let origin = numbered_origin();
    let settings =
        |capacity, policy| json!({"name": "shop", "capacity": capacity, "policy": policy});
    let mesh = Mesh::start(
        &origin,
        [settings("8MiB", "gdsp"), json!({"name": "other"})],
    );
    let ask = |connection: &mut Connection, number: u64| {
        let response = connection.send(get(&format!("/{number}")));
        response
            .has_status(200)
            .has_body(noise(number, OBJECT_SIZE));
        response.check(response.headers.has("cache-status"), "that the filter ran");
        response
    };
    let hits = |numbers: std::ops::Range<u64>| {
        let only_if_cached =
            |number| get(&format!("/{number}")).header("cache-control", "only-if-cached");
        let mut connection = mesh.connect(0);
        numbers
            .filter(|&number| connection.send(only_if_cached(number)).hit())
            .count() as u64
    };
    let mut filling = mesh.connect(0);
    for number in 0..ALL {
        ask(&mut filling, number).is_stored();
    }

    let (stop, answered) = (AtomicBool::new(false), AtomicU64::new(0));
    let load = || {
        let mut connection = mesh.connect(0);
        for number in (0..HOT)
            .cycle()
            .take_while(|_| !stop.load(Ordering::Relaxed))
        {
            ask(&mut connection, number);
            answered.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    };
    let change = |settings| {
        mesh.update(0, settings);
        let before = answered.load(Ordering::Relaxed);
        eventually("the load goes on", || {
            answered.load(Ordering::Relaxed) > before + 8 * HOT
        });
    };
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for _ in 0..4 {
            scope.spawn(load);
        }
        change(settings("8MiB", "slru"));
        assert_eq!(hits(0..ALL), ALL, "another policy lost objects");

        change(settings("1MiB", "slru"));
        eventually("the cache has shrunk", || {
            mesh.stat("wasmcustom.tenure.cache.shop.stored_bytes") <= 1 << 20
        });
        let kept = hits(0..ALL);
        assert!(
            (70..=104).contains(&kept),
            "{kept} objects of {OBJECT_SIZE} bytes are in 1 MiB"
        );
    });
}

/// Istio's CORS filter comes after every plugin, so what it adds for one Origin is stored, with no Vary.
#[test]
fn cors_after_the_cache_answers_each_origin_with_its_own() {
    let origin = Origin::start();
    origin.on("/page", Reply::fresh("x"));
    let cors = format!("{EXTENSIONS}.filters.http.cors.v3");
    let cache = Setup::new(origin.addr())
        .filter_after(json!({"name": "cors", "typed_config": {"@type": format!("{cors}.Cors")}}))
        .route(json!({
            "match": {"prefix": "/"},
            "route": {"cluster": cluster_name(origin.addr())},

            "typed_per_filter_config": {"cors": {
                "@type": format!("{cors}.CorsPolicy"),
                "allow_origin_string_match": [{"suffix": ".test"}],
            }},
        }))
        .start();
    cache
        .get("/page")
        .is_stored()
        .lacks_header("access-control-allow-origin");
    for hit in [false, true] {
        for site in ["https://a.test", "https://b.test"] {
            let response = cache.send(get("/page").header("origin", site));
            response
                .has_header("access-control-allow-origin", site)
                .check(response.hit() == hit, "a miss, then a hit");
        }
    }
}

#[test]
fn a_purge_passes_a_filter_that_takes_every_bearer_token_for_a_jwt() {
    let origin = Origin::start();
    origin.on("/page", Reply::fresh("x"));
    let setup = Setup::new(origin.addr()).filter_before(jwt(json!({})));
    let cache = setup.settings(json!({"purge_token": "sesame"})).start();
    let purge = |name, value| cache.send(request("PURGE", "/page").header(name, value));
    cache.get("/page").is_stored();
    purge("authorization", "Bearer sesame").has_status(401);
    purge("purge-token", "wrong").has_status(401);
    purge("purge-token", "").has_status(401);
    cache.get("/page").is_hit();
    purge("purge-token", "sesame").has_status(200);
    cache.get("/page").is_stored();
}

#[test]
fn the_clients_example_lets_the_server_judge_each_token_even_for_a_public_page() {
    let application = Origin::start();
    application.on("/page", Reply::ok("x").cache_control("public, max-age=600"));
    let server = Setup::new(application.addr())
        .uncached()
        .filter_before(jwt(json!({})))
        .start();
    let rules =
        example("istio/client-sidecar.yaml")[0]["spec"]["wasm"]["pluginConfig"]["rules"].take();
    let client = Setup::new(server.addr())
        .settings(json!({"rules": rules}))
        .start();
    for host in [
        "catalog:8080",
        "catalog.shop:8080",
        "catalog.shop.svc.cluster.local:8080",
    ] {
        let read =
            |token: &str| client.send(get("/page").host(host).header("authorization", token));
        read(&bearer("alice")).is_stored();
        read(&bearer("alice")).is_hit();
        read("Bearer a.b.c").has_status(401);
    }
}
