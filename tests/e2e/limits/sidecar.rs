//! The sidecar's limits on its callers.

use std::io::{BufRead, Write};

use tenure::consistency::{Ask, FieldKey, Id, Terms};
use tenure::tier::Summary;

use crate::authority_load::register;
use crate::harness::*;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Spaces before it bring a JSON message to this length.
fn padded(path: &str, message: Value, length: usize) -> Request {
    let message = message.to_string();
    request("POST", path).body(" ".repeat(length - message.len()) + &message)
}

pub fn poll(cache: u64) -> Value {
    json!({"cache": Id(cache), "epoch": null, "cursor": 0, "wait_ms": 0})
}

pub fn answer(sidecar: &Sidecar, path: &str, message: Value) -> Value {
    serde_json::from_slice(&sidecar.post(path, message).has_status(200).body).unwrap()
}

pub fn ask_field() -> String {
    let ask = Ask {
        id: Id(1),
        cache: Id(1),
        url: "a".into(),
        key: String::new(),
        terms: Terms::ALWAYS,
    };
    ask.to_field(&FieldKey::new(Some(SIDECAR_TOKEN))).unwrap()
}

pub fn is_granted(sidecar: &Sidecar, service: &str, target: &str) -> bool {
    let message = json!({"service": service, "target": target, "field": ask_field()});
    answer(sidecar, "/v1/leases", message)
        .to_string()
        .contains("length=")
}

#[test]
fn a_connection_beyond_the_limit_is_refused_at_once() {
    let sidecar = Sidecar::start(json!({"max_connections": 3}));
    let connect = || {
        let mut connection = sidecar.begin(get("/healthz"));
        let is_served = connection
            .try_finish()
            .is_ok_and(|response| response.status == 200);
        is_served.then_some(connection)
    };
    let mut open = Vec::new();
    eventually("three are served", || {
        open.extend(connect());
        open.len() == 3
    });
    Connection::open(sidecar.addr())
        .finish()
        .has_status(503)
        .has_body("the sidecar has max_connections\n");
    open.pop();
    eventually("there is room again", || connect().is_some());
}

#[test]
fn a_call_may_have_a_head_of_64_kib_and_a_body_of_1_mib() {
    let sidecar = Sidecar::start(json!({}));
    let status = |request| {
        sidecar
            .begin(request)
            .try_finish()
            .map(|response| response.status)
            .ok()
    };
    let with_head = |bytes| status(get("/healthz").header("x-long", "a".repeat(bytes)));
    assert_eq!(with_head(63 * KIB), Some(200));
    // The answer is lost if the connection is reset for what was not read.
    assert!(matches!(with_head(130 * KIB), Some(431) | None));
    assert_eq!(status(padded("/v1/polls", poll(1), MIB)), Some(200));
    assert_eq!(
        status(request("POST", "/v1/polls").header("content-length", (MIB + 1).to_string())),
        Some(413)
    );
    let mut chunked = request("POST", "/v1/polls").header("transfer-encoding", "chunked");
    chunked.body = format!("{:x}\r\n{}", MIB + 1, " ".repeat(MIB + 1)).into();
    assert_eq!(status(chunked), Some(413));
}

#[test]
fn large_calls_beyond_64_mib_are_refused_and_small_ones_go_on() {
    let sidecar = Sidecar::start(json!({}));
    sidecar.with_process(|process| process.cap_growth(200));
    let mut unfinished = padded("/v1/polls", poll(1), MIB).header("expect", "100-continue");
    let last = unfinished.body.pop().unwrap();
    let mut calls = Vec::from_iter((0..64).map(|_| sidecar.begin(unfinished.clone())));
    // The interim response shows that a call has its room.
    calls
        .iter_mut()
        .for_each(|call| _ = call.stream().fill_buf().unwrap());
    let announcing = |length: usize| {
        sidecar.send(request("POST", "/v1/polls").header("content-length", length.to_string()))
    };
    announcing(16 * KIB + 1).has_status(503);
    let refused = Vec::from_iter((0..400).map(|_| sidecar.begin(unfinished.clone())));
    announcing(MIB).has_status(503);
    sidecar
        .send(padded("/v1/polls", poll(1), 16 * KIB))
        .has_status(200);
    for call in &mut calls {
        call.stream().get_mut().write_all(&[last]).unwrap();
        call.finish().has_status(200);
    }
    drop(refused);
    eventually("there is room again", || {
        let mut large = sidecar.begin(padded("/v1/polls", poll(1), 16 * KIB + 1));
        large
            .try_finish()
            .is_ok_and(|response| response.status == 200)
    });
}

#[test]
fn answers_that_nobody_reads_count_as_large_calls_do() {
    let sidecar = Sidecar::start(json!({}));
    let nodes = Vec::from_iter((0..30).map(|n| n.to_string()));
    for node in &nodes {
        answer(
            &sidecar,
            "/v1/summaries",
            json!({"node": node, "summary": Summary::sized_for(u64::MAX), "wanted": []}),
        );
    }
    sidecar.with_process(|process| process.cap_growth(400));
    let all =
        json!({"node": "reader", "summary": Summary::sized_for(0), "wanted": nodes}).to_string();
    let ask = |_| {
        let mut call = sidecar.begin(request("POST", "/v1/summaries").body(&all));
        (call.head().status, call)
    };
    let (statuses, _unread): (Vec<_>, Vec<_>) = (0..5).map(ask).unzip();
    assert_eq!(statuses, [200, 200, 200, 503, 503]);
}

