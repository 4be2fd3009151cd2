//! The real sidecar at its limits. `make bench-leases` runs this.

use std::io::{BufRead, Write};

use tenure::consistency::{Ask, FieldKey, Id, Terms};

use crate::harness::*;

const CACHES: u64 = 1000;
const LEASES: u64 = 1_000_000;
/// The sidecar answers this many requests before it is sent more.
const PIPELINE: u64 = 100;

/// Asks for the leases with these numbers, and says how many were granted.
pub fn register(sidecar: &Sidecar, numbers: std::ops::Range<u64>) -> usize {
    let (mut connection, key, mut granted) = (
        Connection::open(sidecar.addr()),
        FieldKey::new(Some(SIDECAR_TOKEN)),
        0,
    );
    for first in numbers.step_by(PIPELINE as usize) {
        let request = |n: u64| {
            let target = format!("/catalog/products/{n:08}?view=full");
            let ask = Ask {
                id: Id(n),
                cache: Id(n % CACHES),
                url: format!("shop.example.com{target}"),
                key: String::new(),
                terms: Terms::ALWAYS,
            };
            let body = json!({"service": "shop", "target": target, "field": ask.to_field(&key)})
                .to_string();
            format!(
                "POST /v1/leases HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {SIDECAR_TOKEN}\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )
        };
        connection
            .stream()
            .get_mut()
            .write_all(String::from_iter((first..first + PIPELINE).map(request)).as_bytes())
            .unwrap();
        let answers = connection.stream().split(b'}').take(PIPELINE as usize);
        granted += answers
            .filter(|answer| String::from_utf8_lossy(answer.as_ref().unwrap()).contains("length="))
            .count();
    }
    granted
}

#[test]
#[ignore = "a measurement; `make bench-leases` runs it"]
fn measure_a_million_leases_and_a_thousand_polls() {
    allow_many_connections();
    let sidecar = Sidecar::start(json!({"leases": {"volume": "1m"}}));
    let memory = || sidecar.with_process(Process::resident_bytes) >> 20;
    assert_eq!(register(&sidecar, 0..LEASES), LEASES as usize);
    let poll = |cache: u64| {
        let mut message =
            json!({"cache": Id(cache), "epoch": null, "cursor": 0, "wait_ms": 60_000});
        message["epoch"] =
            serde_json::from_slice::<Value>(&sidecar.post("/v1/polls", message.clone()).body)
                .unwrap()["epoch"]
                .clone();
        sidecar.begin(request("POST", "/v1/polls").body(message.to_string()))
    };
    let _polling: Vec<_> = (0..CACHES).map(poll).collect();
    let full = memory();
    assert_eq!(register(&sidecar, LEASES..LEASES + 200_000), 0);
    println!(
        "a million leases and a thousand polls: {full} MiB; after 200,000 more were declined: {} MiB",
        memory()
    );
    assert!(memory() < 256);
}
