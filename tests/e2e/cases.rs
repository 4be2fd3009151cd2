//! Sequences that widely used caches have got wrong, each with the others of its kind.

use crate::harness::*;
use crate::purging::{purge, purging_cache};

#[test]
fn a_revalidated_body_has_a_valid_length_however_it_was_framed() {
    let (origin, cache) = start(json!({}));
    for size in [0, 5, 100_000] {
        let body = noise(1, size);
        let stale = Reply::stale(&body);
        for (framing, first) in [
            ("chunked", stale.clone().chunked()),
            ("close", stale.clone().until_close()),
            ("length", stale),
        ] {
            let path = format!("/{framing}/{size}");
            origin.script(
                &path,
                [first, Reply::not_modified().header("content-length", "0")],
            );
            cache.get(&path).is_stored().has_body(&body);
            for response in [cache.get(&path).is_revalidated(), cache.get(&path).is_hit()] {
                response
                    .has_status(200)
                    .has_body(&body)
                    .has_header("content-length", &size.to_string());
                response.lacks_header("transfer-encoding");
            }
        }
    }
}

#[test]
fn a_hit_after_revalidation_carries_the_new_age() {
    let (origin, cache) = start(json!({}));
    let validations = [
        (Reply::not_modified(), 0),
        (Reply::not_modified().header("age", "1000"), 1000),
        (Reply::not_modified().header("date", date(-2000)), 2000),
    ];
    for (validation, age) in validations {
        let path = format!("/{age}");
        origin.script(
            &path,
            [Reply::stale("x").header("date", date(-200)), validation],
        );
        cache.get(&path).is_stored();
        cache.get(&path).is_revalidated();
        let hit = cache.get(&path);
        hit.is_hit().check(
            (age..age + 100).contains(&hit.age()),
            &format!("an age of about {age}"),
        );
    }
}

#[test]
fn directive_names_match_in_any_case() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| {
        Reply::ok("x")
            .header("etag", "\"1\"")
            .cache_control(&request.value("x-say"))
    });
    let reused = [
        ("Max-Age=3600", true),
        ("S-MAXAGE=3600", true),
        ("max-age=3600, NO-STORE", false),
        ("max-age=3600, Private", false),
        ("max-age=3600, No-Cache", false),
        ("max-age=3600, S-MaxAge=0", false),
    ];
    for (index, (directives, reused)) in reused.into_iter().enumerate() {
        let request = get(&format!("/{index}")).header("x-say", directives);
        cache.send(request.clone()).is_miss();
        assert_eq!(cache.send(request).hit(), reused, "{directives}");
    }
    cache
        .send(get("/0").header("cache-control", "No-Cache"))
        .is_miss();
    cache
        .send(get("/none").header("cache-control", "ONLY-IF-CACHED"))
        .has_status(504);
}

#[test]
fn the_304_that_the_cache_asked_for_never_reaches_the_client() {
    let (origin, cache) = start_trusting(json!({}));
    let clients = [
        get("/plain"),
        get("/other-tag").header("if-none-match", "\"v0\""),
        get("/older-date").header("if-modified-since", date(-9000)),
        get("/reload").header("cache-control", "no-cache"),
    ];
    for request in clients {
        let stale = Reply::stale("body").header("last-modified", date(-5000));
        origin.script(request.path(), [stale, Reply::not_modified()]);
        cache.get(request.path()).is_stored();
        cache
            .send(request)
            .is_revalidated()
            .has_status(200)
            .has_body("body");
    }
    for directives in ["no-store", "private", "no-cache"] {
        let path = format!("/{directives}");
        origin.script(
            &path,
            [
                Reply::stale("body"),
                Reply::status(304).cache_control(directives),
            ],
        );
        cache.get(&path).is_stored();
        cache
            .get(&path)
            .has_status(200)
            .has_body("body")
            .has_header("cache-control", directives);
    }
}

#[test]
fn conditional_requests_alone_fill_the_cache() {
    let (origin, cache) = start(json!({}));
    let modified = date(-5000);
    let current = Reply::fresh("body")
        .header("etag", "\"v1\"")
        .header("last-modified", &modified);
    origin.handle(move |request| {
        let conditional =
            request.headers.has("if-none-match") || request.headers.has("if-modified-since");
        if conditional {
            Reply::not_modified().header("etag", "\"v1\"")
        } else {
            current.clone()
        }
    });
    for request in [
        get("/tag").header("if-none-match", "\"v1\""),
        get("/date").header("if-modified-since", &modified),
    ] {
        // The first answer may be either: the client's copy is current, and so is the one it is sent.
        let first = cache.send(request.clone());
        first.is_miss().check(
            first.status == 304 || first.body == b"body",
            "a 304 or the body",
        );
        cache.wait_for_fresh(get(request.path()), "body");
        cache.send(request.clone()).is_hit().has_status(304);
        assert_eq!(origin.count(request.path()), 1);
    }
}

