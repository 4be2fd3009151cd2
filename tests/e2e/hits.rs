//! A hit is the response that the origin sent, on every worker.

use crate::harness::*;

#[test]
fn what_one_worker_fetches_is_a_hit_on_both() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("hello"));
    let [mut first, mut second] = cache.connect_to_each_worker();
    let miss = first.send(get("/"));
    miss.is_stored()
        .has_cache_status("fwd", "uri-miss")
        .has_cache_status("fwd-status", "200");
    for hit in [
        second.send(get("/")),
        first.send(get("/")),
        second.send(get("/")),
    ] {
        hit.is_hit().has_status(200).has_body("hello");
        hit.has_header(
            "cache-status",
            &format!("{}; hit; ttl={}", cache.name(), 3600 - hit.age()),
        );
    }
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn a_hit_has_the_same_fields_as_the_miss() {
    let (origin, cache) = start(json!({}));
    let fields: [(&str, &[u8]); 7] = [
        ("link", b"</a>; rel=a"),
        ("link", b"</b>; rel=b"),
        ("link", b"</a>; rel=a"),
        ("x-empty", b""),
        ("x-latin", b"caf\xe9 \xff\xfe"),
        ("etag", b"\"\xe9\""),
        ("date", &date(-30).into_bytes()),
    ];
    let comparable = |response: &Response| {
        let mut headers = response.headers.clone();
        ["age", "cache-status", "x-envoy-upstream-service-time"]
            .iter()
            .for_each(|name| headers.remove(name));
        headers.0.sort_by(|a, b| a.0.cmp(&b.0));
        headers
    };
    for (index, body) in [&b""[..], b"\x00\xff\xfe"].into_iter().enumerate() {
        for content_type in [None, Some("image/png"), Some("text/plain")] {
            let path = format!("/{index}/{}", content_type.unwrap_or("none"));
            let typed = content_type
                .into_iter()
                .fold(Reply::fresh(body), |reply, kind| {
                    reply.header("content-type", kind)
                });
            origin.on(
                &path,
                fields
                    .iter()
                    .fold(typed, |reply, (name, value)| reply.header(name, value)),
            );
            let miss = cache.get(&path);
            assert_eq!(miss.is_stored().headers.lines("x-latin"), [fields[4].1]);
            for _ in 0..3 {
                assert_eq!(
                    comparable(cache.get(&path).is_hit().has_body(body)),
                    comparable(&miss),
                    "{path}"
                );
            }
        }
    }
}

#[test]
fn any_status_with_a_lifetime_is_replayed() {
    let (origin, cache) = start(json!({}));
    for status in [
        200, 201, 203, 204, 299, 300, 301, 302, 307, 308, 400, 403, 404, 410, 451, 500, 503, 599,
    ] {
        let path = format!("/{status}");
        let body = if status == 204 { "" } else { "text" };
        origin.on(
            &path,
            Reply::status(status)
                .body(body)
                .cache_control("max-age=3600")
                .header("location", "/there"),
        );
        cache.get(&path).is_stored();
        cache
            .get(&path)
            .is_hit()
            .has_status(status)
            .has_body(body)
            .has_header("location", "/there");
    }
    cache.get("/204").lacks_header("content-length");
}

#[test]
fn bodies_of_every_size_come_back_whole() {
    let (origin, cache) = start(json!({}));
    for size in [1, 2047, 2048, 2049, 32 * 1024, 32 * 1024 + 1, 3_000_000] {
        let (path, body) = (format!("/{size}"), noise(size as u64, size));
        origin.on(
            &path,
            if size % 2 == 0 {
                Reply::fresh(&body).chunked()
            } else {
                Reply::fresh(&body)
            },
        );
        cache.get(&path).is_stored().has_body(&body);
        for _ in 0..3 {
            cache.get(&path).is_hit().has_body(&body);
        }
    }
}

#[test]
fn a_miss_streams_while_it_is_captured() {
    let (origin, cache) = start(json!({}));
    let gate = Gate::new();
    origin.on("/", Reply::fresh("first, second").held_at(5, &gate));
    let mut miss = cache.start(get("/"));
    assert_eq!(miss.peek_body(), b"first");
    gate.open();
    miss.finish().has_body("first, second");
    cache.get("/").is_hit().has_body("first, second");
}

#[test]
fn head_is_answered_from_a_stored_get_but_never_the_reverse() {
    let (origin, cache) = start(json!({}));
    origin.on(
        "/",
        Reply::fresh("hello").header("content-type", "text/html"),
    );
    cache
        .send(head("/"))
        .is_miss()
        .has_header("content-length", "5");
    cache.get("/").is_stored().has_body("hello");
    for _ in 0..2 {
        cache
            .send(head("/"))
            .is_hit()
            .has_header("content-length", "5")
            .has_header("content-type", "text/html");
    }
    cache.get("/").is_hit().has_body("hello");
}

