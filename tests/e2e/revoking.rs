//! What a write revokes, and that no read is stale after one, whatever kept its object from having a lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::leases::{Mesh, cache_setup, confirmed, leased, mesh_with, origin_role, patient};

/// Every URL shows the number of writes so far, and may be kept for an hour.
fn counting() -> Origin {
    let (origin, writes) = (Origin::start(), Arc::new(AtomicU64::new(0)));
    origin.handle(move |request| {
        if !["GET", "HEAD"].contains(&request.method.as_str())
            || request.target.ends_with("do=trash")
        {
            writes.fetch_add(1, SeqCst);
            return Reply::status(204);
        }
        Reply::fresh(writes.load(SeqCst).to_string())
    });
    origin
}

/// Which of `paths` still have their lease after a confirmed write.
fn leased_after<const N: usize>(mesh: &Mesh<1>, paths: [&str; N], write: Request) -> [bool; N] {
    let [cache] = &mesh.caches;
    paths.iter().for_each(|path| _ = leased(cache, path));
    confirmed(mesh.front.send(write));
    paths.map(|path| cache.get(path).hit())
}

#[test]
fn a_write_revokes_its_whole_service_softly_and_no_other() {
    let mesh = mesh_with(
        Origin::start(),
        json!({}),
        json!({"stale_while_revalidate": "1h", "stale_if_error": "1h"}),
    );
    let ([cache], application) = (&mesh.caches, &mesh.application);
    application.handle(|request| match request.headers.has("if-none-match") {
        true => Reply::not_modified(),
        false => Reply::fresh(request.path()).header("etag", "\"1\""),
    });
    let other = origin_role(application, &mesh.sidecar, None);
    let paths = ["/orders", "/customers/7/orders?open", "/logo.png"];
    paths.iter().for_each(|path| _ = leased(cache, path));
    confirmed(other.send(request("DELETE", "/orders")));
    assert_eq!(paths.map(|path| cache.get(path).hit()), [true; 3]);
    for written in ["/invoices", "/orders"] {
        confirmed(mesh.front.send(request("PATCH", written)));
        for path in paths {
            cache.get(path).is_revalidated().because("unleased");
            cache.get(path).is_hit();
        }
    }
    confirmed(mesh.front.send(request("POST", "/")));
    application.stop();
    cache.get("/orders").has_status(503);
}

#[test]
fn the_setting_and_a_rule_narrow_what_is_revoked() {
    let paths = [
        "/",
        "/api/books/?page=2",
        "/api/books/7",
        "/api/books/8/reviews",
        "/api/authors",
    ];
    let rules = json!([
        {"match": {"path": "/api/search"}, "revokes": []},
        {"match": {"path": "/api/reviews*", "methods": ["POST"]}, "revokes": ["/api/*/reviews", "/"]},
        {"match": {"query": ["do=trash"], "methods": ["GET"]}, "revokes": ["*"]},
    ]);
    let [by_url, by_collection] = ["url", "collection"].map(|reach| {
        mesh_with(
            counting(),
            json!({"leases": {"revoke": reach}, "rules": rules}),
            json!({}),
        )
    });
    for (mesh, method, path, left) in [
        (
            &by_url,
            "PUT",
            "/api/books/7",
            [true, true, false, true, true],
        ),
        (
            &by_collection,
            "PUT",
            "/api/books/7",
            [false, false, false, false, true],
        ),
        (
            &by_collection,
            "POST",
            "/API/books",
            [false, false, false, false, true],
        ),
        (&by_collection, "POST", "/api/search", [true; 5]),
        (
            &by_collection,
            "POST",
            "/api/reviews",
            [false, true, true, false, true],
        ),
        (&by_url, "POST", "/api/search/../x", [false; 5]),
        (&by_url, "GET", "/admin?id=7&do=trash", [false; 5]),
    ] {
        assert_eq!(
            leased_after(mesh, paths, request(method, path)),
            left,
            "{method} {path}"
        );
    }
}