#[test]
fn summaries_are_kept_of_4096_nodes_and_given_of_64() {
    let sidecar = Sidecar::start(json!({}));
    let mut connection = Connection::open(sidecar.addr());
    let mut exchange = |node: usize, wanted: std::ops::Range<usize>| {
        let wanted = Vec::from_iter(wanted.map(|node| node.to_string()));
        let message =
            json!({"node": node.to_string(), "summary": Summary::sized_for(0), "wanted": wanted});
        let call = request("POST", "/v1/summaries")
            .header("authorization", format!("Bearer {SIDECAR_TOKEN}"));
        connection
            .send(call.body(message.to_string()))
            .text()
            .matches(':')
            .count()
    };
    (0..4095).for_each(|node| _ = exchange(node, 0..0));
    assert_eq!(
        [
            exchange(4095, 0..64),
            exchange(4095, 0..65),
            exchange(4096, 0..1),
            exchange(4096, 1..2)
        ],
        [64, 64, 0, 1]
    );
}

#[test]
fn a_digest_call_may_have_16_kib_or_an_upload_16_mib() {
    let sidecar = Sidecar::start(json!({}));
    let upload = |length| {
        padded(
            "/v1/wsmd5/setMD5",
            json!({"url": "http://a/", "object": ""}),
            length,
        )
    };
    assert_eq!(
        [16 * MIB, 16 * MIB + 1].map(|length| sidecar.send(upload(length)).status),
        [200, 413]
    );
    let anonymous = |length| {
        Connection::open(sidecar.addr()).send(padded(
            "/v1/wsmd5/getMD5",
            json!({"url": "http://b/"}),
            length,
        ))
    };
    assert_eq!(
        [16 * KIB, 16 * KIB + 1].map(|length| anonymous(length).status),
        [404, 413]
    );
    let with_url = |length: usize| {
        sidecar.post(
            "/v1/wsmd5/getMD5",
            json!({"url": format!("http://a/{}", "a".repeat(length - 9))}),
        )
    };
    assert_eq!(
        [8 * KIB, 8 * KIB + 1].map(|length| with_url(length).status),
        [404, 400]
    );
}

#[test]
fn a_broadcast_may_have_256_purges_of_8_kib() {
    use tenure::http::{Purge, Scope};
    let sidecar = Sidecar::start(json!({}));
    let status = |count, length| {
        let purges = vec![Purge::hard(Scope::Host("a".repeat(length))); count];
        sidecar
            .post(tenure::consistency::BROADCAST_PATH, json!(purges))
            .status
    };
    assert_eq!(
        [
            status(256, 1),
            status(257, 1),
            status(1, 8 * KIB),
            status(1, 8 * KIB + 1)
        ],
        [200, 400, 200, 400]
    );
}

#[test]
fn a_revocation_of_over_4096_names_revokes_the_whole_service() {
    for (count, notices) in [(4096, 0), (4097, 1)] {
        let sidecar = Sidecar::start(json!({}));
        // A service's first write has a notice of its own, which no cache is here to get.
        answer(&sidecar, "/v1/revocations", json!({"service": "shop"}));
        assert!(is_granted(&sidecar, "shop", "/held"));
        let targets = Vec::from_iter((0..count).map(|n| format!("/{n}")));
        answer(
            &sidecar,
            "/v1/revocations",
            json!({"service": "shop", "targets": targets}),
        );
        assert_eq!(
            answer(&sidecar, "/v1/polls", poll(1))["notices"]
                .as_array()
                .unwrap()
                .len(),
            notices
        );
    }
}

#[test]
fn a_cache_may_hold_leases_from_256_services() {
    let sidecar = Sidecar::start(json!({}));
    let declined = (0..257).position(|service| !is_granted(&sidecar, &service.to_string(), "/"));
    assert_eq!(declined, Some(256));
}

#[test]
fn ten_thousand_urls_of_2_kib_are_watched_and_more_are_not_leased() {
    let application = Origin::start();
    application.keep_no_record();
    let watch = |service| json!({"service": service, "origin": format!("http://{}", application.addr()), "interval": "1h"});
    let sidecar = Sidecar::start(json!({"watch": [watch("shop"), watch("other")]}));
    assert_eq!(
        [
            register(&sidecar, 0..10_000),
            register(&sidecar, 10_000..10_100)
        ],
        [10_000, 0]
    );
    let of_length =
        |length: usize| is_granted(&sidecar, "other", &format!("/{}", "a".repeat(length - 1)));
    assert_eq!([2 * KIB, 2 * KIB + 1].map(of_length), [true, false]);
}

#[test]
fn an_update_goes_to_64_holders_if_it_has_at_most_1_mib() {
    let application = Origin::start();
    let origin = format!("http://{}", application.addr());
    let sidecar = Sidecar::start(
        json!({"watch": [{"service": "shop", "origin": origin, "interval": "1h", "update": true}]}),
    );
    let key = FieldKey::new(Some(SIDECAR_TOKEN));
    let write = |target: &str, size, caches: std::ops::Range<u64>| {
        application.on(target, Reply::ok(vec![1; size]));
        for cache in caches {
            let ask = Ask {
                id: Id(1),
                cache: Id(cache),
                url: target.into(),
                key: "k".into(),
                terms: Terms::ALWAYS,
            };
            answer(
                &sidecar,
                "/v1/leases",
                json!({"service": "shop", "target": target, "field": ask.to_field(&key)}),
            );
        }
        answer(
            &sidecar,
            "/v1/revocations",
            json!({"service": "shop", "targets": [target]}),
        );
    };
    let has_update = |cache| {
        sidecar
            .post("/v1/polls", poll(cache))
            .text()
            .contains("\"update\"")
    };
    // The watcher deals with one write after another, so the last shows that it is done with all.
    write("/over", MIB + 1, 100..101);
    write("/many", 1, 0..65);
    write("/most", MIB, 101..102);
    eventually("the largest update has come", || has_update(101));
    assert_eq!([0, 63, 64, 100].map(has_update), [true, true, false, false]);
}
