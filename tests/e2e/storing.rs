//! What is stored, and for how long (RFC 9111 sections 3 and 4.2, RFC 9213).

use crate::harness::*;

fn reply_with(fields: &[(&str, &str)]) -> Reply {
    fields.iter().fold(Reply::ok("x"), |reply, (name, value)| {
        reply.header(name, value)
    })
}

/// The lifetime that the cache gives this reply, or None if the next request is not a hit.
pub fn lifetime(origin: &Origin, cache: &Proxy, path: &str, reply: Reply) -> Option<u64> {
    origin.on(path, reply);
    cache.get(path).is_miss();
    let second = cache.get(path);
    second
        .hit()
        .then(|| second.age() + second.cache_status("ttl").unwrap().parse::<u64>().unwrap())
}

type Fields<'a> = &'a [(&'a str, &'a str)];

#[track_caller]
fn check_lifetimes(settings: Value, table: &[(Fields, Option<u64>)]) {
    let (origin, cache) = start(settings);
    for (index, (fields, expected)) in table.iter().enumerate() {
        assert_eq!(
            lifetime(&origin, &cache, &format!("/{index}"), reply_with(fields)),
            *expected,
            "{fields:?}"
        );
    }
}

#[test]
fn each_refusal_to_store_names_its_reason() {
    let (origin, cache) = start(json!({}));
    let refusals = [
        ("no-store", Reply::fresh("x").cache_control("no-store")),
        ("private", Reply::fresh("x").cache_control("private")),
        ("set-cookie", Reply::fresh("x").header("set-cookie", "id=1")),
        ("no-lifetime", Reply::ok("x")),
        (
            "status",
            Reply::status(500).header("last-modified", date(-9000)),
        ),
        (
            "partial",
            Reply::status(206)
                .body("x")
                .cache_control("max-age=60")
                .header("content-range", "bytes 0-0/9"),
        ),
    ];
    for (reason, reply) in refusals {
        let path = format!("/{reason}");
        origin.on(&path, reply);
        cache.get(&path).is_not_stored().because(reason);
        cache.get(&path).is_not_stored().because(reason);
        assert_eq!(origin.count(&path), 2);
    }
}

#[test]
fn a_url_that_becomes_cacheable_is_stored_at_once() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/",
        [
            Reply::ok("mine").cache_control("private"),
            Reply::fresh("ours"),
        ],
    );
    cache.get("/").is_not_stored();
    cache.get("/").is_stored();
    cache.get("/").is_hit().has_body("ours");
}

#[test]
fn the_lifetime_comes_from_s_maxage_then_max_age_then_expires() {
    let (sent, expires) = (
        "Mon, 01 Jan 2091 00:00:00 GMT",
        "Mon, 01 Jan 2091 01:00:00 GMT",
    );
    check_lifetimes(
        json!({}),
        &[
            (
                &[
                    ("cache-control", "max-age=500"),
                    ("cache-control", "s-maxage=700"),
                ],
                Some(700),
            ),
            (
                &[("cache-control", "max-age=500"), ("expires", "0")],
                Some(500),
            ),
            (
                &[("cache-control", "max-age=\"500\", max-age=900")],
                Some(500),
            ),
            (
                &[("cache-control", "note=\"no-store, max-age=1\", max-age=500")],
                Some(500),
            ),
            (&[("cache-control", "max-age=-500")], None),
            (&[("cache-control", "max-age=500"), ("age", "500")], None),
            (
                &[("cache-control", "max-age=500"), ("age", "0, 900")],
                Some(500),
            ),
            (
                &[("cache-control", "max-age=500"), ("age", "900.0")],
                Some(500),
            ),
            (
                &[
                    ("cache-control", "max-age=500"),
                    ("age", "99999999999999999999999"),
                ],
                None,
            ),
            (&[("date", sent), ("expires", expires)], Some(3600)),
            (
                &[("date", sent), ("expires", "Mon Jan  1 01:00:00 2091")],
                Some(3600),
            ),
            (
                &[
                    ("date", "Sat, 01 Jan 2056 00:00:00 GMT"),
                    ("expires", "Saturday, 01-Jan-56 01:00:00 GMT"),
                ],
                Some(3600),
            ),
            (
                &[("date", sent), ("expires", "MON, 01 JAN 2091 01:00:00 gmt")],
                Some(3600),
            ),
            (
                &[("date", sent), ("expires", "Mon, 01 Jan 2091 01:00:00 UTC")],
                None,
            ),
            (
                &[("date", sent), ("expires", "Mon, 01 Jan 2091 1:00:00 GMT")],
                None,
            ),
            (
                &[("date", sent), ("expires", "Mon 01 Jan 2091 01:00:00 GMT")],
                None,
            ),
            (
                &[("date", sent), ("expires", "Mon, 01-Jan-2091 01:00:00 GMT")],
                None,
            ),
            (
                &[
                    ("date", sent),
                    ("expires", "0"),
                    ("last-modified", "Mon, 01 Jan 2001 00:00:00 GMT"),
                ],
                None,
            ),
        ],
    );
}

