//! Concurrent requests for one object make one fetch, and nobody waits in vain.

use crate::harness::*;

/// A wait longer than the tests' patience, so that a waiter which only its time-out frees fails the test.
fn patient_cache() -> (Origin, Proxy) {
    start(json!({"collapse_timeout": "60s"}))
}

/// Starts one request, and once the origin has it, `count` more.
fn leader_and_waiters(
    origin: &Origin,
    cache: &Proxy,
    count: usize,
) -> (Connection, Vec<Connection>) {
    let asked = origin.count("/");
    let leader = cache.start(get("/"));
    origin.wait_for("/", asked + 1);
    (leader, cache.start_all(vec![get("/"); count]))
}

fn finish_all(connections: Vec<Connection>) -> Vec<Response> {
    connections
        .into_iter()
        .map(|mut connection| connection.finish())
        .collect()
}

#[test]
fn two_hundred_requests_for_a_cold_url_make_one_fetch() {
    let (origin, cache) = patient_cache();
    let (gate, body) = (Gate::new(), noise(1, 50_000));
    origin.on("/", Reply::fresh(&body).held(&gate));
    let requests = cache.start_all(vec![get("/"); 200]);
    assert_eq!(cache.connections_by_worker(), [100, 100]);
    gate.open();
    let responses = finish_all(requests);
    for response in &responses {
        response.has_status(200).has_body(&body);
    }
    assert_eq!(origin.count("/"), 1);
    // The last request on each worker may have reached the filter only after the response.
    assert!(
        responses
            .iter()
            .filter(|response| response.cache_status("collapsed").is_some())
            .count()
            >= 197
    );
}

#[test]
fn thousands_of_waiters_are_answered_whether_the_fetch_succeeds_or_they_all_fail() {
    allow_many_connections();
    for succeeds in [true, false] {
        let ((origin, cache), gate) = (patient_cache(), Gate::new());
        origin.on("/", Reply::fresh("x").held(&gate));
        let (_leader, waiters) = leader_and_waiters(&origin, &cache, 4000);
        if !succeeds {
            origin.stop();
        }
        gate.open();
        for response in finish_all(waiters) {
            response.has_status(if succeeds { 200 } else { 503 });
        }
    }
}

#[test]
fn two_hundred_requests_for_an_uncacheable_url_run_in_parallel() {
    let (origin, cache) = patient_cache();
    let private = Reply::fresh("x").cache_control("private");
    let (first, rest, later) = (Gate::new(), Gate::new(), Gate::new());
    origin.script(
        "/",
        [private.clone().held(&first), private.clone().held(&rest)],
    );
    let cold = cache.start_all(vec![get("/"); 200]);
    first.open();
    origin.wait_for("/", 200);
    rest.open();
    finish_all(cold);

    // Now that the URL is known, not even the first response is waited for.
    origin.on("/", private.held(&later));
    let known = cache.start_all(vec![get("/"); 200]);
    origin.wait_for("/", 400);
    later.open();
    for response in finish_all(known) {
        response.has_status(200).is_not_stored();
    }
}

