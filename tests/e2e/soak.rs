//! Reads and writes by several users, with self-checking bodies, while everything that can go wrong does. `make soak` sends ten million.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tenure::random::{Random, mix};

use crate::harness::filters::{bearer, jwt, route_setting};
use crate::harness::*;
use crate::leases::cache_setup;
use crate::purging::purge;

const OBJECTS: u64 = 20_000;
const CLIENTS: u64 = 3;
/// Each client has a request under way on this many connections.
const CONNECTIONS: usize = 16;

/// The headers that tell the application its user. The route sets the last from a token that Envoy has removed.
const CREDENTIALS: [&str; 5] = ["authorization", "cookie", "x-api-key", "x-badge", "x-who"];

/// Each object's version, which a purge follows or a write through the cache raises. No later read may get an
/// earlier one.
struct Versions {
    written: Vec<AtomicU64>,
    purged: Vec<AtomicU64>,
}

/// Such an object differs for each user, and its origin says nothing that would let users share it.
fn is_personal(object: u64) -> bool {
    object % 7 == 3
}

#[derive(Default)]
struct Tally {
    answered: AtomicU64,
    /// Cut short, or answered with Envoy's own error.
    failed: AtomicU64,
    /// Hits on a user's own copy of a personal object.
    own_hits: AtomicU64,
    confirmed_writes: AtomicU64,
}

fn body(object: u64, version: u64, language: &str, user: &str) -> Vec<u8> {
    let size = match mix(object) % 200 {
        0 => 100_000,
        1..20 => 5000,
        _ => 300,
    };
    // One object in ten has the body of another, so that bodies are shared.
    let content = if object % 10 == 9 {
        size as u64
    } else {
        object
    };
    let mut body = noise(mix(content) ^ version << 8 ^ language.len() as u64, size);
    body[10..10 + user.len()].copy_from_slice(user.as_bytes());
    body
}

fn application(versions: Arc<Versions>) -> Origin {
    let (origin, requests) = (Origin::start(), AtomicU64::new(0));
    origin.keep_no_record();
    origin.handle(move |request| {
        let object: u64 = request.path().rsplit('/').next().unwrap().parse().unwrap();
        if request.method == "PUT" {
            let version = versions.written[object as usize].fetch_add(1, SeqCst) + 1;
            return Reply::ok(version.to_string());
        }
        let user = match is_personal(object) {
            true => CREDENTIALS.map(|name| request.value(name)).concat(),
            false => String::new(),
        };
        let (version, language) = (
            versions.written[object as usize].load(SeqCst),
            request.value("accept-language"),
        );
        // Every user's version has the same entity tag, as in WordPress.
        let (etag, content) = (
            format!("\"{version}{language}\""),
            body(object, version, &language, &user),
        );
        let directives = [
            "max-age=3600",
            "max-age=3600",
            "max-age=60",
            "max-age=2, stale-while-revalidate=60",
            "no-cache",
            "max-age=5, stale-if-error=60",
        ];
        let directives = if object % 97 == 96 {
            "private"
        } else if is_personal(object) {
            ["no-cache", "max-age=0, must-revalidate", ""][object as usize % 3]
        } else if object.is_multiple_of(5) {
            "public, max-age=3600"
        } else {
            directives[object as usize % 6]
        };
        let reply = match mix(requests.fetch_add(1, SeqCst)) % 400 {
            _ if request.value("if-none-match") == etag => Reply::status(304),
            0 => return Reply::hang_up(),
            1 => Reply::ok(&content).cut_at(content.len() / 2),
            2..100 => Reply::ok(content).chunked(),
            _ => Reply::ok(content),
        };
        reply
            .cache_control(directives)
            .header("etag", etag)
            .header("x-version", version.to_string())
            .header("vary", "accept-language")
            .header("content-type", "application/octet-stream")
            .header("surrogate-key", format!("t{}", object % 500))
    });
    origin
}

fn path(object: u64) -> String {
    format!("/{}/{object}", object % 300)
}