#[test]
fn each_value_of_a_varied_field_has_its_own_variant() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| {
        Reply::fresh(format!("{:?}", request.headers.get("x-service"))).header("vary", "X-Service")
    });
    let requests = [
        get("/").header("x-service", "a"),
        get("/").header("x-service", "b"),
        get("/").header("x-service", ""),
        get("/"),
    ];
    let first = requests
        .clone()
        .map(|request| cache.send(request).is_stored().text());
    let second = requests.map(|request| cache.send(request).is_hit().text());
    assert_eq!(
        first,
        [r#"Some("a")"#, r#"Some("b")"#, r#"Some("")"#, "None"]
    );
    assert_eq!(second, first);
}

#[test]
fn vary_star_is_never_reused() {
    let (origin, cache) = start(json!({}));
    for (index, lines) in [&["*"][..], &["x-a, *"], &["x-a", "*"], &[", *"]]
        .into_iter()
        .enumerate()
    {
        let path = format!("/{index}");
        origin.on(
            &path,
            lines
                .iter()
                .fold(Reply::fresh("x"), |reply, line| reply.header("vary", line)),
        );
        cache.get(&path).is_not_stored().because("vary-star");
        cache.get(&path).is_miss();
    }
}

/// Every way to remove `/dir/page`, which has the tag `news`.
fn removals(origin: &Origin) -> Vec<Request> {
    origin.on(
        "/by-location",
        Reply::status(201).header("location", "/dir/page"),
    );
    origin.on(
        "/by-group",
        Reply::status(204).header("cache-group-invalidation", "\"news\""),
    );
    let mut removals = crate::purging::every_scope("/dir/page", "/dir/", "news");
    removals.extend([
        request("PUT", "/dir/page"),
        request("POST", "/by-location"),
        request("POST", "/by-group"),
    ]);
    removals
}

#[test]
fn a_fetch_under_way_does_not_bring_back_what_was_purged() {
    let (origin, cache) = purging_cache(json!({}));
    let tagged = |reply: Reply| reply.header("cache-groups", "\"news\"");
    for removal in removals(&origin) {
        for stage in ["head", "body", "revalidation", "background refresh"] {
            let gate = Gate::new();
            let (before, held) = match stage {
                "head" => (None, Reply::fresh("old").held(&gate)),
                "body" => (None, Reply::fresh("old").held_at(1, &gate)),
                "revalidation" => (Some(Reply::stale("old")), Reply::not_modified().held(&gate)),
                _ => (
                    Some(Reply::stale_with("stale-while-revalidate=3600", "old")),
                    Reply::fresh("old").held(&gate),
                ),
            };
            cache.send(purge("/dir/page")).has_status(200);
            if let Some(before) = before {
                origin.on("/dir/page", tagged(before));
                cache.get("/dir/page").is_stored();
            }
            origin.script("/dir/page", [tagged(held), tagged(Reply::fresh("new"))]);
            let asked = origin.count("/dir/page");
            let mut fetch = cache.start(get("/dir/page"));
            origin.wait_for("/dir/page", asked + 1);
            if stage == "body" {
                fetch.peek_body();
            }

            assert!(cache.send(removal.clone()).status < 300);
            gate.open();
            fetch.finish().has_status(200);
            for _worker in 0..2 {
                assert_eq!(
                    cache.get("/dir/page").text(),
                    "new",
                    "during the {stage}: {removal:?}"
                );
            }
        }
    }
}

#[test]
fn authorization_is_shared_only_when_the_response_allows_it() {
    let (origin, cache) = start(json!({}));
    let user = |path: &str, name: &str| get(path).header("authorization", format!("Bearer {name}"));
    for directives in [
        "s-maxage=3600",
        "public, max-age=3600",
        "must-revalidate, max-age=3600",
    ] {
        let path = format!("/{}", &directives[..4]);
        origin.on(&path, Reply::ok("for all").cache_control(directives));
        cache.send(user(&path, "a")).is_stored();
        cache.send(user(&path, "b")).is_hit();
        cache.get(&path).is_hit();
    }
    origin.handle(|request| Reply::fresh(request.value("authorization")));
    cache
        .send(user("/own", "a"))
        .is_not_stored()
        .because("authorization");
    cache.send(user("/own", "b")).has_body("Bearer b");
    cache.get("/own").is_miss().has_body("");
    cache.send(user("/own", "a")).is_miss().has_body("Bearer a");
}

#[test]
fn a_client_never_gets_an_encoding_it_did_not_accept() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| {
        let accepted = request.value("accept-encoding");
        let reply = Reply::fresh("x").header("vary", "accept-encoding");
        let gzip = accepted.contains("gzip") && !accepted.contains("gzip;q=0");
        if gzip {
            reply.header("content-encoding", "gzip")
        } else {
            reply
        }
    });
    let accepting = |codings| get("/").header("accept-encoding", codings);
    cache
        .send(accepting("gzip, br"))
        .is_stored()
        .has_header("content-encoding", "gzip");
    for request in [
        get("/"),
        accepting("identity"),
        accepting("br"),
        accepting(""),
        accepting("gzip;q=0, br"),
    ] {
        cache.send(request.clone()).lacks_header("content-encoding");
        cache
            .send(request)
            .is_hit()
            .lacks_header("content-encoding");
    }
    cache
        .send(accepting("BR,gzip"))
        .is_hit()
        .has_header("content-encoding", "gzip");
}

