//! What the tier gains on a real trace. `make bench-tier` runs these.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use tenure::random::mix;
use tenure::simulate::trace::Trace;

use super::fleet::Fleet;
use super::one_sidecar;
use crate::harness::*;

const CLIENTS: usize = 4;
const NODE_CAPACITY: u64 = 2 << 20;

/// The share of requests that did not reach the origin, and their mean latency.
fn replay(paths: &[String], nodes: &[SocketAddr], fetches: &AtomicU64) -> (f64, Duration) {
    let (next, before) = (AtomicUsize::new(0), fetches.load(Ordering::SeqCst));
    let client = || {
        let (mut connections, began) = (
            Vec::from_iter(nodes.iter().copied().map(Connection::open)),
            Instant::now(),
        );
        while let Some((at, path)) =
            Some(next.fetch_add(1, Ordering::SeqCst)).and_then(|at| Some((at, paths.get(at)?)))
        {
            connections[mix(at as u64) as usize % nodes.len()]
                .send(get(path))
                .has_status(200);
        }
        began.elapsed()
    };
    let spent: Duration = std::thread::scope(|scope| {
        [(); CLIENTS]
            .map(|()| scope.spawn(client))
            .map(|client| client.join().unwrap())
    })
    .iter()
    .sum();
    (
        100.0 - 100.0 * (fetches.load(Ordering::SeqCst) - before) as f64 / paths.len() as f64,
        spent / paths.len() as u32,
    )
}

#[test]
#[ignore = "a measurement; `make bench-tier` runs it"]
fn measure_the_arrangements() {
    let file = std::path::Path::new(&std::env::var("TRACES").unwrap()).join("epa-1995.csv.gz");
    let trace = Trace::load(&[file], &ProgressBar::hidden()).unwrap();
    // The trace has no URLs, so its objects are dealt to two topics by number.
    let path = |object: usize| {
        format!(
            "/{}/{}/{object}",
            ["a", "b"][object % 2],
            trace.objects[object].size
        )
    };
    let paths: Vec<_> = trace
        .requests()
        .map(|request| path(request.unwrap().object))
        .collect();
    let (origin, fetches) = (Origin::start(), Arc::new(AtomicU64::new(0)));
    let counted = fetches.clone();
    origin.keep_no_record();
    origin.handle(move |request| {
        counted.fetch_add(1, Ordering::SeqCst);
        std::thread::sleep(Duration::from_millis(5));
        Reply::fresh(crate::budget::body_of(request.path()))
    });
    let show = |name: &str, (ratio, latency): (f64, Duration), between: u64, metadata: u64| {
        println!("| {name} | {ratio:.1}% | {latency:.2?} | {between} | {metadata} |");
    };
    println!(
        "| Arrangement | Hit ratio | Mean latency | Requests between proxies | Summary bytes a node |"
    );
    for (name, count, capacity) in [
        ("one proxy of three times the size", 1, 3 * NODE_CAPACITY),
        ("six independent proxies", 6, NODE_CAPACITY),
    ] {
        let proxies = Vec::from_iter((0..count).map(|_| {
            Setup::new(origin.addr())
                .settings(json!({"capacity": capacity}))
                .start()
        }));
        show(
            name,
            replay(
                &paths,
                &Vec::from_iter(proxies.iter().map(Proxy::addr)),
                &fetches,
            ),
            0,
            0,
        );
    }
    let regions = |a: Value, b: Value| json!({"a": {"nodes": 3, "neighbours": ["b"], "topics": a}, "b": {"nodes": 3, "neighbours": ["a"], "topics": b}});
    let arrangements = [
        ("a cluster of three", json!({"a": {"nodes": 3}})),
        ("two regions of three", regions(json!([]), json!([]))),
        (
            "two regions with topics",
            regions(json!([{"path": "/a/*"}]), json!([{"path": "/b/*"}])),
        ),
    ];
    for (name, clusters) in arrangements {
        let names: Vec<_> = clusters
            .as_object()
            .unwrap()
            .keys()
            .flat_map(|cluster| [1, 2, 3].map(|node| format!("{cluster}-{node}")))
            .collect();
        let fleet = Fleet::start(
            origin.addr(),
            one_sidecar(),
            json!({"settings": {"capacity": NODE_CAPACITY}, "summary_interval": "1s", "clusters": clusters}),
        );
        let outcome = replay(
            &paths,
            &Vec::from_iter(names.iter().map(|name| fleet.addr(name))),
            &fetches,
        );
        crate::history::let_it_run();
        show(
            name,
            outcome,
            fleet.total("peer_requests") + fleet.total("probes"),
            fleet.total("summary_bytes") / names.len() as u64,
        );
    }
}