#[test]
fn a_rule_in_either_role_caps_a_lease_and_no_error_has_one() {
    let capping = json!({"rules": [{"match": {"path": "/clock"}, "max_lease": "1s"}, {"match": {"path": "/random"}, "max_lease": 0}]});
    for (front, cache) in [(capping.clone(), json!({})), (json!({}), capping)] {
        let mesh = mesh_with(counting(), front, cache);
        let [cache] = &mesh.caches;
        leased(cache, "/other");
        leased(cache, "/clock");
        let asked = mesh.application.count("/clock");
        eventually("the lease has ended", || {
            cache.get("/clock").status == 200 && mesh.application.count("/clock") > asked
        });
        cache.get("/other").is_hit();
        (0..3).for_each(|_| _ = cache.get("/random").is_miss());
        for status in [404, 410, 500] {
            let path = format!("/{status}");
            mesh.application.script(
                &path,
                [
                    Reply::status(status).cache_control("max-age=3600"),
                    Reply::ok("back"),
                ],
            );
            cache.get(&path).has_status(status);
            cache.get(&path).has_body("back");
        }
    }
}

#[test]
fn a_revocation_finds_its_object_under_any_key_and_any_rules() {
    let keyed = json!({"rules": [{"key": {"cookies": ["lang"], "query": {"drop": ["ref"]}}, "credentials": "partition"}]});
    let mesh = mesh_with(counting(), json!({"leases": {"revoke": "url"}}), keyed);
    let [cache] = &mesh.caches;
    // This listener shares the store, and takes its turns at hearing from the sidecar.
    let settings = json!({"name": cache.name(), "consistency": "invalidate", "rules": [{"key": {"query": {"keep": []}}}]});
    let _other = cache_setup(mesh.front.addr(), &mesh.sidecar, settings).start();
    let reads = [
        get("/item?a=1&ref=x"),
        get("/item").header("cookie", "lang=de"),
        get("/item").header("x-api-key", "a"),
        get(&format!("/item?{}", "q".repeat(5000))),
    ];
    for version in 1..=6 {
        reads
            .iter()
            .for_each(|read| eventually("it is leased", || cache.send(read.clone()).hit()));
        confirmed(mesh.front.send(request("PUT", "/item")));
        reads
            .iter()
            .for_each(|read| _ = cache.send(read.clone()).has_body(version.to_string()));
    }
}

#[test]
fn what_was_stored_without_a_lease_is_validated_under_invalidate() {
    let (application, sidecar) = (counting(), Sidecar::start(patient()));
    let front = cache_setup(
        application.addr(),
        &sidecar,
        json!({"name": "plain", "rules": [{"bypass": true}]}),
    )
    .start();
    let setup =
        |consistency| cache_setup(front.addr(), &sidecar, json!({"consistency": consistency}));
    let (early, switched) = (setup("invalidate").start(), setup("ttl").start());
    sidecar.wait_for_caches(3);
    early.get("/").is_stored();
    early.get("/").is_hit();

    front
        .reload(json!({"role": "origin", "sidecar": sidecar.setting()}))
        .unwrap();
    switched.get("/").is_stored();
    confirmed(front.send(request("PUT", "/")));
    switched.reconfigure(setup("invalidate")).unwrap();
    [early, switched]
        .iter()
        .for_each(|cache| _ = cache.get("/").has_body("1"));

    let wrong_token = json!({"consistency": "invalidate", "sidecar": {"cluster": cluster_name(sidecar.addr()), "token": "wrong"}});
    let unheard = Setup::new(front.addr())
        .cluster(sidecar.addr())
        .settings(wrong_token)
        .start();
    unheard.get("/").has_body("1");
    confirmed(front.send(request("PUT", "/")));
    unheard.get("/").has_body("2");
}

#[test]
fn nothing_that_could_miss_a_change_renews_a_lease() {
    let mesh = mesh_with(counting(), json!({}), json!({}));
    let [cache] = &mesh.caches;
    // A HEAD shows only that the length is the same.
    assert_eq!(leased(cache, "/"), "0");
    confirmed(mesh.front.send(request("PUT", "/")));
    cache.send(head("/"));
    cache.get("/").has_body("1");

    // A file that is written twice in one second keeps both of its validators.
    let second = date(0);
    let file = |reply: Reply| {
        reply
            .header("date", &second)
            .header("last-modified", &second)
            .header("etag", "\"6-3\"")
    };
    mesh.application.on("/file", file(Reply::ok("old")));
    assert_eq!(leased(cache, "/file"), "old");
    confirmed(mesh.front.send(request("PUT", "/")));
    mesh.application.on("/file", file(Reply::ok("new")));
    cache.get("/file").has_body("new");
    let asked = mesh.application.last("/file").headers;
    assert!(!asked.has("if-none-match") && !asked.has("if-modified-since"));
}

