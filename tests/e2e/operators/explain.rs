//! `tenure explain`.

use super::{Ran, run, tenure};
use crate::harness::*;

fn explain(cache: &Proxy, target: &str, headers: &[&str]) -> Ran {
    let mut command = tenure();
    command
        .arg("explain")
        .arg(format!("http://{}{target}", cache.addr()));
    run(command.args(headers.iter().flat_map(|header| ["-H", header])))
}

#[test]
fn a_stored_response_has_a_lifetime_and_a_key() {
    let (origin, cache) = start(json!({"rules": [{"key": {"query": {"drop": ["utm_*"]}}}]}));
    origin.on(
        "/page",
        Reply::ok(noise(1, 200_000))
            .cache_control("max-age=9000")
            .header("vary", "x-lang"),
    );
    let ran = explain(&cache, "/page?id=1&utm_source=mail", &["Host: shop.test"]);
    ran.exits(0)
        .says("nothing was stored for this URL")
        .says("200 OK, from the cache.");
    ran.says("Stored    Yes")
        .says("Fresh for another 2 hours")
        .says("cache-control: max-age=9000");
    ran.says("shop.test/page?id=1")
        .never_says("utm_source")
        .says("each value of: x-lang");

    explain(&cache, "/page?id=1", &["Host: shop.test"])
        .says("Stored    Yes")
        .never_says("Second");
    assert_eq!(origin.count("/page"), 1);
}

#[test]
fn a_response_that_is_not_stored_has_a_reason_and_a_remedy() {
    let (origin, cache) = start(
        json!({"max_object_size": "4KiB", "rules": [{"match": {"path": "/admin"}, "bypass": true}]}),
    );
    let never = Gate::new();
    let events = Reply::fresh("data: 1\n\ndata: 2\n\n")
        .header("content-type", "text/event-stream")
        .chunked();
    for (path, reply, why) in [
        (
            "/cookie",
            Reply::fresh("x").header("set-cookie", "a=b"),
            "`set_cookie`",
        ),
        ("/bare", Reply::ok("x"), "`default_ttl`"),
        ("/large", Reply::fresh(noise(1, 9000)), "`max_object_size`"),
        (
            "/large-chunked",
            Reply::fresh(noise(1, 9000)).chunked(),
            "`max_object_size`",
        ),
        ("/admin", Reply::fresh("x"), "`bypass`"),
        (
            "/private",
            Reply::ok("x").cache_control("private"),
            "(private) No setting changes that.",
        ),
        ("/events", events.held_at(9, &never), "Event streams"),
    ] {
        origin.on(path, reply);
        explain(&cache, path, &[])
            .exits(0)
            .says("Stored    No")
            .says(why);
    }
    origin.on("/mine", Reply::fresh("x"));
    let ran = explain(&cache, "/mine", &["Authorization: Bearer sesame"]);
    ran.says("Stored    No")
        .says("Authorization")
        .never_says("sesame");
}

#[test]
fn a_response_that_must_be_validated_is_stored_all_the_same() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/page",
        [
            Reply::ok("x")
                .cache_control("no-cache")
                .header("etag", "\"1\""),
            Reply::not_modified(),
        ],
    );
    explain(&cache, "/page", &[])
        .says("once the origin confirmed it")
        .says("the origin is asked before each use");
}

#[test]
fn with_no_cache_in_the_way_it_fails_and_says_so() {
    let (origin, closed) = (Origin::start(), Port::reserve());
    let explain = |addr| run(tenure().arg("explain").arg(format!("http://{addr}/")));
    explain(origin.addr()).exits(1).says("has no Cache-Status");
    explain(closed.addr())
        .exits(1)
        .says("no answer")
        .says("refused");
}

#[test]
fn it_names_the_header_or_the_metadata_that_kept_a_response_out() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("x"));
    origin.on(
        "/dated",
        Reply::ok("x").header("last-modified", date(-9000)),
    );
    origin.on("/varying", Reply::fresh("x").header("vary", "X-Region"));
    let cache = Setup::new(origin.addr())
        .filter_before(filters::jwt(json!({"payload_in_metadata": "claims"})))
        .route(filters::route_setting(origin.addr(), "x-region", "north"))
        .start();
    let token = format!("Authorization: {}", filters::bearer("sesame"));
    for (path, header, cause, remedy) in [
        (
            "/",
            "X-Vault-Token: sesame",
            "header `x-vault-token`",
            "`credentials`",
        ),
        (
            "/",
            &token,
            "metadata `envoy.filters.http.jwt_authn`",
            "`credentials`",
        ),
        (
            "/dated",
            "Cookie: id=sesame",
            "header `cookie`",
            "`key.cookies`",
        ),
        (
            "/varying",
            "Accept: */*",
            "header `x-region`",
            "before Tenure",
        ),
    ] {
        explain(&cache, path, &[header])
            .says("Stored    No")
            .says(cause)
            .says(remedy)
            .never_says("sesame");
    }
}
