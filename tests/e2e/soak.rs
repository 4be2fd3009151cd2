//! Mixed requests with self-checking bodies, while everything that can go wrong does. `make soak` sends ten million.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tenure::random::{Random, mix};

use crate::harness::*;
use crate::leases::origin_role;
use crate::purging::purge;

const OBJECTS: u64 = 20_000;
const CLIENTS: u64 = 3;
/// Each client has a request under way on this many connections.
const CONNECTIONS: usize = 16;

/// Each object's version, which a purge follows. No later read may get an earlier one.
struct Versions {
    written: Vec<AtomicU64>,
    purged: Vec<AtomicU64>,
}

#[derive(Default)]
struct Tally {
    answered: AtomicU64,
    /// Cut short, or answered with Envoy's own error.
    failed: AtomicU64,
}

fn body(object: u64, version: u64, language: &str) -> Vec<u8> {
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
    noise(mix(content) ^ version << 8 ^ language.len() as u64, size)
}

fn application(versions: Arc<Versions>) -> Origin {
    let (origin, requests) = (Origin::start(), AtomicU64::new(0));
    origin.keep_no_record();
    origin.handle(move |request| {
        let object: u64 = request.path().rsplit('/').next().unwrap().parse().unwrap();
        let (version, language) = (
            versions.written[object as usize].load(SeqCst),
            request.value("accept-language"),
        );
        let (etag, content) = (
            format!("\"{version}{language}\""),
            body(object, version, &language),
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

/// A request, and the check of its response.
fn read(random: &mut Random, versions: &Versions) -> (Request, impl Fn(&Response) + use<>) {
    let object = (OBJECTS as f64).powf(random.fraction().powi(2)) as u64 - 1;
    let (language, floor) = (
        ["de", "fr-CH"][random.below(2) as usize],
        versions.purged[object as usize].load(SeqCst),
    );
    let request = get(&path(object)).header("accept-language", language);
    let request = match random.below(100) {
        0..3 => request.header("range", "bytes=10-99"),
        3..6 => request.header("if-none-match", format!("\"{floor}{language}\"")),
        6 => request.header("cookie", "id=1"),
        7 if random.chance(0.1) => request.header("cache-control", "no-cache"),
        _ => request,
    };
    let check = move |response: &Response| {
        if response.status == 304 {
            return;
        }
        let version = response
            .headers
            .get("x-version")
            .and_then(|version| version.parse().ok());
        let whole = body(object, version.unwrap_or(0), language);
        response
            .check(version >= Some(floor), "no purged version")
            .has_body(if response.status == 206 {
                &whole[10..100]
            } else {
                &whole
            });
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
                    check(&response);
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
        versions.purged[object as usize].store(version, SeqCst);
    }
}

#[test]
fn no_wrong_body_no_hung_request_no_vm_failure_and_flat_memory() {
    let wanted: u64 =
        std::env::var("REQUESTS").map_or(40_000, |requests| requests.parse().unwrap());
    let counters = || Vec::from_iter((0..OBJECTS).map(|_| AtomicU64::new(0)));
    let versions = Arc::new(Versions {
        written: counters(),
        purged: counters(),
    });
    let (application, sidecar) = (application(versions.clone()), Sidecar::start(json!({})));
    let front = origin_role(&application, &sidecar, None);
    let settings = |round: u64| {
        let (capacity, policy) = (
            ["16MiB", "6MiB"][round as usize % 2],
            ["gdsp", "slru", "lru", "lfu", "gdsp"][round as usize % 5],
        );
        let consistency = ["split", "ttl", "invalidate"][round as usize % 3];
        json!({"capacity": capacity, "policy": policy, "consistency": consistency, "purge_token": "open-sesame", "sidecar": sidecar.setting()})
    };
    let cache = Setup::new(front.addr())
        .cluster(sidecar.addr())
        .settings(settings(0))
        .edit_manager(|manager| manager["delayed_close_timeout"] = "0s".into())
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
    println!("{answered} answered, {failed} failed; {shown:?}; Envoy's memory in MiB: {memory:?}");
    // The origin breaks one response in 200, and each reload ends the clients' connections.
    assert!(failed < answered / 50, "too many requests failed");
    assert!(stats["hits"] > wanted / 4 && stats["purges"] > 0 && stats["stored_bytes"] <= 16 << 20);
    // A short run ends before the store and the allocators have filled.
    if rounds >= 20 {
        let (first, second) = memory.split_at(memory.len() / 2);
        assert!(
            *second.iter().max().unwrap() as f64 <= 1.1 * *first.iter().max().unwrap() as f64,
            "memory kept growing"
        );
    }
}
