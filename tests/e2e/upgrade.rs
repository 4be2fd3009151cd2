//! Replacing the `.wasm` in a running Envoy, and the sidecar. `make test-upgrade` starts from an earlier commit's.

use std::ffi::OsString;
use std::sync::LazyLock;

use crate::harness::filters::{bearer, jwt, route_setting};
use crate::harness::*;
use crate::history::{self, let_it_run};
use crate::leases::{cache_setup, confirmed, leased, patient};
use crate::mirrors::{Mirror, Telling, in_front_of};
use crate::purging::purge;

const CAPACITY: u64 = 2 << 20;

/// `$EARLIER_WASM`, or else this build with one more section, which Envoy takes for another module.
static EARLIER_WASM: LazyLock<String> = LazyLock::new(|| {
    std::env::var("EARLIER_WASM").unwrap_or_else(|_| {
        let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/earlier.wasm");
        let code = std::fs::read(wasm_path()).unwrap();
        std::fs::write(path, [&code[..], b"\0\x02\x01x"].concat()).unwrap();
        path.into()
    })
});

/// `$EARLIER_TENURE`. With none, the test says that it was skipped.
fn earlier_sidecar() -> Option<OsString> {
    let program = std::env::var_os("EARLIER_TENURE");
    if program.is_none() {
        eprintln!("skipped: it needs an earlier sidecar, which `make test-upgrade` builds");
    }
    program
}

fn with_earlier_wasm(setup: &Setup) -> Setup {
    setup.clone().edit_manager(|manager| {
        let filters = manager["http_filters"].as_array_mut().unwrap();
        let tenure = filters
            .iter_mut()
            .find(|filter| filter["name"] == "tenure")
            .unwrap();
        tenure["typed_config"]["config"]["vm_config"]["code"] =
            json!({"local": {"filename": *EARLIER_WASM}});
    })
}

/// Small bodies, and large ones that several objects share.
fn body(object: u64) -> Vec<u8> {
    match object % 10 {
        0 => noise(object % 50, 40_000),
        _ => noise(object, 2000),
    }
}

#[test]
fn a_new_module_shares_the_store_with_the_one_that_it_replaces() {
    let origin = Origin::start();
    origin.handle(|request| {
        let object = request.path()[1..].parse().unwrap();
        let reply = match object % 2 {
            _ if request.headers.has("if-none-match") => Reply::not_modified(),
            0 => Reply::fresh(body(object)).header("etag", "\"1\""),
            _ => Reply::fresh(body(object)).cache_control("public"),
        };
        reply
            .header("vary", "accept-language")
            .header("surrogate-key", format!("t{object}"))
    });
    let setup = Setup::new(origin.addr())
        .settings(json!({"capacity": CAPACITY, "purge_token": "open-sesame"}))
        .own_envoy();
    let cache = with_earlier_wasm(&setup).start();
    let read = |object: u64| {
        let response = cache.get(&format!("/{object}"));
        response.has_body(body(object));
        response
    };
    (0..200).for_each(|object| _ = read(object).is_stored());
    let by_tag = purge("/").header("purge-tag", "t0");
    cache.send(by_tag).has_status(200);

    // Each of these stays with the old module for one more request.
    let [mut reader, mut purger] = cache.connect_to_each_worker();
    cache.reconfigure(setup).unwrap();
    (200..202).for_each(|object| _ = read(object).is_stored());
    reader.send(get("/200")).is_hit().has_body(body(200));
    read(1).is_hit();
    purger.send(purge("/1")).has_status(200);

    (0..2).for_each(|object| _ = read(object).has_cache_status("fwd", "uri-miss"));
    for object in 2..200 {
        let first = read(object);
        let is_confirmed =
            object % 2 == 0 && first.cache_status("fwd-status").as_deref() == Some("304");
        first.check(first.hit() || is_confirmed, "no second download");
        read(object).is_hit();
    }
    (202..1500).for_each(|object| _ = read(object));
    eventually("it has evicted to fit the capacity", || {
        cache.stat("evictions") > 0 && cache.stat("stored_bytes") <= CAPACITY
    });
}

