//! A hit starts as a stand-in, which no client and no earlier filter may notice.

use crate::harness::*;

/// Enough for each worker to have hits that it inspects, and hits that it does not.
const ROUNDS: usize = 8;

fn large(body: &[u8]) -> Reply {
    Reply::fresh(body).header("content-type", "image/png")
}

/// A Lua filter that runs this on each response, which it has as `r`.
fn lua(code: &str) -> Value {
    json!({"name": "lua", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
        "default_source_code": {"inline_string": format!("function envoy_on_response(r) {code} end")},
    }})
}

/// Logs the length of each body, and changes nothing.
fn measuring() -> Value {
    lua(
        r#"local n = 0; for chunk in r:bodyChunks() do n = n + chunk:length() end; r:logWarn("saw " .. n .. " bytes")"#,
    )
}

#[test]
fn large_hits_are_whole_for_every_kind_of_request() {
    let (origin, cache) = start(json!({}));
    let (body, http2) = (noise(1, 300_000), cache.http2());
    origin.on("/", large(&body));
    cache.get("/").is_stored();
    for _ in 0..ROUNDS {
        for whole in [
            cache.get("/"),
            http2.send(get("/")),
            cache.send(get("/").header("cache-control", "max-stale")),
        ] {
            whole
                .is_hit()
                .has_body(&body)
                .has_header("content-length", "300000")
                .has_header("content-type", "image/png");
        }
        cache
            .send(head("/"))
            .is_hit()
            .has_header("content-length", "300000");
        cache
            .send(get("/").header("range", "bytes=5-99999"))
            .has_status(206)
            .has_body(&body[5..100_000]);
    }
}

#[test]
fn only_later_filters_see_a_stand_in_and_only_from_the_size_that_is_set() {
    let origin = Origin::start();
    let body = noise(1, 40_000);
    origin.on("/", large(&body));
    let setup = Setup::new(origin.addr()).own_envoy();
    let cache = setup.clone().start();
    let cases = [
        (setup.clone().filter_after(measuring()), 40_000, true),
        (setup.clone().filter_after(measuring()), 40_001, false),
        (setup.filter_before(measuring()), 1, false),
    ];
    for (setup, size, sees_it) in cases {
        cache
            .reconfigure(setup.settings(json!({"late_body_size": size})))
            .unwrap();
        let earlier = cache.log().len();
        (0..ROUNDS).for_each(|_| _ = cache.get("/").has_body(&body));
        eventually("each body is logged", || {
            cache.log()[earlier..].matches(" bytes").count() == ROUNDS
        });
        assert_eq!(
            cache.log()[earlier..].contains("saw 1 bytes"),
            sees_it,
            "{size}"
        );
    }
}

#[test]
fn a_later_filter_that_rewrites_or_marks_a_stand_in_changes_nothing() {
    let origin = Origin::start();
    let body = noise(1, 20_000);
    origin.on("/", large(&body));
    let meddling = lua(r#"if r:headers():get("content-length") == "1" then
            r:body():setBytes("something else")
            r:headers():add("content-encoding", "gzip")
            r:headers():replace("content-type", "text/html")
        end"#);
    let cache = Setup::new(origin.addr())
        .settings(json!({"late_body_size": 1000}))
        .filter_after(meddling)
        .start();
    cache.get("/").is_stored();
    for _ in 0..ROUNDS {
        cache
            .get("/")
            .is_hit()
            .has_body(&body)
            .lacks_header("content-encoding")
            .has_header("content-type", "image/png");
    }
}

#[test]
fn a_routes_fields_appear_once_on_a_large_hit() {
    let origin = Origin::start();
    let body = noise(1, 100_000);
    origin.on("/", large(&body));
    let added = json!([{"header": {"key": "x-trace", "value": "%REQ(x-trace)%"}}]);
    let route = json!({"cluster": cluster_name(origin.addr())});
    let cache = Setup::new(origin.addr())
        .route(json!({"match": {"prefix": "/"}, "route": route, "response_headers_to_add": added}))
        .start();
    (0..ROUNDS).for_each(|_| _ = cache.get("/").has_body(&body).lacks_header("x-trace"));
    for trace in ["1", "2", "3", "4"] {
        cache
            .send(get("/").header("x-trace", trace))
            .is_hit()
            .has_body(&body)
            .has_header("x-trace", trace);
    }
}
