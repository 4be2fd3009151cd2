//! Serving stale responses (RFC 5861, RFC 9111 section 4.2.4). `Reply::stale` is 100 seconds past its lifetime.

use crate::harness::*;

const REFRESHING: &str = "stale-while-revalidate=3600";

#[test]
fn a_stale_response_is_served_at_once_while_one_refresh_runs() {
    let (origin, cache) = start_refreshing(json!({}));
    let gate = Gate::new();
    origin.script(
        "/",
        [
            Reply::stale_with(REFRESHING, "old"),
            Reply::fresh("new").held(&gate),
        ],
    );
    cache.get("/").is_stored();
    for _ in 0..10 {
        let stale = cache.get("/");
        stale
            .is_hit()
            .because("stale-while-revalidate")
            .has_body("old");
        stale.has_cache_status("ttl", &(100 - stale.age() as i64).to_string());
    }
    origin.wait_for("/", 2);
    gate.open();
    cache.wait_for_fresh(get("/"), "new");
    assert_eq!(origin.count("/"), 2);
    assert_eq!(origin.last("/").value("if-none-match"), "\"v1\"");
}

#[test]
fn a_refresh_outlives_its_client_and_may_be_a_304_or_large() {
    let (origin, cache) = start_refreshing(json!({}));
    let large = "large".repeat(200_000);
    for (path, refresh, body) in [
        ("/same", Reply::not_modified(), "old"),
        ("/large", Reply::fresh(&large).chunked(), &large),
    ] {
        let gate = Gate::new();
        origin.script(
            path,
            [Reply::stale_with(REFRESHING, "old"), refresh.held(&gate)],
        );
        cache.get(path).is_stored();
        cache.start(get(path)).finish().is_hit();
        origin.wait_for(path, 2);
        gate.open();
        cache.wait_for_fresh(get(path), body);
        assert_eq!(origin.count(path), 2);
    }
}

#[test]
fn a_refresh_asks_for_the_whole_of_the_right_variant() {
    let (origin, cache) = start_refreshing(json!({}));
    let varied = |reply: Reply| reply.header("vary", "accept-language");
    origin.script(
        "/",
        [
            varied(Reply::stale_with(REFRESHING, "alt")),
            varied(Reply::fresh("neu")),
        ],
    );
    let german = |request: Request| request.header("accept-language", "de");
    cache.send(german(get("/"))).is_stored();
    cache
        .send(
            german(head("/"))
                .header("range", "bytes=0-0")
                .header("if-none-match", "\"v0\""),
        )
        .is_hit();
    cache.wait_for_fresh(german(get("/")), "neu");
    let refresh = origin.last("/");
    assert_eq!(refresh.method, "GET");
    assert_eq!(
        ["accept-language", "range", "if-none-match"].map(|name| refresh.value(name)),
        ["de", "", "\"v1\""]
    );
}

#[test]
fn a_refresh_goes_where_a_routed_request_goes() {
    let (front, back) = (Origin::start(), Origin::start());
    let regex =
        json!({"pattern": {"regex": "^/users/([0-9]+)$"}, "substitution": "/profile/\\1/card"});
    let cluster = cluster_name(back.addr());
    let cache = Setup::new(front.addr())
        .cluster(back.addr())
        .route(json!({
            "match": {"prefix": "/api/"},
            "route": {"cluster": cluster, "prefix_rewrite": "/v2/", "host_rewrite_literal": "inner.test"},
            "request_headers_to_add": [{"header": {"key": "x-route", "value": "api"}}],
        }))
        .route(json!({"match": {"prefix": "/users/"}, "route": {"cluster": cluster, "regex_rewrite": regex}}))
        .refreshing()
        .start();
    for (asked, rewritten) in [
        ("/api/items?a=1", "/v2/items"),
        ("/users/7", "/profile/7/card"),
    ] {
        back.script(
            rewritten,
            [Reply::stale_with(REFRESHING, "old"), Reply::fresh("new")],
        );
        cache.get(asked).is_stored();
        cache.get(asked).is_hit().has_body("old");
        cache.wait_for_fresh(get(asked), "new");
        let seen: Vec<_> = back
            .requests(rewritten)
            .iter()
            .map(|sent| {
                [
                    sent.target.clone(),
                    sent.value("host"),
                    sent.value("x-route"),
                ]
            })
            .collect();
        assert_eq!(seen, [seen[0].clone(), seen[0].clone()]);
    }
    assert_eq!(
        (front.all_requests().len(), back.all_requests().len()),
        (0, 4)
    );
}

