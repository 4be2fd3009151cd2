//! Records concurrent reads and writes, and checks that no read missed a write that was confirmed before it began.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tenure::random::Random;

use crate::harness::*;

const OBJECTS: usize = 8;
/// Each writer waits for this many reads, or on a slow machine writes would leave them no lease to use.
const READS_PER_WRITE: u64 = 40;

/// A service that knows nothing of Tenure: `GET /N` gives a counter that `PUT /N` raises.
pub fn application() -> Origin {
    let (origin, versions) = (
        Origin::start(),
        Arc::new([const { AtomicU64::new(0) }; OBJECTS]),
    );
    origin.handle(move |request| {
        let version = &versions[request.path()[1..].parse::<usize>().unwrap()];
        if request.method == "PUT" {
            return Reply::ok((version.fetch_add(1, Ordering::SeqCst) + 1).to_string());
        }
        let version = version.load(Ordering::SeqCst).to_string();
        let etag = format!("\"{version}\"");
        let reply = if request.value("if-none-match") == etag {
            Reply::status(304)
        } else {
            Reply::ok(version)
        };
        reply.cache_control("no-cache").header("etag", etag)
    });
    origin
}

#[derive(Debug)]
struct Operation {
    object: u64,
    version: u64,
    began: Instant,
    ended: Instant,
    /// For a write, that it was confirmed; for a read, that a lease answered it.
    is_guaranteed: bool,
}

#[derive(Debug)]
pub struct Findings {
    pub reads: usize,
    pub leased_reads: usize,
    pub stale_reads: usize,
    pub confirmed_writes: usize,
    pub longest_write: Duration,
}

/// `$READS`, for a soak, or else a number that suits every run of the tests.
pub fn wanted_reads() -> u64 {
    std::env::var("READS").map_or(4000, |reads| reads.parse().unwrap())
}

/// Tells other threads to stop when it is dropped, also by a failing assertion.
pub struct Finish<'a>(pub &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub host: &'static str,
    pub write_pause: Duration,
}

/// Reads from each of `caches` and writes to `front` until there are `reads` reads, repeating `disturb` meanwhile.
/// A read that fails, fails the test.
pub fn record(
    caches: &[SocketAddr],
    front: SocketAddr,
    reads: u64,
    disturb: impl FnMut(),
) -> Findings {
    let workload = Workload {
        host: HOST,
        write_pause: Duration::from_millis(20),
    };
    record_with(workload, caches, front, reads, disturb)
}

pub fn record_with(
    workload: Workload,
    caches: &[SocketAddr],
    front: SocketAddr,
    reads: u64,
    mut disturb: impl FnMut(),
) -> Findings {
    let (done, count) = (AtomicBool::new(false), AtomicU64::new(0));
    let client = |seed: usize, addr: SocketAddr, method: &str, pause: Duration| {
        let _finish = Finish(&done);
        let (mut random, mut connection, mut history) =
            (Random::new(seed as u64), Connection::open(addr), Vec::new());
        while !done.load(Ordering::SeqCst) {
            let (object, began) = (random.below(OBJECTS as u64), Instant::now());
            let response =
                connection.send(request(method, &format!("/{object}")).host(workload.host));
            if connection.is_closed() {
                connection = Connection::open(addr);
            }
            let is_guaranteed = response.headers.get("cache-invalidation").as_deref()
                == Some("confirmed")
                || response
                    .headers
                    .get("cache-status")
                    .is_some_and(|status| status.contains("detail=leased"));
            let version = response.has_status(200).text().parse().unwrap();
            history.push(Operation {
                object,
                version,
                began,
                ended: Instant::now(),
                is_guaranteed,
            });
            let is_read = method == "GET";
            let reads = count.fetch_add(is_read.into(), Ordering::Relaxed);
            thread::sleep(pause);
            while !is_read
                && count.load(Ordering::Relaxed) < reads + READS_PER_WRITE
                && !done.load(Ordering::SeqCst)
            {
                thread::sleep(Duration::from_millis(1));
            }
        }
        history
    };
    let (readers, writers) = thread::scope(|scope| {
        let spawn =
            |seed, addr, method, pause| scope.spawn(move || client(seed, addr, method, pause));
        let readers: Vec<_> = caches
            .repeat(2)
            .into_iter()
            .enumerate()
            .map(|(seed, addr)| spawn(seed, addr, "GET", Duration::from_millis(1)))
            .collect();
        let writers = [100, 101].map(|seed| spawn(seed, front, "PUT", workload.write_pause));
        let finish = Finish(&done);
        disturb();
        while count.load(Ordering::Relaxed) < reads && !done.load(Ordering::SeqCst) {
            disturb();
        }
        drop(finish);
        let join = |thread: thread::ScopedJoinHandle<Vec<Operation>>| thread.join().unwrap();
        (
            readers.into_iter().flat_map(join).collect::<Vec<_>>(),
            writers.into_iter().flat_map(join).collect::<Vec<_>>(),
        )
    });
    check(&readers, &writers)
}

fn check(reads: &[Operation], writes: &[Operation]) -> Findings {
    let confirmed: Vec<_> = writes.iter().filter(|write| write.is_guaranteed).collect();
    let misses = |read: &Operation, write: &Operation| {
        write.object == read.object && write.ended < read.began && write.version > read.version
    };
    Findings {
        reads: reads.len(),
        leased_reads: reads.iter().filter(|read| read.is_guaranteed).count(),
        stale_reads: reads
            .iter()
            .filter(|read| confirmed.iter().any(|write| misses(read, write)))
            .count(),
        confirmed_writes: confirmed.len(),
        longest_write: writes
            .iter()
            .map(|write| write.ended - write.began)
            .max()
            .unwrap_or_default(),
    }
}

impl Findings {
    #[track_caller]
    pub fn keep_the_promise(&self) {
        println!("{self:?}");
        assert_eq!(self.stale_reads, 0, "{self:?}");
        assert!(
            self.leased_reads > self.reads / 10 && self.confirmed_writes > 10,
            "too little was tested: {self:?}"
        );
    }
}

/// Lets the load run for a while. Nothing depends on how long that is.
pub fn let_it_run() {
    thread::sleep(Duration::from_millis(1600));
}

#[test]
fn the_checker_catches_a_cache_that_hears_of_no_write() {
    let application = application();
    let cache = Setup::new(application.addr())
        .settings(json!({"rules": [{"ttl": "1h"}]}))
        .start();
    let confirming = json!([{"header": {"key": "cache-invalidation", "value": "confirmed"}}]);
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": cluster_name(application.addr())}, "response_headers_to_add": confirming});
    let front = Setup::new(application.addr()).route(route).start();
    assert!(
        record(&[cache.addr()], front.addr(), 500, || thread::sleep(
            Duration::from_millis(100)
        ))
        .stale_reads
            > 0
    );
}
