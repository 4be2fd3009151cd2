//! Leases, with the real sidecar.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::history::{self, let_it_run};

pub fn origin_role(application: &Origin, sidecar: &Sidecar, name: Option<&str>) -> Proxy {
    let mut settings = json!({"role": "origin", "sidecar": sidecar.setting()});
    name.inspect(|name| settings["name"] = json!(name));
    let setup = Setup::new(application.addr())
        .cluster(sidecar.addr())
        .settings(settings);
    // A response that the application cuts short then fails at once, and not a second later.
    setup
        .edit_manager(|manager| manager["delayed_close_timeout"] = "0s".into())
        .start()
}

pub fn cache_setup(
    upstream: std::net::SocketAddr,
    sidecar: &Sidecar,
    mut settings: Value,
) -> Setup {
    settings["sidecar"] = sidecar.setting();
    Setup::new(upstream)
        .cluster(sidecar.addr())
        .settings(settings)
}

pub struct Mesh<const N: usize> {
    pub application: Origin,
    pub sidecar: Sidecar,
    pub front: Proxy,
    pub caches: [Proxy; N],
}

/// Tests that check which reads hit must not lose their volume lease on a busy machine.
pub fn patient() -> Value {
    json!({"leases": {"volume": "3s"}})
}

pub fn mesh<const N: usize>(application: Origin, sidecar: Value, service: Option<&str>) -> Mesh<N> {
    let sidecar = Sidecar::start(sidecar);
    let front = origin_role(&application, &sidecar, service);
    let caches = [(); N].map(|()| {
        cache_setup(front.addr(), &sidecar, json!({"consistency": "invalidate"})).start()
    });
    sidecar.wait_for_caches(N);
    Mesh {
        application,
        sidecar,
        front,
        caches,
    }
}

/// One leasing cache before an origin role, with these settings added to each.
pub fn mesh_with(application: Origin, mut front: Value, mut cache: Value) -> Mesh<1> {
    let sidecar = Sidecar::start(patient());
    front["role"] = "origin".into();
    let front = cache_setup(application.addr(), &sidecar, front).start();
    cache["consistency"] = "invalidate".into();
    let caches = [cache_setup(front.addr(), &sidecar, cache).start()];
    sidecar.wait_for_caches(1);
    Mesh {
        application,
        sidecar,
        front,
        caches,
    }
}

/// Reads until both workers answer from a lease, and gives the body.
#[track_caller]
pub fn leased(cache: &Proxy, path: &str) -> String {
    let is_leased = || cache.get(path).cache_status("detail").as_deref() == Some("leased");
    eventually(&format!("{path} is leased"), || is_leased() && is_leased());
    cache.get(path).text()
}

/// Only a lease lets it be reused.
fn page(body: &str) -> Reply {
    Reply::ok(body).cache_control("no-cache")
}

#[track_caller]
pub fn confirmed(response: Response) {
    response.has_header("cache-invalidation", "confirmed");
}

#[test]
fn a_no_cache_response_is_reused_until_a_write_and_never_after() {
    let Mesh {
        application,
        front,
        caches,
        sidecar: _sidecar,
    } = mesh::<2>(history::application(), patient(), None);
    for version in 0..4 {
        assert_eq!(
            caches.each_ref().map(|cache| leased(cache, "/1")),
            [version, version].map(|version| version.to_string())
        );
        let asked = application.count("/1");
        caches[0]
            .get("/1")
            .is_hit()
            .has_header("cache-control", "no-cache");
        assert_eq!(application.count("/1"), asked);
        confirmed([&front, &caches[0]][version % 2].send(request("PUT", "/1")));
        for cache in caches.iter().chain(&caches) {
            cache.get("/1").has_body((version + 1).to_string());
        }
    }
}

#[test]
fn a_write_that_names_groups_revokes_those_its_url_and_its_locations_and_nothing_else() {
    let Mesh {
        application,
        front,
        caches: [cache],
        sidecar: _sidecar,
    } = mesh(Origin::start(), patient(), None);
    application.handle(|request| {
        let groups = if request.path() == "/grouped" {
            "\"news\""
        } else {
            ""
        };
        Reply::ok("x")
            .cache_control("no-cache")
            .header("cache-groups", groups)
    });
    let paths = [
        "/item?view=full",
        "/located",
        "/named",
        "/grouped",
        "/other",
    ];
    let left_after = |reply: Reply| {
        paths.iter().for_each(|path| _ = leased(&cache, path));
        application.on("/item", reply);
        let outcome = front
            .send(request("POST", "/item"))
            .headers
            .get("cache-invalidation");
        application.unscript("/item");
        (outcome, paths.map(|path| cache.get(path).hit()))
    };
    let naming = Reply::status(201)
        .header("location", "/located")
        .header("content-location", "named");
    let naming = naming
        .header("cache-group-invalidation", "\"news\"")
        .body(noise(1, 200_000));
    assert_eq!(
        left_after(naming),
        (Some("confirmed".into()), [false, false, false, false, true])
    );
    assert_eq!(left_after(Reply::status(403)), (None, [true; 5]));
    assert_eq!(
        left_after(Reply::hang_up()),
        (Some("unconfirmed".into()), [false; 5])
    );
}