/// A request, and the check of its response, which says whether that was a hit on a user's own copy.
fn read(random: &mut Random, versions: &Versions) -> (Request, impl Fn(&Response) -> bool + use<>) {
    let object = (OBJECTS as f64).powf(random.fraction().powi(2)) as u64 - 1;
    let (language, floor) = (
        ["de", "fr-CH"][random.below(2) as usize],
        versions.purged[object as usize].load(SeqCst),
    );
    let request = get(&path(object)).header("accept-language", language);
    let request = match random.below(100) {
        0..3 => request.header("range", "bytes=10-99"),
        3..6 => request.header("if-none-match", format!("\"{floor}{language}\"")),
        6 if random.chance(0.1) => request.header("cache-control", "no-cache"),
        _ => request,
    };
    let kind = random.below(20) as usize;
    let user = CREDENTIALS
        .get(kind)
        .map_or(String::new(), |name| format!("{name}={}", random.below(3)));
    let request = match CREDENTIALS.get(kind) {
        Some(&"x-who") => request.header("x-pass", bearer(&user)),
        Some(name) => request.header(name, &user),
        None => request,
    };
    let owner = if is_personal(object) {
        user
    } else {
        String::new()
    };
    let check = move |response: &Response| {
        if response.status == 304 {
            return false;
        }
        let version = response
            .headers
            .get("x-version")
            .and_then(|version| version.parse().ok());
        let whole = body(object, version.unwrap_or(0), language, &owner);
        response
            .check(version >= Some(floor), "no purged or overwritten version")
            .has_body(if response.status == 206 {
                &whole[10..100]
            } else {
                &whole
            });
        response.hit() && !owner.is_empty()
    };
    (request, check)
}

/// A request that hangs fails the test.
fn client(seed: u64, cache: &Proxy, versions: &Versions, tally: &Tally, done: &AtomicBool) {
    let (mut random, mut connections) = (
        Random::new(seed),
        [(); CONNECTIONS].map(|()| Connection::open(cache.addr())),
    );
    while !done.load(SeqCst) {
        if random.chance(0.02) {
            drop(cache.start(read(&mut random, versions).0));
        }
        let checks = connections.each_mut().map(|connection| {
            let (request, check) = read(&mut random, versions);
            connection.start(request);
            check
        });
        for (connection, check) in connections.iter_mut().zip(checks) {
            let count = match connection.try_finish() {
                Ok(response) if !matches!(response.status, 502 | 503) => {
                    tally.own_hits.fetch_add(check(&response).into(), SeqCst);
                    &tally.answered
                }
                _ => &tally.failed,
            };
            count.fetch_add(1, SeqCst);
            if connection.is_closed() {
                *connection = Connection::open(cache.addr());
            }
        }
    }
}

fn change_and_purge(random: &mut Random, cache: &Proxy, versions: &Versions) {
    let object = (OBJECTS as f64).powf(random.fraction()) as u64 - 1;
    let version = versions.written[object as usize].fetch_add(1, SeqCst) + 1;
    let request = match random.below(1000) {
        0 if random.chance(0.1) => purge("/").header("purge-scope", "all"),
        1..100 => purge(&format!("/{}/", object % 300)).header("purge-scope", "prefix"),
        100..200 => purge("/").header("purge-tag", format!("t{}", object % 500)),
        _ => purge(&path(object)),
    };
    if cache
        .start(request)
        .try_finish()
        .is_ok_and(|response| response.status == 200)
    {
        versions.purged[object as usize].fetch_max(version, SeqCst);
    }
}

/// A write through the cache invalidates its URL there in any mode, and revokes leases on its way.
fn write(random: &mut Random, cache: &Proxy, versions: &Versions, tally: &Tally) {
    let object = (OBJECTS as f64).powf(random.fraction()) as u64 - 1;
    let Ok(response) = cache.start(request("PUT", &path(object))).try_finish() else {
        return;
    };
    if response.status == 200
        && response.headers.get("cache-invalidation").as_deref() == Some("confirmed")
    {
        versions.purged[object as usize].fetch_max(response.text().parse().unwrap(), SeqCst);
        tally.confirmed_writes.fetch_add(1, SeqCst);
    }
}