#[test]
fn age_counts_the_time_before_and_in_the_cache() {
    let (origin, cache) = start(json!({}));
    let sent = date(-500);
    origin.on("/aged", Reply::fresh("x").header("age", "1000"));
    origin.on("/dated", Reply::fresh("x").header("date", &sent));
    cache.get("/aged").is_stored();
    cache.get("/dated").is_stored();
    let first = cache.get("/aged").is_hit().age();
    assert!((1000..1100).contains(&first));
    assert!((500..600).contains(&cache.get("/dated").is_hit().has_header("date", &sent).age()));
    // By now both workers repeat a ready reply, which has to keep up.
    eventually("the age grows", || {
        let hit = cache.get("/aged");
        hit.is_hit()
            .has_cache_status("ttl", &(3600 - hit.age()).to_string());
        hit.age() > first + 1
    });
}

#[test]
fn a_response_that_both_workers_have_served_still_expires() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/",
        [
            Reply::ok("old").cache_control("max-age=1"),
            Reply::fresh("new"),
        ],
    );
    cache.get("/").is_stored();
    eventually("it expires", || {
        let response = cache.get("/");
        response
            .check(
                !response.hit() || response.age() == 0,
                "no hit past the lifetime",
            )
            .text()
            == "new"
    });
    cache.get("/").is_hit().has_body("new");
    cache.get("/").is_hit().has_body("new");
}

#[test]
fn hop_by_hop_fields_are_not_replayed() {
    let (origin, cache) = start(json!({}));
    let names = [
        "x-hop",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-connection",
        "te",
    ];
    let reply = Reply::fresh("x")
        .header("connection", "X-Hop")
        .header("x-kept", "1");
    origin.on(
        "/",
        names
            .iter()
            .fold(reply, |reply, name| reply.header(name, "1")),
    );
    cache.get("/").is_stored();
    let hit = cache.get("/");
    names
        .iter()
        .fold(hit.is_hit().has_header("x-kept", "1"), |hit, name| {
            hit.lacks_header(name)
        });
}

#[test]
fn an_upstream_caches_status_is_kept_before_ours() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("x").header("cache-status", "inner; hit"));
    for response in [cache.get("/").is_stored(), cache.get("/").is_hit()] {
        let field = response.headers.get("cache-status").unwrap();
        let names: Vec<_> = field
            .split(',')
            .map(|member| member.split(';').next().unwrap().trim())
            .collect();
        assert_eq!(names, ["inner", &cache.name()]);
    }
}

#[test]
fn interim_responses_are_passed_on_and_never_stored() {
    let (origin, cache) = start(json!({}));
    for status in [102, 103] {
        let path = format!("/{status}");
        origin.on(
            &path,
            Reply::fresh("final").interim(status, &[("link", "</a.css>; rel=preload")]),
        );
        let miss = cache.get(&path);
        miss.is_stored().has_status(200).lacks_header("link");
        assert!(
            matches!(&miss.interim[..], [(sent, fields)] if *sent == status && fields.has("link"))
        );
        assert!(
            cache
                .get(&path)
                .is_hit()
                .has_status(200)
                .has_body("final")
                .lacks_header("link")
                .interim
                .is_empty()
        );
    }
}

#[test]
fn request_bytes_that_are_not_utf8_harm_nothing() {
    let (origin, cache) =
        start(json!({"rules": [{"key": {"headers": ["x-key"], "cookies": ["id"]}}]}));
    origin.on(
        "/",
        Reply::fresh("body").header("vary", "accept-language, x-varied"),
    );
    let names = [
        "accept-language",
        "authorization",
        "cache-control",
        "content-type",
        "cookie",
        "if-modified-since",
        "if-none-match",
        "if-range",
        "pragma",
        "range",
        "x-forwarded-host",
        "x-key",
        "x-varied",
    ];
    for name in names {
        for _ in 0..2 {
            cache
                .send(get("/").header(name, b"id=\xff\"\xc3,=;"))
                .has_status(200)
                .has_body("body");
        }
    }
}

#[test]
fn response_bytes_that_are_not_utf8_harm_nothing() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| Reply::fresh("body").header(&request.target[1..], b"\xff\"\xc3,=;"));
    let names = [
        "age",
        "cache-control",
        "cache-group-invalidation",
        "cache-groups",
        "cache-status",
        "cdn-cache-control",
        "content-location",
        "content-type",
        "date",
        "etag",
        "expires",
        "last-modified",
        "location",
        "surrogate-key",
        "vary",
    ];
    for name in names {
        for method in ["GET", "GET", "POST"] {
            cache
                .send(request(method, &format!("/{name}")))
                .has_status(200)
                .has_body("body");
        }
    }
}