#[test]
fn cdn_cache_control_replaces_cache_control_and_expires() {
    let cdn = "cdn-cache-control";
    check_lifetimes(
        json!({}),
        &[
            (&[(cdn, "max-age=500")], Some(500)),
            (
                &[
                    (cdn, "extension, max-age=500"),
                    ("cache-control", "max-age=9000"),
                ],
                Some(500),
            ),
            (
                &[(cdn, "max-age=500"), ("cache-control", "no-store")],
                Some(500),
            ),
            (&[(cdn, "max-age=500"), ("expires", "0")], Some(500)),
            (&[(cdn, "max-age=500"), ("age", "600")], None),
            (&[(cdn, "max-age=0"), ("expires", &date(9000))], None),
            (&[(cdn, "no-store"), ("cache-control", "max-age=500")], None),
            (&[(cdn, "private"), ("cache-control", "max-age=500")], None),
            (&[(cdn, "no-cache"), ("cache-control", "max-age=500")], None),
            // RFC 9213 section 2.1: a field that is empty or does not parse is ignored.
            (
                &[(cdn, "max-age=9000, &&&"), ("cache-control", "max-age=500")],
                Some(500),
            ),
            (&[(cdn, ""), ("cache-control", "max-age=500")], Some(500)),
            (
                &[(cdn, "max-age=\"9000\""), ("cache-control", "no-store")],
                None,
            ),
        ],
    );
}

#[test]
fn both_control_fields_reach_the_client() {
    let (origin, cache) = start(json!({}));
    origin.on(
        "/",
        reply_with(&[
            ("cdn-cache-control", "max-age=500"),
            ("cache-control", "no-store"),
        ]),
    );
    for response in [cache.get("/").is_stored(), cache.get("/").is_hit()] {
        response
            .has_header("cdn-cache-control", "max-age=500")
            .has_header("cache-control", "no-store");
    }
}

#[test]
fn must_understand_overrides_no_store_only_for_known_statuses() {
    let (origin, cache) = start(json!({}));
    let reply =
        |status| Reply::status(status).cache_control("max-age=500, no-store, must-understand");
    assert_eq!(lifetime(&origin, &cache, "/known", reply(200)), Some(500));
    assert_eq!(lifetime(&origin, &cache, "/unknown", reply(599)), None);
}

#[test]
fn qualified_directives_withhold_only_the_fields_they_name() {
    let (origin, cache) = start(json!({}));
    for directive in ["no-cache", "private"] {
        let path = format!("/{directive}");
        let directives = format!("max-age=500, {directive}=\"X-User, Set-Cookie\"");
        origin.on(
            &path,
            reply_with(&[
                ("cache-control", &directives),
                ("x-user", "a"),
                ("set-cookie", "id=a"),
                ("x-kept", "1"),
            ]),
        );
        cache
            .get(&path)
            .is_stored()
            .has_header("x-user", "a")
            .has_header("set-cookie", "id=a");
        cache
            .get(&path)
            .is_hit()
            .has_header("x-kept", "1")
            .lacks_header("x-user")
            .lacks_header("set-cookie");
    }
}

#[test]
fn set_cookie_can_be_stripped_or_stored() {
    for (setting, replayed) in [("strip", &[][..]), ("store", &[b"a=1", b"b=2"])] {
        let (origin, cache) = start(json!({"set_cookie": setting}));
        origin.on(
            "/",
            Reply::fresh("x")
                .header("set-cookie", "a=1")
                .header("set-cookie", "b=2"),
        );
        assert_eq!(
            cache.get("/").is_stored().headers.lines("set-cookie"),
            [b"a=1", b"b=2"]
        );
        assert_eq!(
            cache.get("/").is_hit().headers.lines("set-cookie"),
            replayed
        );
    }
}

#[test]
fn adaptive_ttl_is_a_share_of_the_time_unchanged_between_floor_and_ceiling() {
    let sent = ("date", "Mon, 01 Jan 2091 12:00:00 GMT");
    let unchanged_since = |modified| [sent, ("last-modified", modified)];
    let two_hours = unchanged_since("Mon, 01 Jan 2091 10:00:00 GMT");
    check_lifetimes(
        json!({}),
        &[(&two_hours, Some(720)), (&[sent, ("etag", "\"1\"")], None)],
    );
    check_lifetimes(json!({"adaptive_ttl": {"share": 0}}), &[(&two_hours, None)]);
    check_lifetimes(
        json!({"adaptive_ttl": {"share": 0.25, "min": "5m", "max": "1h"}}),
        &[
            (&two_hours, Some(1800)),
            (&unchanged_since("Mon, 01 Jan 2091 11:59:00 GMT"), Some(300)),
            (
                &unchanged_since("Mon, 01 Jan 2001 00:00:00 GMT"),
                Some(3600),
            ),
        ],
    );
}

#[test]
fn adaptive_ttl_is_never_for_a_request_with_cookies_or_credentials() {
    let (origin, cache) = start(json!({}));
    for name in ["cookie", "authorization"] {
        let path = format!("/{name}");
        origin.handle(move |request| {
            Reply::ok(request.value(name)).header("last-modified", date(-900_000))
        });
        cache
            .send(get(&path).header(name, "id=a"))
            .is_not_stored()
            .because(name);
        cache.get(&path).is_stored().has_body("");
        cache
            .send(get(&path).header(name, "id=b"))
            .is_miss()
            .has_body("id=b");
        cache.get(&path).is_hit().has_body("");
    }
}

#[test]
fn a_post_that_names_its_own_url_answers_later_gets() {
    let (origin, cache) = start(json!({}));
    origin.script(
        "/own",
        [
            Reply::fresh("posted").header("content-location", "/own"),
            Reply::fresh("fetched"),
        ],
    );
    origin.script(
        "/unnamed",
        [Reply::fresh("posted"), Reply::fresh("fetched")],
    );
    for path in ["/own", "/unnamed"] {
        cache
            .send(request("POST", path).body("x"))
            .is_miss()
            .has_body("posted");
    }
    cache.get("/own").is_hit().has_body("posted");
    cache.get("/unnamed").is_miss().has_body("fetched");
    cache.send(request("POST", "/own").body("x")).is_miss();
}
