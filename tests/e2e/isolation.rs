//! One user's response never reaches another.

use crate::harness::*;
use crate::rules::check_entries;

/// An origin that answers with the request's value of `field`, and these other fields.
fn echoing(field: &'static str, fields: &'static [(&str, &str)]) -> (Origin, Proxy) {
    let (origin, cache) = start(json!({}));
    origin.handle(move |request| {
        fields
            .iter()
            .fold(Reply::ok(request.value(field)), |reply, (name, value)| {
                reply.header(name, value)
            })
    });
    (origin, cache)
}

#[test]
fn personal_responses_stay_personal() {
    const FRESH: (&str, &str) = ("cache-control", "max-age=3600");
    let personal: [(_, &[_]); 7] = [
        ("cookie", &[("cache-control", "private, max-age=3600")]),
        ("cookie", &[FRESH, ("vary", "Cookie")]),
        ("cookie", &[FRESH, ("set-cookie", "seen=1")]),
        (
            "cookie",
            &[("last-modified", "Mon, 01 Jan 2001 00:00:00 GMT")],
        ),
        ("authorization", &[FRESH]),
        (
            "authorization",
            &[
                ("cache-control", "public, max-age=3600"),
                ("vary", "authorization"),
            ],
        ),
        (
            "authorization",
            &[("cache-control", "max-age=0, stale-while-revalidate=3600")],
        ),
    ];
    for (field, fields) in personal {
        let (_origin, cache) = echoing(field, fields);
        for user in ["id=a", "id=b", "id=a", "id=a, b", "id=a,b"] {
            cache.send(get("/").header(field, user)).has_body(user);
        }
        cache.get("/").has_body("");
    }
}

#[test]
fn waiters_never_get_the_leaders_personal_response() {
    for (field, directives, cookie) in [
        ("cookie", "private", false),
        ("cookie", "public", true),
        ("authorization", "immutable", false),
    ] {
        let (origin, cache) = start(json!({}));
        let gate = Gate::new();
        let held = gate.clone();
        origin.handle(move |request| {
            let reply = Reply::fresh(request.value(field))
                .cache_control(directives)
                .held(&held);
            if cookie {
                reply.header("set-cookie", request.value(field))
            } else {
                reply
            }
        });
        let users: Vec<_> = (0..20).map(|user| format!("id={user}")).collect();
        let requests = cache.start_all(users.iter().map(|user| get("/").header(field, user)));
        gate.open();
        for (user, mut request) in users.iter().zip(requests) {
            request.finish().has_body(user);
        }
    }
}

#[test]
fn a_cookie_set_on_a_revalidation_goes_to_that_client_alone() {
    for setting in ["bypass", "strip"] {
        let (origin, cache) = start_trusting(json!({"set_cookie": setting}));
        origin.script(
            "/",
            [
                Reply::stale("x"),
                Reply::not_modified().header("set-cookie", "id=a"),
                Reply::fresh("x"),
            ],
        );
        cache.get("/").is_stored();
        cache
            .get("/")
            .has_body("x")
            .has_header("set-cookie", "id=a");
        cache.get("/").has_body("x").lacks_header("set-cookie");
        cache.get("/").has_body("x").lacks_header("set-cookie");
    }
}

#[test]
fn a_users_revalidation_or_refresh_leaves_nothing_of_theirs() {
    let (origin, cache) = start(json!({}));
    for (path, directives) in [
        ("/validated", "max-age=100"),
        ("/refreshed", "public, stale-while-revalidate=3600"),
    ] {
        origin.on(path, Reply::stale_with(directives, "anyone"));
        cache.get(path).is_stored();
        origin.unscript(path);
        origin.handle(|request| match request.headers.get("authorization") {
            Some(user) => Reply::not_modified().header("x-user", user),
            None => Reply::fresh("refetched"),
        });
        cache.send(get(path).header("authorization", "Bearer a"));
        eventually("an anonymous response is stored", || {
            cache.get(path).lacks_header("x-user").text() == "refetched"
        });
    }
}

