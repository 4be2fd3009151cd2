//! Revalidation, clients' conditions and request directives (RFC 9111 sections 4.3 and 5.2.1).

use crate::harness::*;

fn asking(path: &str, directives: &str) -> Request {
    get(path).header("cache-control", directives)
}

#[test]
fn revalidation_sends_the_stored_validators_and_the_varied_fields() {
    let (origin, cache) = start(json!({}));
    let modified = date(-5000);
    let stale = Reply::stale("x")
        .header("last-modified", &modified)
        .header("vary", "x-a");
    origin.script("/", [stale, Reply::not_modified()]);
    cache.send(get("/").header("x-a", "1")).is_stored();
    cache
        .send(get("/").header("x-a", "1"))
        .is_revalidated()
        .has_cache_status("fwd", "stale");
    let sent =
        ["if-none-match", "if-modified-since", "x-a"].map(|name| origin.last("/").value(name));
    assert_eq!(sent, ["\"v1\"", &modified, "1"]);
}

#[test]
fn a_304_updates_every_field_but_those_of_the_content() {
    let (origin, cache) = start_trusting(json!({}));
    let stored = Reply::stale("body")
        .header("x-kept", "1")
        .header("x-changed", "a")
        .header("x-changed", "b");
    let update = Reply::not_modified()
        .header("x-changed", "c")
        .header("x-new", "1")
        .header("content-type", "a/b");
    origin.script(
        "/",
        [
            stored.header("content-encoding", "br"),
            update.header("content-encoding", "gzip"),
        ],
    );
    cache.get("/").is_stored();
    for response in [
        cache.get("/").is_revalidated(),
        cache.get("/").is_hit(),
        cache.get("/").is_hit(),
    ] {
        response
            .has_header("x-kept", "1")
            .has_header("x-changed", "c")
            .has_header("x-new", "1");
        response
            .has_header("content-type", "a/b")
            .has_header("content-encoding", "br")
            .has_body("body");
    }
}

#[test]
fn a_new_version_replaces_the_old_on_both_workers() {
    let (origin, cache) = start(json!({}));
    origin.script("/", [Reply::fresh("old"), Reply::fresh("new")]);
    for _ in 0..4 {
        cache.get("/").has_body("old");
    }
    cache
        .send(asking("/", "no-cache"))
        .is_stored()
        .has_cache_status("fwd", "request")
        .has_body("new");
    cache.get("/").is_hit().has_body("new");
    cache.get("/").is_hit().has_body("new");
}

#[test]
fn no_cache_is_validated_on_every_use() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/",
        [
            Reply::fresh("x")
                .cache_control("no-cache")
                .header("etag", "\"1\""),
            Reply::status(304),
        ],
    );
    cache.get("/").is_stored();
    for _ in 0..3 {
        cache.get("/").is_revalidated().has_body("x");
    }
    assert_eq!(origin.count("/"), 4);
}

#[test]
fn a_clients_conditions_are_answered_from_the_cache() {
    let (origin, cache) = start(json!({}));
    let (modified, earlier) = (date(-5000), date(-6000));
    origin.on(
        "/",
        Reply::fresh("x")
            .header("etag", "\"v1\"")
            .header("last-modified", &modified)
            .header("vary", "x-a"),
    );
    cache.get("/").is_stored();
    let (tag, since) = ("if-none-match", "if-modified-since");
    let answers = [
        (get("/").header(tag, "\"v1\""), 304),
        (head("/").header(tag, "W/\"v1\""), 304),
        (
            get("/").header(tag, "\"a\", \"b\"").header(tag, "\"v1\""),
            304,
        ),
        (get("/").header(tag, "*"), 304),
        (get("/").header(tag, "\"v2\""), 200),
        (get("/").header(since, &modified), 304),
        (get("/").header(since, &earlier), 200),
        (get("/").header(since, "yesterday"), 200),
        (get("/").header(tag, "\"v2\"").header(since, &modified), 200),
        (get("/").header(tag, "\"v1\"").header(since, &earlier), 304),
    ];
    for (request, status) in answers {
        let response = cache.send(request);
        response
            .is_hit()
            .has_status(status)
            .has_header("etag", "\"v1\"")
            .has_header("vary", "x-a");
        response
            .has_header("cache-control", "max-age=3600")
            .lacks_header("content-type")
            .age();
    }
}