#[test]
fn the_first_writes_after_the_sidecar_dies_outwait_the_leases_and_later_ones_do_not_wait() {
    for is_frozen in [false, true] {
        let mesh = mesh_with(
            counting(),
            json!({"leases": {"write_timeout": "8s"}}),
            json!({}),
        );
        let [cache] = &mesh.caches;
        confirmed(mesh.front.send(request("PUT", "/")));
        assert_eq!(leased(cache, "/"), "1");
        match is_frozen {
            true => mesh
                .sidecar
                .with_process(|process| process.signal(Signal::STOP)),
            false => mesh.sidecar.kill(),
        }
        // More than one event could let go on at once.
        for mut write in mesh.front.start_all(vec![request("PUT", "/"); 400]) {
            write
                .finish()
                .has_header("cache-invalidation", "unconfirmed");
        }
        (0..2).for_each(|_| _ = cache.get("/").has_body("401"));
        let began = Instant::now();
        for _ in 0..10 {
            mesh.front
                .send(request("PUT", "/"))
                .has_header("cache-invalidation", "unconfirmed");
        }
        // Holding each for the volume lease would take 30 seconds.
        assert!(began.elapsed() < Duration::from_secs(10));
    }
}

#[test]
fn a_write_that_is_held_is_confirmed_if_the_sidecar_comes_back_in_time() {
    let (application, sidecar) = (
        counting(),
        Sidecar::start(json!({"leases": {"volume": "6s"}})),
    );
    let front = cache_setup(
        application.addr(),
        &sidecar,
        json!({"role": "origin", "leases": {"write_timeout": "40s"}}),
    )
    .start();
    sidecar.kill();
    let mut write = front.start(request("PUT", "/"));
    application.wait_for("/", 1);
    sidecar.restart();
    confirmed(write.finish());
}

#[test]
fn an_older_log_in_redis_begins_a_new_epoch_however_it_comes_back() {
    use crate::limits::sidecar::{answer, poll};
    let redis = Redis::start();
    let sidecar = Sidecar::start(json!({"redis": redis.url()}));
    let epoch = || {
        eventually("it follows the log", || {
            sidecar.post("/v1/polls", poll(1)).status == 200
        });
        answer(&sidecar, "/v1/polls", poll(1))["epoch"].clone()
    };
    let rollbacks: [&dyn Fn(); 4] = [
        &|| redis.restart(),
        &|| _ = redis.command("DEBUG RELOAD NOSAVE"),
        &|| {
            redis.restart_with(&["--min-replicas-to-write", "1"]);
            eventually("it has noticed", || {
                sidecar.post("/v1/status", json!({})).status == 503
            });
            redis.command("CONFIG SET min-replicas-to-write 0");
        },
        &|| {
            sidecar.kill();
            redis.command("DEBUG RELOAD NOSAVE");
            sidecar.restart();
        },
    ];
    let mut seen = vec![epoch()];
    for (number, roll_back) in rollbacks.iter().enumerate() {
        redis.command("SAVE");
        assert_eq!(Some(&epoch()), seen.last());
        roll_back();
        let after = epoch();
        assert!(!seen.contains(&after), "rollback {number}");
        seen.push(after);
    }
    // A replica that joins a running one has nothing to doubt.
    let second = Sidecar::start(json!({"redis": redis.url()}));
    eventually("they agree", || {
        second
            .post("/v1/polls", poll(1))
            .text()
            .contains(epoch().as_str().unwrap())
    });
}

#[test]
fn a_get_that_counts_as_a_write_is_never_answered_from_the_cache() {
    let rules =
        json!({"rules": [{"match": {"path": "/vote", "methods": ["GET"]}, "revokes": ["*"]}]});
    for in_the_cache in [json!({}), rules.clone()] {
        let mesh = mesh_with(counting(), rules.clone(), in_the_cache);
        for _ in 0..3 {
            let response = mesh.caches[0].get("/vote");
            response.is_not_stored().because("write");
            confirmed(response);
        }
        assert_eq!(mesh.application.all_requests().len(), 3);
    }
}