#[test]
fn a_failed_refresh_keeps_the_stale_response_and_is_tried_again() {
    let (origin, cache) = start_refreshing(json!({}));
    for (path, failure) in [
        ("/error", Reply::status(503)),
        ("/closed", Reply::hang_up()),
        ("/cut", Reply::fresh("wrong").cut_at(2)),
    ] {
        origin.script(
            path,
            [
                Reply::stale_with(REFRESHING, "old"),
                failure,
                Reply::fresh("new"),
            ],
        );
        cache.get(path).is_stored();
    }
    // A call that is cut off looks like one that is too large, so then a client fetches the page.
    let ask = |path| {
        let response = cache.get(path);
        response.has_status(200);
        response.check(response.hit() || path == "/cut", "a hit");
        response
    };
    for path in ["/error", "/closed", "/cut"].repeat(2) {
        ask(path);
    }
    for path in ["/error", "/closed", "/cut"] {
        eventually("the refresh succeeds", || {
            let response = ask(path);
            response
                .check(
                    response.text() == "old" || response.text() == "new",
                    "a whole body",
                )
                .text()
                == "new"
        });
    }
}

#[test]
fn a_refresh_that_is_overtaken_does_not_make_a_client_fetch_the_next() {
    let by_route = start_refreshing(json!({"shortcuts": "assume"}));
    let by_call = start_trusting(json!({}));
    let whole = || Reply::stale_with(REFRESHING, "old");
    let same = || Reply::status(304).header("etag", "\"v1\"");
    for ((origin, cache), path, late, is_written) in [
        (&by_route, "/confirmed", same(), false),
        (&by_route, "/fetched", whole(), false),
        (&by_route, "/written", same(), true),
        (&by_route, "/rewritten", whole(), true),
        (&by_call, "/confirmed", same(), false),
        (&by_call, "/written", same(), true),
    ] {
        let gate = Gate::new();
        let mut replies = vec![whole(), late.held(&gate)];
        replies.extend(is_written.then(|| Reply::status(204)));
        replies.extend([Reply::stale_with(REFRESHING, "newer"), same()]);
        origin.script(path, replies);
        cache.get(path).is_stored();
        cache.get(path).is_hit();
        origin.wait_for(path, 2);
        if is_written {
            cache.send(request("PUT", path)).has_status(204);
        }
        // Fetches are ordered by the millisecond in which they began.
        std::thread::sleep(std::time::Duration::from_millis(2));
        let reload = get(path).header("cache-control", "no-cache");
        cache.send(reload).is_stored().has_body("newer");
        gate.open();
        eventually("the next refresh is in", || {
            let response = cache.get(path);
            response
                .is_hit()
                .has_body("newer")
                .cache_status("detail")
                .is_none()
        });
    }
}

#[test]
fn a_refresh_that_may_not_be_shared_is_not() {
    let (origin, cache) = start_refreshing(json!({}));
    origin.script(
        "/",
        [
            Reply::stale_with(REFRESHING, "old"),
            Reply::fresh("mine").cache_control("private"),
        ],
    );
    cache.get("/").is_stored();
    eventually("the stale response is given up", || {
        let response = cache.get("/");
        !response
            .check(
                !response.hit() || response.text() == "old",
                "no private hit",
            )
            .hit()
    });
}

#[test]
fn stale_while_revalidate_ends_with_its_window() {
    let (origin, cache) = start(json!({}));
    let served_stale = [
        ("stale-while-revalidate=190", true),
        ("stale-while-revalidate=100", false),
        ("stale-while-revalidate=3600, must-revalidate", false),
        ("stale-while-revalidate=3600, no-cache", false),
    ];
    for (index, (directives, served)) in served_stale.into_iter().enumerate() {
        let path = format!("/{index}");
        origin.script(
            &path,
            [Reply::stale_with(directives, "old"), Reply::fresh("new")],
        );
        cache.get(&path).is_stored();
        cache
            .get(&path)
            .has_body(if served { "old" } else { "new" });
    }
}