#[test]
fn hosts_ports_and_schemes_are_kept_apart() {
    let (_origin, cache) = echoing("host", &[("cache-control", "max-age=3600")]);
    let on = |host| get("/a").host(host);
    check_entries(
        &cache,
        &[
            &[on("a.test"), on("A.Test"), on("a.test:80")],
            &[on("b.test")],
            &[on("a.test:8080")],
            &[on("a.test:443")],
            &[on("a.test").header("x-forwarded-proto", "https")],
            &[get("/t/a").host("a.tes")],
            &[get("http://c.test/a").host("a.test"), on("c.test")],
        ],
    );
}

#[test]
fn a_forwarding_header_cannot_plant_a_response_for_others() {
    let planted = [
        ("x-forwarded-host", "planted.test"),
        ("forwarded", "host=planted.test"),
        ("x-forwarded-port", "1"),
        ("x-forwarded-prefix", "/planted"),
        ("x-forwarded-scheme", "planted"),
        ("x-original-url", "/planted"),
        ("x-rewrite-url", "/planted"),
        ("x-http-method-override", "DELETE"),
    ];
    for (field, value) in planted {
        let (_origin, cache) = echoing(field, &[("cache-control", "max-age=3600")]);
        cache.send(get("/").header(field, value)).has_body(value);
        assert_eq!(cache.get("/").text(), "", "{field}");
    }
}

#[test]
fn targets_that_an_origin_could_tell_apart_are_kept_apart() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| Reply::fresh(&request.target));
    let targets = [
        "/a/b",
        "/a%2Fb",
        "/a%2fb",
        "/a%252Fb",
        "/a//b",
        "/a/b/",
        "/A/b",
        "/a/./b",
        "/c/../a/b",
        "/c/%2e%2e/a/b",
        "/a/b;x=1",
        "/a/b%00",
        "/a/b%3Fx=1",
        "/a/b?",
        "/a/b?x=1",
        "/a/b?x=1&",
        "/a/b?x=1&x=2",
        "/a/b?x=2&x=1",
        "/a/b?x=1,2",
        "/a/b?x=1%26x=2",
        "/a/b?x=1;x=2",
        "/a/b?x=+",
        "/a/b?x=%20",
    ];
    for target in targets.repeat(2) {
        cache.get(target).has_body(target);
    }
}

#[test]
fn a_get_with_a_body_neither_reads_nor_fills_the_cache() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| Reply::fresh(&request.body));
    let mut chunked = get("/").header("transfer-encoding", "chunked");
    chunked.body = b"4\r\nmine\r\n0\r\n\r\n".into();
    let mut unannounced = get("/");
    unannounced.body = b"mine".into();
    for _ in ["cold", "stored"] {
        cache
            .send(get("/").body("mine"))
            .is_bypass()
            .because("request-body")
            .has_body("mine");
        cache.send(chunked.clone()).is_bypass().has_body("mine");
        cache
            .http2()
            .send(unannounced.clone())
            .is_bypass()
            .has_body("mine");
        cache.get("/").has_body("");
    }
    cache.send(get("/").body("")).is_hit();
}

#[test]
fn a_filter_that_refuses_a_client_before_tenure_refuses_hits_too() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("members only"));
    let member = json!({"header": {"name": "x-member", "present_match": true}});
    let rbac = json!({"name": "rbac", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC",
        "rules": {"policies": {"members": {"permissions": [{"any": true}], "principals": [member]}}},
    }});
    let cache = Setup::new(origin.addr()).filter_before(rbac).start();
    cache.get("/").has_status(403);
    cache.send(get("/").header("x-member", "1")).is_stored();
    cache.get("/").has_status(403);
    cache
        .send(get("/").header("x-member", "1"))
        .is_hit()
        .has_body("members only");
}