#[test]
fn a_client_with_the_current_version_gets_304_after_a_revalidation() {
    let (origin, cache) = start(json!({}));
    origin.script("/", [Reply::stale("x"), Reply::not_modified()]);
    cache.get("/").is_stored();
    cache
        .send(get("/").header("if-none-match", "\"v1\""))
        .is_revalidated()
        .has_status(304);
    cache.get("/").is_hit().has_body("x");
}

#[test]
fn a_304_for_the_clients_own_version_does_not_freshen_ours() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::stale("one"));
    cache.get("/").is_stored();
    let current = |request: &Request| match request.value("if-none-match").contains("v2") {
        true => Reply::not_modified().header("etag", "\"v2\""),
        false => Reply::fresh("two").header("etag", "\"v2\""),
    };
    origin.unscript("/");
    origin.handle(current);
    assert_ne!(
        cache
            .send(get("/").header("if-none-match", "\"v2\""))
            .text(),
        "one"
    );
    cache.get("/").has_body("two");
}

#[test]
fn preconditions_for_the_origin_reach_it() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/",
        [
            Reply::fresh("x"),
            Reply::status(412).cache_control("max-age=60"),
        ],
    );
    cache.get("/").is_stored();
    cache
        .send(get("/").header("if-match", "\"v9\""))
        .is_bypass()
        .has_status(412);
    cache
        .send(get("/").header("if-unmodified-since", date(-9)))
        .is_bypass()
        .has_status(412);
    cache.get("/").is_hit().has_status(200);
}

#[test]
fn a_response_to_head_freshens_the_same_content_and_outdates_other_content() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/same",
        [
            Reply::stale("body"),
            Reply::fresh("body")
                .header("etag", "\"v1\"")
                .header("x-new", "1"),
        ],
    );
    cache.get("/same").is_stored();
    cache.send(head("/same")).is_miss().has_status(200);
    cache
        .get("/same")
        .is_hit()
        .has_body("body")
        .has_header("x-new", "1");

    origin.script(
        "/changed",
        ["1", "2"].map(|version| Reply::fresh(version).header("etag", format!("\"{version}\""))),
    );
    cache.get("/changed").is_stored();
    cache
        .send(head("/changed").header("cache-control", "no-cache"))
        .is_miss();
    cache.get("/changed").is_miss().has_body("2");
}

#[test]
fn request_directives_narrow_what_may_be_reused() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("x").header("age", "1000"));
    cache.get("/").is_stored();
    for directives in [
        "max-age=2000",
        "min-fresh=2000",
        "only-if-cached",
        "unknown",
    ] {
        cache.send(asking("/", directives)).is_hit();
    }
    for directives in ["no-cache", "max-age=0", "max-age=900", "min-fresh=2700"] {
        cache
            .send(asking("/", directives))
            .is_miss()
            .has_cache_status("fwd", "request");
    }
}

#[test]
fn clients_can_be_kept_from_forcing_a_fetch() {
    let (origin, cache) = start(json!({"ignore_client_no_cache": true}));
    origin.on("/", Reply::fresh("x"));
    cache.get("/").is_stored();
    for request in [
        asking("/", "no-cache"),
        asking("/", "max-age=0"),
        get("/").header("pragma", "no-cache"),
    ] {
        cache.send(request).is_hit();
    }
}

#[test]
fn max_stale_accepts_a_stale_response_unless_the_origin_forbids_it() {
    let (origin, cache) = start(json!({}));
    origin.on("/lax", Reply::stale("x"));
    origin.on("/strict", Reply::stale_with("must-revalidate", "x"));
    cache.get("/lax").is_stored();
    cache.get("/strict").is_stored();
    cache
        .send(asking("/lax", "max-stale"))
        .is_hit()
        .because("max-stale");
    cache.send(asking("/lax", "max-stale=300")).is_hit();
    cache.send(asking("/lax", "max-stale=99")).is_miss();
    cache.send(asking("/strict", "max-stale")).is_miss();
}

#[test]
fn only_if_cached_never_reaches_the_origin() {
    let (origin, cache) = start(json!({}));
    origin.on("/stale", Reply::stale("x"));
    cache.get("/stale").is_stored();
    for path in ["/stale", "/absent"] {
        cache
            .send(asking(path, "only-if-cached"))
            .has_status(504)
            .because("only-if-cached");
    }
    assert_eq!(origin.all_requests().len(), 1);
}

#[test]
fn the_response_to_a_no_store_request_is_not_stored() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh("x"));
    cache
        .send(asking("/", "no-store"))
        .is_not_stored()
        .because("request-no-store");
    cache.get("/").is_stored();
}