#[test]
fn no_wrong_body_or_user_no_hung_request_no_vm_failure_and_flat_memory() {
    let wanted: u64 =
        std::env::var("REQUESTS").map_or(40_000, |requests| requests.parse().unwrap());
    let counters = || Vec::from_iter((0..OBJECTS).map(|_| AtomicU64::new(0)));
    let versions = Arc::new(Versions {
        written: counters(),
        purged: counters(),
    });
    let (application, sidecar) = (application(versions.clone()), Sidecar::start(json!({})));
    // Some writes revoke the whole service.
    let narrowing = json!({"role": "origin", "leases": {"revoke": "url"}, "rules": [{"match": {"path": "/*7/*"}, "revokes": ["*"]}]});
    let without_delay = |manager: &mut Value| manager["delayed_close_timeout"] = "0s".into();
    let front = cache_setup(application.addr(), &sidecar, narrowing)
        .edit_manager(without_delay)
        .start();
    let settings = |round: u64| {
        let (capacity, policy) = (
            ["16MiB", "6MiB"][round as usize % 2],
            ["gdsp", "slru", "lru", "lfu", "gdsp"][round as usize % 5],
        );
        let consistency = ["split", "ttl", "invalidate"][round as usize % 3];
        let rules = json!([
            {"match": {"path": "/*3/*"}, "credentials": "partition", "ttl": "1m"},
            {"match": {"path": "/*0/*"}, "ttl": "1m"},
        ]);
        json!({
            "capacity": capacity, "policy": policy, "consistency": consistency, "rules": rules,
            "credential_headers": ["x-badge"], "purge_token": "open-sesame", "sidecar": sidecar.setting(),
        })
    };
    let cache = Setup::new(front.addr())
        .cluster(sidecar.addr())
        .settings(settings(0))
        .filter_before(jwt(json!({"payload_in_metadata": "claims", "from_headers": [{"name": "x-pass", "value_prefix": "Bearer "}]})))
        .route(route_setting(
            front.addr(),
            "x-who",
            "%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:claims:sub)%",
        ))
        .edit_manager(without_delay)
        .own_envoy()
        .start();
    let (tally, done, mut memory) = (Tally::default(), AtomicBool::new(false), Vec::new());
    let rounds = (wanted / 100_000).max(4);
    std::thread::scope(|scope| {
        let (cache, versions, tally, done) = (&cache, &*versions, &tally, &done);
        let clients = Vec::from_iter(
            (0..CLIENTS)
                .map(|seed| scope.spawn(move || client(seed, cache, versions, tally, done))),
        );
        let _finish = crate::history::Finish(done);
        let mut random = Random::new(99);
        for round in 1..=rounds {
            while tally.answered.load(SeqCst) < wanted * round / rounds
                && !clients.iter().any(|client| client.is_finished())
            {
                change_and_purge(&mut random, cache, versions);
                write(&mut random, cache, versions, tally);
                std::thread::sleep(Duration::from_millis(50));
            }
            memory.push(cache.envoy().process.resident_bytes() >> 20);
            cache.reload(settings(round)).unwrap();
            if round % 2 == 0 {
                sidecar.restart();
            }
        }
    });
    let stats = cache.stats();
    let shown = [
        "hits",
        "misses",
        "reason_leased",
        "stores",
        "evictions",
        "purges",
        "reason_incomplete",
        "refreshes",
    ]
    .map(|name| (name, stats[name]));
    let (answered, failed) = (tally.answered.into_inner(), tally.failed.into_inner());
    let (own_hits, writes) = (
        tally.own_hits.into_inner(),
        tally.confirmed_writes.into_inner(),
    );
    println!(
        "{answered} answered, {failed} failed; {own_hits} hits on users' own copies; {writes} confirmed writes; {shown:?}; Envoy's memory in MiB: {memory:?}"
    );
    // The origin breaks one response in 200, and each reload ends the clients' connections.
    assert!(failed < answered / 50, "too many requests failed");
    assert!(stats["hits"] > wanted / 4 && stats["purges"] > 0 && stats["stored_bytes"] <= 16 << 20);
    assert!(own_hits > 0 && writes > 0, "too little was tested");
    // A short run ends before the store and the allocators have filled.
    if rounds >= 20 {
        let (first, second) = memory.split_at(memory.len() / 2);
        assert!(
            *second.iter().max().unwrap() as f64 <= 1.1 * *first.iter().max().unwrap() as f64,
            "memory kept growing"
        );
    }
}