#[test]
fn one_revalidation_serves_every_waiter() {
    let (origin, cache) = patient_cache();
    let gate = Gate::new();
    origin.script(
        "/",
        [Reply::stale("body"), Reply::not_modified().held(&gate)],
    );
    cache.get("/").is_stored();
    let requests = cache.start_all(vec![get("/"); 20]);
    gate.open();
    for response in finish_all(requests) {
        response.has_status(200).has_body("body");
    }
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn each_waiter_gets_the_answer_to_its_own_request() {
    let (origin, cache) = patient_cache();
    let gate = Gate::new();
    origin.on(
        "/",
        Reply::fresh("0123456789")
            .header("etag", "\"v1\"")
            .held(&gate),
    );
    let (mut leader, _) = leader_and_waiters(&origin, &cache, 0);
    let waiters = cache.start_all([
        get("/").header("if-none-match", "\"v1\""),
        get("/").header("range", "bytes=1-2"),
        head("/"),
    ]);
    gate.open();
    leader.finish();
    let answers: Vec<_> = finish_all(waiters)
        .iter()
        .map(|response| (response.status, response.text()))
        .collect();
    assert_eq!(
        answers,
        [(304, "".into()), (206, "12".into()), (200, "".into())]
    );
}

#[test]
fn waiters_for_other_variants_get_their_own() {
    let (origin, cache) = patient_cache();
    let gate = Gate::new();
    let held = gate.clone();
    origin.handle(move |request| {
        Reply::fresh(request.value("x-kind"))
            .header("vary", "x-kind")
            .held(&held)
    });
    let kinds = ["a", "b", "c"].repeat(10);
    let requests = cache.start_all(kinds.iter().map(|kind| get("/").header("x-kind", kind)));
    gate.open();
    assert_eq!(
        finish_all(requests)
            .iter()
            .map(Response::text)
            .collect::<Vec<_>>(),
        kinds
    );
    assert_eq!(origin.count("/"), 3);
}

#[test]
fn waiters_are_released_when_the_leaders_fetch_fails() {
    for failure in [
        Reply::hang_up(),
        Reply::status(500),
        Reply::fresh("wrong").cut_at(2),
    ] {
        let (origin, cache) = patient_cache();
        let gate = Gate::new();
        origin.script("/", [failure.held(&gate), Reply::fresh("right")]);
        let (_leader, waiters) = leader_and_waiters(&origin, &cache, 10);
        gate.open();
        for response in finish_all(waiters) {
            response.has_status(200).has_body("right");
        }
    }
}

#[test]
fn waiters_are_released_when_the_leader_disconnects() {
    let gate = Gate::new();
    for stuck in [
        Reply::fresh("late").held(&gate),
        Reply::fresh("late").held_at(2, &gate),
    ] {
        let (origin, cache) = patient_cache();
        origin.script("/", [stuck, Reply::fresh("right")]);
        let (leader, waiters) = leader_and_waiters(&origin, &cache, 10);
        drop(leader);
        for response in finish_all(waiters) {
            response.has_status(200).has_body("right");
        }
    }
    gate.open();
}

#[test]
fn waiters_are_released_when_the_leader_takes_too_long() {
    let (origin, cache) = start(json!({"collapse_timeout": "200ms"}));
    let gate = Gate::new();
    origin.script(
        "/",
        [Reply::fresh("late").held(&gate), Reply::fresh("prompt")],
    );
    let (mut leader, waiters) = leader_and_waiters(&origin, &cache, 10);
    for response in finish_all(waiters) {
        response.has_status(200).has_body("prompt");
    }
    gate.open();
    leader.finish().has_body("late");
    // RFC 9111 section 4: the more recent response is the one to reuse.
    cache.get("/").is_hit().has_body("prompt");
}

#[test]
fn waiters_are_released_as_soon_as_the_head_rules_out_storing() {
    let (origin, cache) = patient_cache();
    let (head, end) = (Gate::new(), Gate::new());
    origin.on(
        "/",
        Reply::ok("endless")
            .header("content-type", "text/event-stream")
            .held(&head)
            .held_at(3, &end),
    );
    let (_leader, mut waiters) = leader_and_waiters(&origin, &cache, 10);
    head.open();
    for waiter in &mut waiters {
        assert_eq!(waiter.peek_body(), b"end");
    }
    end.open();
}

#[test]
fn waiters_that_leave_disturb_nobody() {
    let (origin, cache) = patient_cache();
    let gate = Gate::new();
    origin.on("/", Reply::fresh("x").held(&gate));
    let (leader, mut waiters) = leader_and_waiters(&origin, &cache, 20);
    waiters.truncate(10);
    cache.wait_for_active(11);
    gate.open();
    waiters.push(leader);
    for response in finish_all(waiters) {
        response.has_body("x");
    }
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn waiters_fall_back_on_the_stale_response_too() {
    let (origin, cache) = patient_cache();
    let gate = Gate::new();
    origin.script(
        "/",
        [
            Reply::stale_with("stale-if-error=3600", "old"),
            Reply::status(503).held(&gate),
        ],
    );
    cache.get("/").is_stored();
    let requests = cache.start_all(vec![get("/"); 20]);
    gate.open();
    for response in finish_all(requests) {
        response.has_status(200).has_body("old");
    }
    // The last request on each worker may have reached the filter only after the error.
    assert!(origin.count("/") <= 4);
}

#[test]
fn a_zero_timeout_turns_collapsing_off() {
    let (origin, cache) = start(json!({"collapse_timeout": "0s"}));
    let gate = Gate::new();
    origin.on("/", Reply::fresh("x").held(&gate));
    let requests = cache.start_all(vec![get("/"); 5]);
    origin.wait_for("/", 5);
    gate.open();
    finish_all(requests);
    cache.get("/").is_hit();
}

#[test]
fn waiters_stay_with_a_fetch_that_makes_progress() {
    let (origin, cache) = start(json!({"collapse_timeout": "2s"}));
    let gates = [(); 12].map(|()| Gate::new());
    let dribbling = (1..)
        .zip(&gates)
        .fold(Reply::fresh("thirteen byte"), |reply, (offset, gate)| {
            reply.held_at(offset, gate)
        });
    origin.on("/", dribbling);
    let (mut leader, waiters) = leader_and_waiters(&origin, &cache, 10);
    // Together these outlast the time-out, and the claim as it was first made.
    for gate in gates {
        std::thread::sleep(std::time::Duration::from_millis(300));
        gate.open();
    }
    leader.finish();
    for response in finish_all(waiters) {
        response.has_body("thirteen byte");
    }
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn one_waiter_takes_over_from_a_client_that_stalls() {
    let (origin, cache) = patient_cache();
    let body = noise(1, 12 << 20);
    origin.on("/", Reply::fresh(&body));
    let mut stalled = cache.start(get("/"));
    stalled.head();
    let waiters = cache.start_all(vec![get("/"); 4]).into_iter();
    let readers = waiters.map(|mut waiter| std::thread::spawn(move || waiter.finish()));
    for reader in Vec::from_iter(readers) {
        reader.join().unwrap().has_body(&body);
    }
    assert_eq!(origin.count("/"), 2);
    stalled.finish().has_body(&body);
}

#[test]
fn one_waiter_takes_over_from_an_origin_that_says_nothing() {
    let (origin, cache) = start(json!({"collapse_timeout": "2s"}));
    let gate = Gate::new();
    origin.script(
        "/",
        [Reply::fresh("late").held(&gate), Reply::fresh("prompt")],
    );
    let (_leader, waiters) = leader_and_waiters(&origin, &cache, 20);
    for response in finish_all(waiters) {
        response.has_body("prompt");
    }
    assert_eq!(origin.count("/"), 2);
    gate.open();
}

#[test]
fn a_page_among_many_private_ones_is_stored_at_once_and_draws_no_crowd() {
    let (origin, cache) = patient_cache();
    origin.handle(|_| Reply::ok("mine").cache_control("private"));
    let private_ones = |first: u32| {
        for n in first..first + 140 {
            cache
                .get(&format!("/api/{n}"))
                .has_cache_status("fwd", "uri-miss")
                .because("private");
        }
    };
    private_ones(0);
    origin.on("/api/shared", Reply::fresh("shared"));
    cache.get("/api/shared").is_stored();
    (0..2).for_each(|_| _ = cache.get("/api/shared").is_hit());

    private_ones(1000);
    let gate = Gate::new();
    origin.on("/api/hot", Reply::fresh("hot").held(&gate));
    let crowd = cache.start_all(vec![get("/api/hot"); 50]);
    gate.open();
    finish_all(crowd);
    // The first on each worker, and one that leads the rest.
    assert!((2..=3).contains(&origin.count("/api/hot")));
}