#[test]
fn removing_a_url_removes_every_variant() {
    let (origin, cache) = purging_cache(json!({}));
    origin.handle(|_| {
        Reply::fresh("x")
            .header("vary", "x-service")
            .header("cache-groups", "\"news\"")
    });
    let variants = ["a", "b", "c"].map(|service| get("/dir/page").header("x-service", service));
    for removal in removals(&origin) {
        for variant in &variants {
            cache.send(variant.clone()).is_stored();
            cache.send(variant.clone()).is_hit();
        }
        assert!(cache.send(removal.clone()).status < 300);
        for variant in &variants {
            let stored_only = variant.clone().header("cache-control", "only-if-cached");
            assert_eq!(cache.send(stored_only).status, 504, "after {removal:?}");
        }
    }
}

#[test]
fn a_body_cut_short_is_not_stored() {
    let (origin, cache) = start(json!({}));
    let body = noise(2, 100_000);
    let whole = Reply::fresh(&body);
    let cuts = [
        whole.clone().cut_at(0),
        whole.clone().cut_at(50_000),
        whole.clone().cut_at(99_999),
        whole.clone().chunked().cut_at(50_000),
        whole.clone().chunked().cut_at(100_000),
    ];
    for (index, cut) in cuts.into_iter().enumerate() {
        let path = format!("/{index}");
        origin.script(&path, [cut, whole.clone()]);
        let first = cache.start(get(&path)).try_finish();
        assert!(
            !first.is_ok_and(|response| response.status == 200),
            "cut {index} looked whole"
        );
        cache.get(&path).is_stored().has_body(&body);
        cache.get(&path).is_hit().has_body(&body);
    }
}

#[test]
fn a_client_that_leaves_halfway_leaves_no_half_body() {
    let (origin, cache) = start(json!({}));
    let (gate, body) = (Gate::new(), noise(3, 10_000));
    origin.script(
        "/",
        [
            Reply::fresh(&body).chunked().held_at(5000, &gate),
            Reply::fresh(&body),
        ],
    );
    cache.start(get("/")).peek_body();
    cache.wait_for_active(0);
    gate.open();
    cache.get("/").is_stored().has_body(&body);
}

#[test]
fn routes_and_clusters_that_answer_one_url_share_no_entry() {
    let (stable, canary) = (Origin::start(), Origin::start());
    stable.handle(|request| Reply::fresh(format!("stable {}", request.target)));
    canary.handle(|request| Reply::fresh(format!("canary {}", request.target)));
    let when = |value: &str| json!({"prefix": "/", "headers": [{"name": "x-lane", "string_match": {"exact": value}}]});
    let (to_stable, to_canary) = (cluster_name(stable.addr()), cluster_name(canary.addr()));
    let cache = Setup::new(stable.addr())
        .cluster(canary.addr())
        .route(json!({"match": when("canary"), "route": {"cluster": to_canary}}))
        .route(json!({"name": "v2", "match": when("v2"), "route": {"cluster": to_stable, "prefix_rewrite": "/v2/"}}))
        .route(json!({"name": "v3", "match": when("v3"), "route": {"cluster": to_stable, "prefix_rewrite": "/v3/"}}))
        .route(json!({"match": when("closed"), "direct_response": {"status": 403}}))
        .start();
    let lanes = [
        ("none", "stable /a"),
        ("canary", "canary /a"),
        ("v2", "stable /v2/a"),
        ("v3", "stable /v3/a"),
    ];
    for (lane, body) in lanes {
        cache
            .send(get("/a").header("x-lane", lane))
            .is_stored()
            .has_body(body);
    }
    for (lane, body) in lanes {
        cache
            .send(get("/a").header("x-lane", lane))
            .is_hit()
            .has_body(body);
    }
    cache
        .send(get("/a").header("x-lane", "closed"))
        .has_status(403);
}

#[test]
fn weighted_clusters_keep_their_own_entries() {
    let origins = [Origin::start(), Origin::start()];
    origins[0].on("/", Reply::fresh("blue"));
    origins[1].on("/", Reply::fresh("green"));
    let clusters = origins
        .each_ref()
        .map(|origin| json!({"name": cluster_name(origin.addr()), "weight": 1}));
    let split = json!({"clusters": clusters, "header_name": "x-dice"});
    let cache = Setup::new(origins[0].addr())
        .cluster(origins[1].addr())
        .route(json!({"match": {"prefix": "/"}, "route": {"weighted_clusters": split}}))
        .start();
    for _ in 0..3 {
        cache.send(get("/").header("x-dice", "0")).has_body("blue");
        cache.send(get("/").header("x-dice", "1")).has_body("green");
    }
    assert_eq!(origins.map(|origin| origin.count("/")), [1, 1]);
}