#[test]
fn a_write_whose_client_leaves_still_revokes() {
    let Mesh {
        application,
        front,
        caches: [cache],
        sidecar: _sidecar,
    } = mesh(Origin::start(), patient(), None);
    let gate = Gate::new();
    application.on("/", page("old"));
    leased(&cache, "/");
    let asked = application.count("/");
    application.script("/", [Reply::status(204).held(&gate), page("new")]);
    let write = front.start(request("PUT", "/"));
    application.wait_for("/", asked + 1);
    drop(write);
    eventually("the lease is revoked", || cache.get("/").text() == "new");
    gate.open();
}

#[test]
fn a_revocation_that_overtakes_the_response_wins() {
    let Mesh {
        application,
        front,
        caches: [cache],
        sidecar: _sidecar,
    } = mesh(Origin::start(), patient(), None);
    let gate = Gate::new();
    application.script(
        "/",
        [page("old").held(&gate), Reply::status(204), page("new")],
    );
    let mut read = cache.start(get("/"));
    application.wait_for("/", 1);
    confirmed(front.send(request("PUT", "/")));
    gate.open();
    read.finish().has_body("old");
    assert_eq!(leased(&cache, "/"), "new");
}

#[test]
fn a_lease_overrides_neither_privacy_nor_a_clients_reload() {
    let Mesh {
        application,
        caches: [cache],
        sidecar: _sidecar,
        front: _front,
    } = mesh(Origin::start(), patient(), None);
    application.handle(|request| {
        Reply::ok("x")
            .cache_control(&request.path()[1..])
            .header("etag", "\"1\"")
    });
    leased(&cache, "/no-cache");
    for request in [
        get("/no-store"),
        get("/private"),
        get("/no-cache").header("authorization", "a"),
        get("/no-cache").header("cache-control", "no-cache"),
    ] {
        cache.send(request.clone());
        cache.send(request).is_miss();
    }
}

