//! Each wait lasts as long as stated when the other side is silent, and no longer. They pass in real time.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use tenure::consistency::{FIELD, FieldKey};
use tenure::http::Url;
use tenure::tier::{HOP_FIELD, Hop, SUMMARIES_PATH, ring_cluster};

use super::mirrors::order_to_keep;
use super::sidecar::{ask_field, is_granted, poll};
use crate::harness::*;
use crate::leases::origin_role;

/// A test may notice the beginning of a wait this late.
const EARLY: Duration = Duration::from_millis(200);
/// For a busy machine.
const LATE: Duration = Duration::from_secs(2);

#[track_caller]
fn lasts<T>(millis: u64, wait: impl FnOnce() -> T) -> T {
    let (limit, began) = (Duration::from_millis(millis), Instant::now());
    let (outcome, took) = (wait(), began.elapsed());
    assert!(
        (limit - EARLY..limit + LATE).contains(&took),
        "it took {took:?}, not {limit:?}"
    );
    outcome
}

/// The kernel takes its connections, and nobody ever reads them.
fn silent_server() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

fn frozen_sidecar() -> Sidecar {
    let sidecar = Sidecar::start(json!({}));
    sidecar.with_process(|process| process.signal(Signal::STOP));
    sidecar
}

fn timeouts_of(server: &Origin) -> String {
    format!(
        "cluster.{}.upstream_rq_timeout",
        cluster_name(server.addr())
    )
}

/// For waits that are longer than [`PATIENCE`].
fn patient(connection: &mut Connection) -> &mut Connection {
    let stream = connection.stream().get_ref();
    stream.set_read_timeout(Some(10 * PATIENCE)).unwrap();
    connection
}

