//! HTTP/2, streams that must pass through, and Tenure's neighbours in Envoy.

use std::io::{Read, Write};

use flate2::read::GzDecoder;

use crate::harness::filters::{add, compressor};
use crate::harness::*;

#[test]
fn http2_and_http1_clients_share_the_cache() {
    let (origin, cache) = start(json!({}));
    let body = noise(1, 300_000);
    origin.handle(|_| {
        Reply::fresh(noise(1, 300_000))
            .chunked()
            .header("etag", "\"v1\"")
            .header("x-a", b"\xe9")
            .header("x-a", "2")
    });
    let http2 = cache.http2();
    http2.send(get("/a")).is_stored().has_body(&body);
    cache.get("/a").is_hit().has_body(&body);
    cache.get("/b").is_stored();
    assert_eq!(
        http2
            .send(get("/b"))
            .is_hit()
            .has_body(&body)
            .headers
            .lines("x-a"),
        [b"\xe9", b"2"]
    );
    http2
        .send(head("/b"))
        .is_hit()
        .has_body("")
        .has_header("content-length", "300000");
    http2
        .send(get("/b").header("if-none-match", "\"v1\""))
        .is_hit()
        .has_status(304);
    http2
        .send(get("/b").header("range", "bytes=-3"))
        .is_hit()
        .has_body(&body[299_997..]);
}

#[test]
fn streams_of_one_http2_connection_collapse_and_revalidate() {
    let (origin, cache) = start(json!({"collapse_timeout": "60s"}));
    origin.script("/", [Reply::stale("body"), Reply::not_modified()]);
    let http2 = cache.http2();
    http2.send(get("/")).is_stored();
    for response in http2.send_all(vec![get("/"); 50]) {
        response.has_status(200).has_body("body");
    }
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn a_websocket_passes_through_even_where_a_page_is_stored() {
    let (origin, cache) = start(json!({}));
    let accepted = Reply::status(101)
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    origin.script(
        "/",
        [Reply::fresh("page"), accepted.cache_control("max-age=3600")],
    );
    cache.get("/").is_stored();
    let mut socket = cache.start(
        get("/")
            .header("connection", "upgrade")
            .header("upgrade", "websocket"),
    );
    socket
        .finish()
        .has_status(101)
        .is_bypass()
        .because("upgrade");
    for seed in 0..3 {
        let (sent, mut echo) = (noise(seed, 10_000), vec![0; 10_000]);
        socket.stream().get_mut().write_all(&sent).unwrap();
        socket.stream().read_exact(&mut echo).unwrap();
        assert!(echo == sent);
    }
    cache.get("/").is_hit().has_body("page");
}

#[test]
fn grpc_passes_through_with_its_trailers() {
    let (origin, cache) = start(json!({}));
    let message = b"\0\0\0\0\x02hi";
    let answer = Reply::fresh(message)
        .header("content-type", "application/grpc")
        .trailers(&[("grpc-status", "0")]);
    origin.script("/pkg.Service/Get", [Reply::fresh("page"), answer]);
    cache.get("/pkg.Service/Get").is_stored();
    for call in [
        get("/pkg.Service/Get"),
        request("POST", "/pkg.Service/Get").body(message),
    ] {
        let response = cache.http2().send(
            call.header("content-type", "application/grpc+proto")
                .header("te", "trailers"),
        );
        assert_eq!(
            response
                .is_miss()
                .has_body(message)
                .trailers
                .get("grpc-status")
                .unwrap(),
            "0"
        );
    }
}

#[test]
fn events_arrive_as_they_are_sent_and_are_never_stored() {
    let (origin, cache) = start(json!({}));
    let gate = Gate::new();
    let events = Reply::fresh("data: 1\n\ndata: 2\n\n")
        .header("content-type", "text/event-stream; charset=utf-8");
    origin.on("/", events.chunked().held_at(9, &gate));
    let mut stream = cache.start(get("/"));
    assert!(String::from_utf8_lossy(stream.peek_body()).contains("data: 1"));
    gate.open();
    stream
        .finish()
        .is_not_stored()
        .because("event-stream")
        .has_body("data: 1\n\ndata: 2\n\n");
    cache.get("/").is_miss();
}

#[test]
fn trailers_are_never_lost() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("body").trailers(&[("x-sum", "1")]));
    for _ in 0..2 {
        assert!(cache.get("/").has_body("body").trailers.has("x-sum"));
    }
}

#[test]
fn a_large_upload_passes_through() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| Reply::ok(&request.body));
    let body = noise(1, 2_000_000);
    cache
        .send(request("POST", "/").body(&body))
        .has_cache_status("fwd", "method")
        .has_body(&body);
}

#[test]
fn the_compressor_works_on_either_side() {
    let page = "<p>Some text that compresses well.</p>".repeat(3000);
    for place in [Setup::filter_before, Setup::filter_after] {
        let origin = Origin::start();
        let cache = place(Setup::new(origin.addr()), compressor()).start();
        let html = |reply: Reply| reply.header("content-type", "text/html");
        let (fresh, stale) = (
            html(Reply::fresh(&page)),
            html(Reply::stale(&page).header("last-modified", date(-9000))),
        );
        origin.handle(move |request| match request.path() {
            _ if request.headers.has("if-modified-since") => Reply::not_modified(),
            "/stale" => stale.clone(),
            _ => fresh.clone(),
        });
        for (path, gzip_first) in [
            ("/gzip-first", true),
            ("/plain-first", false),
            ("/stale", true),
        ] {
            for (index, gzip) in [gzip_first, !gzip_first].repeat(3).into_iter().enumerate() {
                let response = cache.send(if gzip {
                    get(path).header("accept-encoding", "gzip")
                } else {
                    get(path)
                });
                response
                    .has_status(200)
                    .check(index < 4 || path == "/stale" || response.hit(), "a hit");
                response.has_header("vary", "Accept-Encoding");
                if gzip {
                    response.has_header("content-encoding", "gzip");
                    assert!(
                        std::io::read_to_string(GzDecoder::new(&response.body[..])).unwrap()
                            == page
                    );
                } else {
                    response.lacks_header("content-encoding").has_body(&page);
                }
            }
        }
    }
}

