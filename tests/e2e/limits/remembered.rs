//! What is forgotten beyond a limit costs work, and changes no answer.

use super::sidecar::{answer, poll};
use crate::harness::*;

#[test]
fn more_or_larger_replies_than_are_kept_ready_are_still_each_their_own() {
    let (origin, cache) = start(json!({}));
    origin.keep_no_record();
    let padding = |path: &str| "a".repeat(path.strip_prefix("/padded").map_or(1, str::len));
    origin.handle(move |request| Reply::fresh(request.path()).header("x", padding(request.path())));
    // The path and the padding each take half of a reply of 3 to 5 KiB.
    let large = (1500..2500)
        .step_by(20)
        .map(|length| format!("/padded{}", "a".repeat(length)));
    let paths = Vec::from_iter((0..8193).map(|n| format!("/{n}")).chain(large));
    let mut one_worker = Connection::open(cache.addr());
    for round in 0..3 {
        for path in &paths {
            let response = one_worker.send(get(path));
            response.has_body(path).has_header("x", &padding(path));
            assert_eq!(response.hit(), round > 0, "{path}");
        }
    }
}

#[test]
#[ignore = "`make soak-limits` runs it"]
fn a_new_replica_replays_200_000_commands_and_beyond_them_begins_a_new_epoch() {
    let redis = Redis::start();
    let replica = || {
        let replica = Sidecar::start(json!({"redis": redis.url()}));
        eventually("it has caught up", || {
            replica.post("/v1/polls", poll(1)).status == 200
        });
        replica
    };
    let epoch = |replica: &Sidecar| answer(replica, "/v1/polls", poll(1))["epoch"].clone();
    let first = replica();
    let (original, mut caller) = (epoch(&first), first.begin(get("/healthz")));
    caller.finish();
    let call = request("POST", "/v1/polls")
        .header("authorization", format!("Bearer {SIDECAR_TOKEN}"))
        .body(poll(1).to_string());
    // Redis trims in blocks, so it keeps a few more than it is told to.
    for (commands, is_replayed) in [(199_000, true), (201_000, false)] {
        while redis
            .command("INCRBY tenure:v1:count 0")
            .parse::<u64>()
            .unwrap()
            < commands
        {
            (0..100).for_each(|_| _ = caller.send(call.clone()));
        }
        let second = replica();
        assert_eq!(epoch(&second) == original, is_replayed);
        assert_eq!(epoch(&second), epoch(&first));
    }
}