#[test]
fn with_the_origin_down_stale_is_served_exactly_as_far_as_allowed() {
    let (origin, cache) = start(json!({}));
    let served_stale = [
        ("stale-if-error=190", true),
        ("stale-if-error=100", false),
        ("public", false),
        ("stale-if-error=3600, must-revalidate", false),
        ("stale-if-error=3600, proxy-revalidate", false),
        ("stale-if-error=3600, no-cache", false),
    ];
    for (index, (directives, _)) in served_stale.iter().enumerate() {
        origin.on(&format!("/{index}"), Reply::stale_with(directives, "old"));
        cache.get(&format!("/{index}")).is_stored();
    }
    origin.stop();
    for (index, (directives, served)) in served_stale.into_iter().enumerate() {
        let response = cache.get(&format!("/{index}"));
        if served {
            response
                .has_status(200)
                .has_body("old")
                .because("stale-if-error");
        } else {
            response.check(
                matches!(response.status, 503 | 504),
                &format!("an error for {directives}"),
            );
        }
    }
    cache
        .send(get("/2").header("cache-control", "stale-if-error=3600"))
        .has_body("old");

    origin.restart();
    origin.on("/0", Reply::fresh("new"));
    cache.get("/0").has_body("new");
}

#[test]
fn stale_if_error_runs_out_during_an_outage() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::stale_with("stale-if-error=102", "old"));
    let started = std::time::Instant::now();
    cache.get("/").is_stored();
    origin.stop();
    eventually("the window closes", || {
        let response = cache.get("/");
        response
            .check(
                response.status != 200 || response.age() < 202,
                "nothing past the window",
            )
            .status
            != 200
    });
    assert!(
        started.elapsed().as_millis() >= 1900,
        "the window closed early"
    );
}

#[test]
fn stale_if_error_covers_the_four_server_errors_and_nothing_else() {
    let (origin, cache) = start(json!({}));
    let error = |status| {
        Reply::status(status)
            .body(noise(1, 100_000))
            .header("x-error", "1")
    };
    let answers = [
        (error(500), 200),
        (error(502), 200),
        (error(503), 200),
        (error(504), 200),
        (Reply::hang_up(), 200),
        (error(404), 404),
        (error(403), 403),
        (error(501), 501),
    ];
    for (index, (answer, status)) in answers.into_iter().enumerate() {
        let path = format!("/{index}");
        origin.script(
            &path,
            [
                Reply::stale_with("stale-if-error=3600", "old").header("content-type", "text/csv"),
                answer,
            ],
        );
        cache.get(&path).is_stored();
        for response in [cache.get(&path), cache.get(&path)] {
            if response.has_status(status).status == 200 {
                response
                    .has_body("old")
                    .lacks_header("x-error")
                    .has_header("content-type", "text/csv");
            }
        }
    }
}

#[test]
fn stale_if_error_covers_a_route_timeout() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let setup = Setup::new(origin.addr());
    let cache = setup.clone().start();
    origin.script(
        "/",
        [
            Reply::stale_with("stale-if-error=3600", "old"),
            Reply::fresh("late").held(&gate),
        ],
    );
    cache.get("/").is_stored();
    let hurried = json!({"cluster": cluster_name(origin.addr()), "timeout": "0.05s"});
    let route = json!({"match": {"prefix": "/"}, "route": hurried});
    cache.reconfigure(setup.route(route)).unwrap();
    cache.get("/").has_body("old").because("stale-if-error");
    gate.open();
}

#[test]
fn the_operators_windows_apply_where_the_origin_states_none() {
    for setting in ["stale_while_revalidate", "stale_if_error"] {
        let rule = json!({"match": {"path": "/never"}, setting: "0s"});
        let (origin, cache) = start(json!({setting: "1h", "rules": [rule]}));
        let replies = [
            ("/default", Reply::stale("old"), 200),
            ("/never", Reply::stale("old"), 503),
            (
                "/stated",
                Reply::stale_with(&format!("{}=5", setting.replace('_', "-")), "old"),
                503,
            ),
            ("/strict", Reply::stale_with("must-revalidate", "old"), 503),
            ("/shared", Reply::stale_with("s-maxage=100", "old"), 503),
        ];
        for (path, reply, status) in replies {
            origin.script(path, [reply, Reply::status(503)]);
            cache.get(path).is_stored();
            cache.get(path).has_status(status);
        }
    }
}