/// A sidecar with one mirror, and the URL of a file there.
fn sidecar_of(mirror: std::net::SocketAddr) -> (Sidecar, String) {
    let prefix = format!("http://{mirror}/");
    let settings = json!({"mirrors": [[prefix]], "data_dir": "data", "disk_capacity": "10MiB"});
    (Sidecar::start(settings), prefix + "file")
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_anothers_fetch() {
    let ((origin, cache), gate) = (start(json!({"collapse_timeout": "3s"})), Gate::new());
    origin.script("/", [Reply::fresh("late").held(&gate), Reply::fresh("own")]);
    lasts(3000, || {
        let _leader = cache.start(get("/"));
        origin.wait_for("/", 1);
        cache.get("/").has_body("own");
    });
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_validation_straight_at_the_cluster() {
    let (origin, cache) = start(json!({}));
    let never = Reply::not_modified().held(&Gate::new());
    origin.script("/", [Reply::stale("old"), never, Reply::fresh("new")]);
    cache.get("/").is_stored();
    lasts(2000, || cache.get("/")).has_body("new");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_digest() {
    let (mirror, sidecar) = (Origin::start(), frozen_sidecar());
    mirror.on("/file", Reply::fresh("file"));
    let mirrors = [[format!("http://{HOST}/")]];
    let settings =
        json!({"mirrors": mirrors, "dedup": {"timeout": "3s"}, "sidecar": sidecar.setting()});
    let setup = Setup::new(mirror.addr()).cluster(sidecar.addr());
    let cache = setup.settings(settings).start();
    lasts(3000, || cache.get("/file")).has_body("file");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_each_neighbour() {
    let (origin, sidecar, neighbour) = (Origin::start(), frozen_sidecar(), silent_server());
    origin.on("/", Reply::fresh("x"));
    let ring = |cluster| {
        let name = ring_cluster(cluster);
        let hosts = load_assignment(&name, &[neighbour.local_addr().unwrap()]);
        json!({"name": name, "load_assignment": hosts})
    };
    let tier = json!({"cluster": "near", "farther": ["far", "farthest"]});
    // As `tenure tier` sets it. Otherwise a node asks no neighbour until it has studied the route.
    let settings = json!({"tier": tier, "sidecar": sidecar.setting(), "shortcuts": "assume"});
    let cache = Setup::new(origin.addr())
        .cluster(sidecar.addr())
        .raw_cluster(ring("far"))
        .raw_cluster(ring("farthest"))
        .settings(settings)
        .start();
    let hop = Hop {
        authority: HOST.into(),
        url: Url::new("http", HOST, "/"),
        expires: u64::MAX,
    };
    let hop = FieldKey::new(Some(SIDECAR_TOKEN)).seal(HOP_FIELD, &hop);
    lasts(2 * 1000, || cache.send(get("/").header(HOP_FIELD, hop))).has_body("x");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_summaries() {
    let (sidecar, none) = (Origin::start(), Reply::ok("{}"));
    let never = none.clone().held(&Gate::new());
    sidecar.script(SUMMARIES_PATH, [none.clone(), never, none]);
    let settings = json!({
        "tier": {"cluster": "near", "neighbours": {"next": ["next-1"]}, "summary_interval": "3s"},
        "sidecar": {"cluster": cluster_name(sidecar.addr()), "token": SIDECAR_TOKEN},
    });
    let cache = Setup::new(sidecar.addr()).settings(settings).start();
    let timeouts = timeouts_of(&sidecar);
    sidecar.wait_for(SUMMARIES_PATH, 2);
    lasts(5000, || cache.envoy().wait_for_stat(&timeouts, 1));
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_lease() {
    let (application, sidecar) = (Origin::start(), frozen_sidecar());
    application.on("/", Reply::fresh("x"));
    let front = origin_role(&application, &sidecar, None);
    lasts(250, || front.send(get("/").header(FIELD, ask_field()))).has_body("x");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_revocation() {
    let (application, sidecar) = (Origin::start(), frozen_sidecar());
    application.on("/", Reply::status(204));
    let settings =
        json!({"role": "origin", "leases": {"write_timeout": "3s"}, "sidecar": sidecar.setting()});
    let setup = Setup::new(application.addr()).cluster(sidecar.addr());
    let front = setup.settings(settings).start();
    lasts(3000, || front.send(request("PUT", "/"))).has_header("cache-invalidation", "unconfirmed");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_background_fetch() {
    let (origin, cache) = start(json!({}));
    let old = Reply::stale_with("stale-while-revalidate=3600", "old");
    let never = Reply::fresh("late").held(&Gate::new());
    origin.script("/", [old, never, Reply::fresh("new")]);
    cache.get("/").is_stored();
    let timeouts = timeouts_of(&origin);
    lasts(30_000, || {
        cache.get("/").has_body("old");
        cache.envoy().wait_for_stat(&timeouts, 1);
    });
    cache.wait_for_fresh(get("/"), "new");
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_callers_next_request() {
    let sidecar = Sidecar::start(json!({}));
    let mut caller = sidecar.begin(get("/healthz"));
    caller.finish().has_status(200);
    let stream = patient(&mut caller).stream();
    lasts(120_000, || stream.read_to_end(&mut Vec::new())).unwrap();
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_the_rest_of_a_request() {
    let sidecar = Sidecar::start(json!({}));
    let mut caller = sidecar.begin(request("POST", "/v1/leases").header("content-length", "9"));
    lasts(300_000, || patient(&mut caller).finish()).has_status(408);
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_connection() {
    // With its queue full, the kernel ignores further attempts.
    let mirror = silent_server();
    socket2::SockRef::from(&mirror).listen(0).unwrap();
    let _queued = TcpStream::connect(mirror.local_addr().unwrap()).unwrap();
    let (sidecar, url) = sidecar_of(mirror.local_addr().unwrap());
    lasts(5000, || sidecar.send(order_to_keep(&url))).has_status(502);
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_silent_server() {
    let mirror = silent_server();
    let (sidecar, url) = sidecar_of(mirror.local_addr().unwrap());
    let mut download = sidecar.begin(order_to_keep(&url));
    lasts(60_000, || patient(&mut download).finish()).has_status(502);
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_each_source_of_a_digest() {
    let mirror = Origin::start();
    mirror.on("/file", Reply::fresh("file"));
    mirror.on("/file.md5", Reply::ok("late").held(&Gate::new()));
    let (sidecar, url) = sidecar_of(mirror.addr());
    let search = || sidecar.post("/v1/wsmd5/getObjectId", json!({"url": url}));
    lasts(30_000, search).has_status(200);
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_watched_url() {
    let application = Origin::start();
    application.on("/", Reply::ok("late").held(&Gate::new()));
    let origin = format!("http://{}", application.addr());
    let sidecar = Sidecar::start(
        json!({"watch": [{"service": "shop", "origin": origin, "interval": "100ms"}]}),
    );
    lasts(10_000, || {
        assert!(is_granted(&sidecar, "shop", "/"));
        application.wait_for("/", 2);
    });
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_redis() {
    let redis = silent_server();
    let url = format!("redis://{}", redis.local_addr().unwrap());
    let sidecar = Sidecar::start(json!({"redis": url}));
    lasts(1000, || sidecar.post("/v1/polls", poll(1))).has_status(503);
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_a_sentinel() {
    let sentinel = silent_server();
    let url = format!("redis+sentinel://{}/main", sentinel.local_addr().unwrap());
    let sidecar = Sidecar::start(json!({"redis": url}));
    sidecar.with_process(|process| {
        let complaint = format!("{}: timed out", sentinel.local_addr().unwrap());
        lasts(700, || {
            process.wait_until(&complaint, || process.log().contains(&complaint));
        });
    });
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_other_replicas_to_leave_an_old_primary() {
    let redis = Redis::start();
    redis.kill();
    let _sidecar = Sidecar::start(json!({"redis": redis.url()}));
    redis.restart();
    lasts(1500, || {
        eventually("it begins an epoch", || {
            redis.command("EXISTS tenure:v1:log") == "1"
        });
    });
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn for_requests_under_way_at_shutdown() {
    let sidecar = Sidecar::start(json!({}));
    let message = poll(1).to_string();
    let begin = || {
        let call = request("POST", "/v1/polls")
            .header("expect", "100-continue")
            .header("content-length", message.len().to_string());
        let mut caller = sidecar.begin(call);
        // The interim response shows that the call is under way.
        caller.stream().get_ref().peek(&mut [0]).unwrap();
        caller
    };
    let (mut prompt, _silent) = (begin(), begin());
    let exit = lasts(10_000, || {
        sidecar.with_process(|process| process.signal(Signal::TERM));
        eventually("it stops listening", || {
            TcpStream::connect(sidecar.addr()).is_err()
        });
        write!(prompt.stream().get_mut(), "{message}").unwrap();
        prompt.finish().has_status(200);
        sidecar.with_process(Process::wait_for_exit)
    });
    assert!(exit.success());
}
