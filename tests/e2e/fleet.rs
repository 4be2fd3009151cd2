//! Changes that bypass the proxy: fleet purges and the watcher.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode, mkfifoat};

use crate::harness::filters::http_filter;
use crate::harness::*;
use crate::invalidation::survivors;
use crate::leases::{Mesh, cache_setup, leased, mesh, patient};
use crate::limits::sidecar::poll;

fn fleet_purge(sidecar: &Sidecar, token: &str, args: &[&str]) -> (bool, String) {
    let mut command = tenure();
    command
        .args(["purge", "--sidecar", &format!("http://{}", sidecar.addr())])
        .args(args)
        .env("TENURE_TOKEN", token);
    let output = command.output().unwrap();
    (
        output.status.success(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn tenure_purge_reaches_every_connected_cache_leased_or_not() {
    let (origin, sidecar) = (Origin::start(), Sidecar::start(patient()));
    origin.handle(|request| Reply::fresh("x").header("surrogate-key", &request.path()[1..2]));
    let caches = [(); 2].map(|()| cache_setup(origin.addr(), &sidecar, json!({})).start());
    sidecar.wait_for_caches(2);
    let purges: [(&[&str], _); 5] = [
        (&["http://site.test/a/1"], [false, true, true]),
        (&["--prefix", "https://SITE.test/a/"], [false, false, true]),
        (&["--host", "other.test"], [true, true, false]),
        (&["--tag", "b"], [true, true, false]),
        (&["--all", "--soft"], [false; 3]),
    ];
    for (args, left) in purges {
        let stored = || [get("/a/1"), get("/a/2"), get("/b").host("other.test")];
        let purge = || {
            assert!(
                matches!(fleet_purge(&sidecar, SIDECAR_TOKEN, args), (true, said) if said.contains("2 of 2 caches confirmed"))
            )
        };
        let first = survivors(&caches[0], stored(), || {
            assert_eq!(survivors(&caches[1], stored(), purge), left, "{args:?}")
        });
        assert_eq!(first, left, "{args:?}");
    }
    assert!(
        matches!(fleet_purge(&sidecar, "wrong", &["--all"]), (false, said) if said.contains("401"))
    );
    assert!(
        matches!(fleet_purge(&sidecar, SIDECAR_TOKEN, &["site.test/a"]), (false, said) if said.contains("http://"))
    );
    sidecar
        .post("/v1/purges", json!({"tag": "a", "all": true}))
        .has_status(400);
    Sidecar::start(json!({"token": null}))
        .post("/v1/purges", json!({"all": true}))
        .has_status(403);
}

/// An answer after which a poll may last about 45 seconds.
fn long_delivery() -> Reply {
    let sidecar = Sidecar::start(json!({"leases": {"volume": "1m"}}));
    Reply::ok(sidecar.post("/v1/polls", poll(1)).body)
}

/// How long the sidecar was asked to hold its poll with this number.
fn wait_of(sidecar: &Origin, number: usize) -> Duration {
    let poll: Value =
        serde_json::from_slice(&sidecar.requests("/v1/polls")[number - 1].body).unwrap();
    Duration::from_millis(poll["wait_ms"].as_u64().unwrap())
}

#[test]
fn polls_go_on_while_envoys_main_thread_reads_a_configuration() {
    let (sidecar, delivery) = (Origin::start(), long_delivery());
    let gates = [(); 3].map(|()| Gate::new());
    let held = gates.iter().map(|gate| delivery.clone().held(gate));
    sidecar.script("/v1/polls", std::iter::once(delivery.clone()).chain(held));
    let settings = json!({"sidecar": {"cluster": cluster_name(sidecar.addr())}});
    let setup = Setup::new(sidecar.addr()).settings(settings).own_envoy();
    let cache = setup.clone().start();
    sidecar.wait_for("/v1/polls", 2);
    cache.get("/");
    // Once the main thread has answered, it has had the tick that tells it of the request.
    std::thread::sleep(Duration::from_millis(2 * tenure::cache::TICK));
    cache.envoy().admin("/ready");
    gates[0].open();
    sidecar.wait_for("/v1/polls", 3);
    let began = Instant::now();

    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("script.lua");
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let lua = http_filter(
        "lua.v3.Lua",
        json!({"default_source_code": {"filename": pipe}}),
    );
    std::thread::scope(|scope| {
        scope.spawn(|| cache.reconfigure(setup.filter_before(lua)).unwrap());
        // This opens when the main thread does, which then waits for the script.
        let mut script = File::create(&pipe).unwrap();
        gates[1].open();
        sidecar.wait_for("/v1/polls", 4);
        assert!(began.elapsed() < wait_of(&sidecar, 3));
        writeln!(script, "function envoy_on_request() end").unwrap();
    });
}

#[test]
fn a_filter_that_replaces_another_does_not_wait_for_that_ones_poll() {
    let (sidecar, never) = (Origin::start(), Gate::new());
    sidecar.script("/v1/polls", [long_delivery(), Reply::ok("").held(&never)]);
    let setup = |capacity| {
        let settings =
            json!({"capacity": capacity, "sidecar": {"cluster": cluster_name(sidecar.addr())}});
        Setup::new(sidecar.addr())
            .settings(settings)
            .envoy_args(&["--drain-time-s", "1"])
    };
    let cache = setup("8MiB").start();
    sidecar.wait_for("/v1/polls", 2);
    let began = Instant::now();
    cache.reconfigure(setup("9MiB")).unwrap();
    sidecar.wait_for("/v1/polls", 3);
    assert!(began.elapsed() < wait_of(&sidecar, 2));
}

#[test]
fn the_watcher_finds_a_change_that_bypassed_the_proxy_and_update_mode_delivers_it() {
    for (service, update) in [("watched", false), ("updated", true)] {
        let (application, version) = (Origin::start(), Arc::new(AtomicU64::new(1)));
        let current = version.clone();
        application.handle(move |_| {
            Reply::ok(current.load(Ordering::SeqCst).to_string()).cache_control("no-cache")
        });
        let mut settings = patient();
        settings["watch"] = json!([{"service": service, "origin": format!("http://{}", application.addr()), "interval": "100ms", "update": update}]);
        let Mesh {
            caches,
            application,
            sidecar: _sidecar,
            front: _front,
        } = mesh::<2>(application, settings, Some(service));
        leased(&caches[0], "/");
        application.wait_for("/", application.count("/") + 3);
        caches
            .iter()
            .for_each(|cache| assert_eq!(leased(cache, "/"), "1"));
        version.store(2, Ordering::SeqCst);
        for cache in &caches {
            let probe = if update {
                get("/").header("cache-control", "only-if-cached")
            } else {
                get("/")
            };
            eventually("the new version is there", || {
                cache.send(probe.clone()).text() == "2"
            });
        }
        assert_eq!(application.last("/").value("host"), HOST);
    }
}