#[test]
fn nothing_that_the_old_module_stored_for_a_user_reaches_another() {
    let origin = Origin::start();
    origin.handle(|request| {
        let user = request.value("x-who") + &request.value("cookie");
        let etag = |text: &str| ("etag", format!("\"{text}\""));
        let (directives, (name, value)) = match request.path() {
            "/tagged" => ("max-age=3600", etag(&user)),
            "/dated" => (
                "max-age=3600",
                ("last-modified", "Mon, 01 Jan 2001 00:00:00 GMT".into()),
            ),
            "/forced/feed" => ("no-cache, must-revalidate, max-age=0", etag("everyone's")),
            "/varying" => ("public, max-age=3600", ("vary", "x-who".into())),
            _ => (
                "public, max-age=3600",
                ("x-envoy-peer-metadata", "pod".into()),
            ),
        };
        let is_current =
            request.value("if-none-match") == value || request.headers.has("if-modified-since");
        let reply = if is_current {
            Reply::status(304)
        } else {
            Reply::ok(format!("for {user}"))
        };
        reply.cache_control(directives).header(name, value)
    });
    let subject = "%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:claims:sub)%";
    let setup = Setup::new(origin.addr())
        .settings(json!({"rules": [{"match": {"path": "/forced/*"}, "ttl": "1h"}]}))
        .filter_before(jwt(json!({"payload_in_metadata": "claims"})))
        .route(route_setting(origin.addr(), "x-who", subject))
        .own_envoy();
    let cache = with_earlier_wasm(&setup).start();
    let paths = ["/tagged", "/dated", "/varying", "/forced/feed"];
    for path in &paths[..3] {
        cache
            .send(get(path).header("authorization", bearer("a")))
            .has_body("for a");
    }
    cache
        .send(get(paths[3]).header("cookie", "a"))
        .has_body("for a");
    cache.get("/pod").is_stored();

    cache.reconfigure(setup).unwrap();
    (0..2).for_each(|worker| _ = cache.get(&format!("/warm-{worker}")).is_stored());
    for path in paths.into_iter().flat_map(|path| [path; 2]) {
        cache.get(path).has_body("for ");
    }
    cache.get("/pod");
    cache
        .get("/pod")
        .is_hit()
        .lacks_header("x-envoy-peer-metadata");
}

#[test]
fn both_modules_keep_the_lease_promise_while_one_replaces_the_other() {
    let (application, sidecar) = (history::application(), Sidecar::start(patient()));
    let front = cache_setup(application.addr(), &sidecar, json!({"role": "origin"})).start();
    let setup =
        cache_setup(front.addr(), &sidecar, json!({"consistency": "invalidate"})).own_envoy();
    let cache = with_earlier_wasm(&setup).start();
    ["/1", "/2"]
        .iter()
        .for_each(|path| _ = leased(&cache, path));
    let [mut with_old, _] = cache.connect_to_each_worker();
    cache.reconfigure(setup).unwrap();
    let kept = cache.get("/2");
    kept.check(
        kept.hit() || kept.cache_status("fwd-status").as_deref() == Some("304"),
        "no second download",
    );
    leased(&cache, "/1");
    confirmed(front.send(request("PUT", "/1")));
    with_old.send(get("/1")).has_body("1");
    cache.get("/1").has_body("1");
}

#[test]
fn a_new_sidecar_finds_the_old_ones_files_and_digests() {
    let Some(earlier) = earlier_sidecar() else {
        return;
    };
    let modified = date(-9000);
    let mirror = Mirror::with(Telling::Nothing, move |_, reply| {
        reply.header("last-modified", &modified)
    });
    mirror.publish("large", noise(1, 500_000));
    let (sidecar, setup) = in_front_of(
        &[(1, &mirror)],
        json!({"max_object_size": "64KiB"}),
        json!({"data_dir": "data", "disk_capacity": "10MiB"}),
    );
    sidecar.restart_as(&[], &earlier);
    let setup = setup.own_envoy();
    let cache = with_earlier_wasm(&setup).start();
    let read = |cache: &Proxy| {
        (0..3).for_each(|_| _ = cache.send(mirror.get("large")).has_body(noise(1, 500_000)))
    };
    read(&cache);
    sidecar.restart();
    read(&cache);
    cache.reconfigure(setup.clone()).unwrap();
    read(&cache);
    read(&setup.start());
    assert_eq!(mirror.downloads("large"), 1);
}

#[test]
fn replicas_of_two_releases_on_one_redis_keep_the_lease_promise() {
    let Some(earlier) = earlier_sidecar() else {
        return;
    };
    let (application, redis) = (history::application(), Redis::start());
    let replicas = [(); 2].map(|()| Sidecar::start(json!({"redis": redis.url()})));
    replicas
        .iter()
        .for_each(|replica| replica.restart_as(&[], &earlier));
    let front = cache_setup(application.addr(), &replicas[0], json!({"role": "origin"})).start();
    let cache = cache_setup(
        front.addr(),
        &replicas[1],
        json!({"consistency": "invalidate"}),
    )
    .start();
    let upgrade = || {
        for replica in &replicas {
            let_it_run();
            replica.restart();
        }
        (0..4).for_each(|_| let_it_run());
    };
    history::record(&[cache.addr()], front.addr(), 0, upgrade).keep_the_promise();
}