#[test]
fn a_forged_request_is_declined_and_a_caches_clients_see_no_lease_field() {
    let Mesh {
        application,
        front,
        caches: [cache],
        sidecar,
    } = mesh(history::application(), patient(), None);
    let forged = r#"v=1, id="0000000000000001", cache="0000000000000001", url=:YS8x:, key=::, gap=0, mac=:AAAAAAAAAAAAAAAAAAAAAA==:"#;
    front
        .send(get("/1").header("cache-lease", forged))
        .has_body("0")
        .has_header("cache-lease", r#"v=1, id="0000000000000001""#);
    assert_eq!(
        sidecar.metric("registrations_total{outcome=\"granted\"}"),
        0.0
    );
    for request in [
        get("/1"),
        get("/1"),
        get("/1").header("cache-control", "no-cache"),
        get("/1").header("if-match", "*"),
        head("/2"),
    ] {
        cache
            .send(request.header("cache-lease", forged))
            .has_status(200)
            .lacks_header("cache-lease");
    }
    assert!(
        application
            .all_requests()
            .iter()
            .all(|request| !request.headers.has("cache-lease"))
    );
}

#[test]
fn an_origin_without_tenure_and_a_client_that_is_not_tenure_behave_as_before() {
    let (application, sidecar) = (history::application(), Sidecar::start(patient()));
    application.on("/fresh", Reply::fresh("x"));
    application.on(
        "/boastful",
        Reply::ok("x").cache_control("no-cache").header(
            "cache-lease",
            r#"v=1, id="0000000000000001", epoch="0000000000000001", length=99999"#,
        ),
    );
    for consistency in ["invalidate", "split"] {
        let cache = cache_setup(
            application.addr(),
            &sidecar,
            json!({"consistency": consistency}),
        )
        .start();
        for round in 0..3 {
            assert_eq!(
                ["/1", "/fresh", "/boastful"].map(|path| cache.get(path).hit()),
                [false, round > 0, false]
            );
        }
    }
    let front = origin_role(&application, &sidecar, None);
    let asked = application.count("/fresh");
    (0..2).for_each(|_| {
        _ = front
            .get("/fresh")
            .has_body("x")
            .lacks_header("cache-lease")
            .lacks_header("cache-status")
    });
    assert_eq!(application.count("/fresh"), asked + 2);
}

#[test]
fn poll_validates_every_read_however_fresh() {
    let (origin, cache) = start(json!({"consistency": "poll", "stale_if_error": "1h"}));
    origin.script(
        "/",
        [
            Reply::fresh("x").header("etag", "\"1\""),
            Reply::not_modified(),
        ],
    );
    cache.get("/").is_stored();
    (0..3).for_each(|_| {
        _ = cache
            .get("/")
            .is_revalidated()
            .because("unleased")
            .has_body("x")
    });
    origin.stop();
    cache.get("/").has_status(503);
}

#[test]
fn split_polls_and_leases_only_once_that_pays() {
    let (application, sidecar) = (history::application(), Sidecar::start(patient()));
    application.on("/lasting", Reply::fresh("x").header("etag", "\"1\""));
    let front = origin_role(&application, &sidecar, None);
    let cache = cache_setup(front.addr(), &sidecar, json!({"consistency": "split"})).start();
    (2..8).for_each(|object| _ = cache.get(&format!("/{object}")).is_stored());
    eventually("the worker has ticked", || {
        cache.stat("leases_declined") == 6
    });
    assert_eq!(
        (sidecar.metric("caches"), sidecar.metric("leases")),
        (0.0, 0.0)
    );

    leased(&cache, "/1");
    // A fresh object that turns out to be hot is promoted in the background.
    leased(&cache, "/lasting");
    eventually("the leases are counted", || sidecar.metric("leases") == 2.0);
    confirmed(front.send(request("PUT", "/1")));
    cache.get("/1").has_body("1");
}

#[test]
fn without_the_sidecar_reads_go_on_writes_are_unconfirmed_and_revocations_follow() {
    let Mesh {
        front,
        caches: [cache],
        sidecar,
        application: _application,
    } = mesh(history::application(), json!({}), None);
    leased(&cache, "/1");
    sidecar.kill();
    front
        .send(request("PUT", "/1"))
        .has_status(200)
        .has_header("cache-invalidation", "unconfirmed");
    eventually("the volume lease runs out", || {
        cache.get("/1").has_status(200).text() == "1"
    });
    (0..4).for_each(|_| _ = cache.get("/1").is_miss().has_body("1"));
    sidecar.restart();
    eventually("the revocation is repeated", || {
        sidecar.metric("revocation_seconds_count") > 0.0
    });
    assert_eq!(leased(&cache, "/1"), "1");
}

#[test]
fn past_its_quota_a_cache_is_declined_and_validates() {
    let settings = json!({"leases": {"volume": "3s", "quota": 2}});
    let Mesh {
        caches: [cache],
        sidecar,
        front: _front,
        application: _application,
    } = mesh(history::application(), settings, None);
    ["/1", "/2"]
        .into_iter()
        .for_each(|path| _ = leased(&cache, path));
    (0..3).for_each(|_| _ = cache.get("/3").is_miss().has_body("0"));
    assert_eq!(
        sidecar.metric("registrations_total{outcome=\"quota\"}"),
        3.0
    );
}

#[test]
fn no_read_is_stale_while_the_authority_is_killed_and_a_cache_is_frozen() {
    let Mesh {
        application,
        sidecar,
        front,
        caches,
    } = mesh::<2>(history::application(), json!({}), None);
    application.keep_no_record();
    let settings = json!({"consistency": "split", "leases": {"unleased": "poll"}});
    let frozen = cache_setup(front.addr(), &sidecar, settings)
        .own_envoy()
        .start();
    let disturb = || {
        let_it_run();
        frozen.envoy().process.signal(Signal::STOP);
        let_it_run();
        frozen.envoy().process.signal(Signal::CONT);
        let_it_run();
        sidecar.restart();
        let_it_run();
    };
    let findings = history::record(
        &[caches[0].addr(), caches[1].addr(), frozen.addr()],
        front.addr(),
        history::wanted_reads(),
        disturb,
    );
    findings.keep_the_promise();
    // The volume lease of one second ended every wait, and not the five seconds of `write_timeout`.
    assert!(
        findings.longest_write < Duration::from_secs(4),
        "{findings:?}"
    );
}

#[test]
#[ignore = "a measurement; `make bench-leases` runs it"]
fn measure_what_confirming_adds() {
    let Mesh {
        application,
        sidecar,
        front,
        caches,
    } = mesh::<3>(history::application(), json!({}), None);
    let plain = Setup::new(application.addr()).without_tenure().start();
    let mut to_sidecar = Connection::open(sidecar.addr());
    let purge = request("POST", "/v1/purges")
        .header("authorization", format!("Bearer {SIDECAR_TOKEN}"))
        .body(r#"{"url": "http://site.test/1"}"#);
    let mut times: [Vec<Duration>; 3] = Default::default();
    for round in 0..900 {
        caches.iter().for_each(|cache| _ = leased(cache, "/1"));
        let began = Instant::now();
        match round % 3 {
            0 => drop(plain.send(request("PUT", "/2"))),
            1 => confirmed(front.send(request("PUT", "/1"))),
            _ => {
                _ = to_sidecar
                    .send(purge.clone())
                    .has_body(r#"{"confirmed":3,"lapsed":0}"#)
            }
        }
        times[round % 3].push(began.elapsed());
    }
    for (name, mut times) in [
        "write through plain Envoy",
        "confirmed write",
        "fleet purge",
    ]
    .into_iter()
    .zip(times)
    {
        times.sort();
        println!(
            "{name}: median {:.2?} (10% {:.2?}, 90% {:.2?})",
            times[150], times[30], times[270]
        );
    }
}