#[test]
fn headers_that_a_route_adds_appear_once() {
    let origin = Origin::start();
    let added = [
        add("x-added", "route", "APPEND_IF_EXISTS_OR_ADD"),
        add("x-both", "route", "APPEND_IF_EXISTS_OR_ADD"),
        add("x-replaced", "route", "OVERWRITE_IF_EXISTS_OR_ADD"),
        add("x-default", "route", "ADD_IF_ABSENT"),
    ];
    let route = json!({"cluster": cluster_name(origin.addr())});
    let cache = Setup::new(origin.addr())
        .route(json!({"match": {"prefix": "/"}, "route": route, "response_headers_to_add": added, "response_headers_to_remove": ["x-secret"]}))
        .start();
    let from_origin = |reply: Reply| {
        ["x-both", "x-replaced", "x-default", "x-secret"]
            .iter()
            .fold(reply, |reply, name| reply.header(name, "origin"))
    };
    let stale = Reply::stale_with("stale-if-error=3600", "x");
    origin.script(
        "/",
        [stale, Reply::status(503).body("down"), Reply::fresh("x")].map(from_origin),
    );
    let lenient = get("/").header("cache-control", "max-stale");
    for response in [
        cache.get("/").is_stored(),
        cache.send(lenient.clone()).is_hit(),
        cache.send(lenient).is_hit(),
        cache.get("/").because("stale-if-error"),
        cache.get("/").is_stored(),
        cache.get("/").is_hit(),
    ] {
        response
            .has_header("x-added", "route")
            .has_header("x-both", "origin, route");
        response
            .has_header("x-replaced", "route")
            .has_header("x-default", "origin")
            .lacks_header("x-secret");
    }
}

#[test]
fn a_routes_value_for_a_field_that_envoy_keeps_on_one_line_appears_once() {
    let origin = Origin::start();
    origin.on(
        "/",
        Reply::ok("x")
            .header("content-type", "text/csv")
            .header("etag", "\"v1\""),
    );
    let added = json!([{"header": {"key": "cache-control", "value": "max-age=3600"}}]);
    let route = json!({"cluster": cluster_name(origin.addr())});
    let cache = Setup::new(origin.addr())
        .route(json!({"match": {"prefix": "/"}, "route": route, "response_headers_to_add": added}))
        .start();
    cache.get("/").is_stored();
    for _ in 0..4 {
        cache
            .get("/")
            .is_hit()
            .has_header("cache-control", "max-age=3600");
    }
}

#[test]
fn a_worker_learns_what_a_route_adds_from_its_first_revalidation() {
    let origin = Origin::start();
    origin.script(
        "/",
        [
            Reply::stale("x"),
            Reply::status(304).cache_control("no-cache"),
        ],
    );
    let added = json!([{"header": {"key": "x-added", "value": "route"}}]);
    let route = json!({"cluster": cluster_name(origin.addr())});
    let cache = Setup::new(origin.addr())
        .route(json!({"match": {"prefix": "/"}, "route": route, "response_headers_to_add": added}))
        .start();
    let responses = [(); 5].map(|()| cache.get("/"));
    for response in &responses[3..] {
        response.is_revalidated().has_header("x-added", "route");
    }
}

#[test]
fn a_routes_value_for_one_request_is_not_replayed_to_another() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("x"));
    let echo = json!([{"header": {"key": "x-trace", "value": "%REQ(x-trace)%"}}]);
    let route = json!({"cluster": cluster_name(origin.addr())});
    let cache = Setup::new(origin.addr())
        .route(json!({"match": {"prefix": "/"}, "route": route, "response_headers_to_add": echo}))
        .start();
    cache
        .send(get("/").header("x-trace", "1"))
        .is_stored()
        .has_header("x-trace", "1");
    cache
        .send(get("/").header("x-trace", "2"))
        .is_hit()
        .has_header("x-trace", "2");
}

#[test]
fn envoys_own_errors_are_not_stored() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("x"));
    origin.stop();
    cache.get("/").has_status(503).is_not_stored();
    origin.restart();
    cache.get("/").is_stored();
}

#[test]
fn two_caches_in_one_filter_chain_both_work() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("x"));
    let inner = Setup::tenure_filter(&json!({"name": "inner-of-two"}));
    let cache = Setup::new(origin.addr())
        .settings(json!({"rules": [{"ttl": "0s"}]}))
        .filter_after(inner)
        .start();
    cache.get("/").is_miss().has_body("x");
    let second = cache.get("/");
    assert!(
        second
            .is_miss()
            .has_body("x")
            .headers
            .get("cache-status")
            .unwrap()
            .starts_with("inner-of-two; hit")
    );
    assert_eq!(origin.count("/"), 1);
}
