//! Rules: which requests they match, the lifetimes they give and the keys they make.

use crate::harness::*;
use crate::storing::lifetime;

/// Sends the requests of each group in turn: the first of a group must miss and the rest must hit.
#[track_caller]
pub fn check_entries(cache: &Proxy, groups: &[&[Request]]) {
    for group in groups {
        for (index, request) in group.iter().chain(&group[..1]).enumerate() {
            assert_eq!(
                cache.send(request.clone()).has_status(200).hit(),
                index > 0,
                "{request:?}"
            );
        }
    }
}

fn site_with(rules: Value) -> (Origin, Proxy) {
    let (origin, cache) = start(json!({"rules": rules}));
    origin.handle(|_| Reply::fresh("x"));
    (origin, cache)
}

#[test]
fn the_first_rule_that_matches_host_path_and_method_applies() {
    let (_origin, cache) = site_with(json!([
        {"match": {"path": "/admin/logo"}},
        {"match": {"path": "/admin/*"}, "bypass": true},
        {"match": {"host": "*.internal.test", "path": "*.json"}, "bypass": true},
        {"match": {"methods": ["HEAD"]}, "bypass": true},
    ]));
    let bypassed = [
        get("/admin/"),
        get("/admin/a?b"),
        get("/%61dmin/a"),
        get("/x/../admin/a"),
        get("/a.json").host("API.internal.test:8080"),
        head("/a"),
    ];
    for request in bypassed {
        cache.send(request.clone()).is_bypass();
        cache.send(request).is_bypass();
    }
    for request in [
        get("/admin/logo"),
        get("/administer"),
        get("/a.json"),
        get("/a?.json").host("api.internal.test"),
    ] {
        check_entries(&cache, &[&[request]]);
    }
}

#[test]
fn a_write_under_a_bypass_rule_still_invalidates() {
    let (origin, cache) = site_with(json!([{"match": {"path": "/admin/*"}, "bypass": true}]));
    origin.on(
        "/admin/edit",
        Reply::status(303).header("location", "/page"),
    );
    cache.get("/page").is_stored();
    cache.send(request("POST", "/admin/edit")).has_status(303);
    cache.get("/page").is_miss();
}

#[test]
fn rules_force_or_supply_a_lifetime() {
    let (origin, cache) = site_with(json!([
        {"match": {"path": "/forced/*"}, "ttl": "10m"},
        {"match": {"path": "/default/*"}, "default_ttl": "20m"},
        {"match": {"path": "/errors/*"}, "error_ttl": "5m"},
    ]));
    let saying = |directives| Reply::ok("x").cache_control(directives);
    let lifetimes = [
        ("/forced/silent", Reply::ok("x"), Some(600)),
        ("/forced/longer", Reply::fresh("x"), Some(600)),
        ("/forced/no-cache", saying("no-cache, max-age=0"), Some(600)),
        ("/forced/no-store", saying("no-store"), None),
        ("/forced/private", saying("private"), None),
        (
            "/forced/cookie",
            Reply::ok("x").header("set-cookie", "id=1"),
            None,
        ),
        ("/forced/error", Reply::status(500), None),
        ("/default/silent", Reply::ok("x"), Some(1200)),
        ("/default/stated", Reply::fresh("x"), Some(3600)),
        ("/default/expired", saying("max-age=0"), None),
        ("/default/error", Reply::status(503), None),
        ("/errors/404", Reply::status(404), Some(300)),
        ("/errors/503", Reply::status(503), Some(300)),
        ("/errors/401", Reply::status(401), None),
        ("/errors/200", Reply::ok("x"), None),
        (
            "/errors/no-store",
            Reply::status(404).cache_control("no-store"),
            None,
        ),
    ];
    for (path, reply, expected) in lifetimes {
        assert_eq!(lifetime(&origin, &cache, path, reply), expected, "{path}");
    }
}

#[test]
fn query_parameters_can_be_kept_dropped_or_sorted() {
    let (origin, cache) = site_with(json!([
        {"match": {"path": "/keep"}, "key": {"query": {"keep": ["id"]}}},
        {"match": {"path": "/drop"}, "key": {"query": {"drop": ["utm_*"]}}},
        {"match": {"path": "/sort"}, "key": {"query": {"sort": true}}},
    ]));
    let groups: [&[&str]; 11] = [
        &["/keep?x=9&id=1", "/keep?id=1", "/keep?id=1&y"],
        &["/keep?id=2"],
        &["/keep?id=1&id=2"],
        &["/keep", "/keep?x=1"],
        // The origin reads this name as `id`, so it may not pass for a request without one.
        &["/keep?%69d=3"],
        &[
            "/drop?a=1&utm_source=x",
            "/drop?a=1",
            "/drop?utm_a&a=1&utm_b=2",
        ],
        &["/drop?a=2"],
        &["/sort?b=2&a=1", "/sort?a=1&b=2"],
        &["/sort?a=2&b=1"],
        &["/sort?a=1&b=0&a=2", "/sort?b=0&a=1&a=2"],
        &["/sort?a=2&a=1&b=0"],
    ];
    for group in groups {
        check_entries(
            &cache,
            &[&group.iter().map(|target| get(target)).collect::<Vec<_>>()],
        );
    }
    let forwarded: Vec<_> = origin
        .all_requests()
        .into_iter()
        .map(|request| request.target)
        .collect();
    assert_eq!(forwarded, groups.map(|group| group[0]));
}

#[test]
fn a_write_invalidates_the_entry_that_its_url_is_keyed_to() {
    let (_origin, cache) =
        site_with(json!([{"key": {"query": {"drop": ["utm_*"], "sort": true}}}]));
    cache.get("/?a=1&b=2&utm_source=x").is_stored();
    cache.send(request("DELETE", "/?utm_source=y&b=2&a=1"));
    cache.get("/?a=1&b=2").is_miss();
}

#[test]
fn headers_and_cookies_can_be_added_to_the_key() {
    let (_origin, cache) =
        site_with(json!([{"key": {"headers": ["X-Tenant", "x-plan"], "cookies": ["theme"]}}]));
    let with = |name, value| get("/").header(name, value);
    check_entries(
        &cache,
        &[
            &[
                get("/"),
                with("x-other", "1"),
                with("cookie", "session=1; mytheme=dark"),
            ],
            &[with("x-tenant", "a")],
            &[with("x-tenant", "")],
            &[with("x-plan", "a")],
            &[with("x-tenant", "a").header("x-tenant", "b")],
            &[with("x-tenant", "a").header("x-plan", "b")],
            &[with("x-tenant", "ab")],
            &[
                with("cookie", "theme=dark"),
                with("cookie", "session=2; theme=dark"),
                with("cookie", "a=1").header("cookie", "theme=dark"),
            ],
            &[with("cookie", "theme=light")],
            &[with("cookie", "theme=dark; theme=light")],
        ],
    );
}

#[test]
fn two_rules_pass_logged_in_visitors_and_ignore_other_cookies() {
    let (origin, cache) = site_with(json!([
        {"match": {"cookies": ["shop_login_*", "role=admin*"]}, "bypass": true},
        {"key": {"cookies": []}},
    ]));
    origin.handle(|_| Reply::ok("x").header("last-modified", date(-86_400)));
    let with = |cookies| get("/").header("cookie", cookies);
    check_entries(
        &cache,
        &[&[
            with("_ga=1"),
            with("_ga=2; role=guest"),
            with("_ga=3"),
            get("/"),
        ]],
    );
    for cookies in [
        "_ga=1; shop_login_9f=a",
        "SHOP.login_=a",
        "role=administrator",
    ] {
        (0..2).for_each(|_| _ = cache.send(with(cookies)).is_bypass().because("rule"));
    }
}

#[test]
fn what_a_rule_allows_for_a_header_stays_with_the_requests_that_have_it() {
    let (origin, cache) = site_with(json!([
        {"match": {"headers": ["X-Crawler-*", "user-agent=*Bot*"], "query": ["page"]}, "ttl": "1h"},
        {"match": {"query": ["preview=t*"]}, "bypass": true},
    ]));
    origin.handle(|_| Reply::ok("x").cache_control("no-cache"));
    let crawler = |target| get(target).header("x-crawler-name", "a");
    check_entries(
        &cache,
        &[&[
            crawler("/?page=2"),
            get("/?page=2").header("user-agent", "A Bot/1"),
        ]],
    );
    for request in [get("/?page=2"), get("/?page=2"), crawler("/"), crawler("/")] {
        cache.send(request).is_not_stored();
    }
    cache.get("/?a&%70review=true").is_bypass();
    cache.send(request("DELETE", "/?page=2"));
    cache.send(crawler("/?page=2")).is_miss();
}

#[test]
fn a_star_in_a_keyed_name_matches_any_text() {
    let (_origin, cache) =
        site_with(json!([{"key": {"headers": ["x-ab-*"], "cookies": ["pref_*"]}}]));
    let with = |name, value| get("/").header(name, value);
    check_entries(
        &cache,
        &[
            &[get("/"), with("x-abc", "1"), with("cookie", "pref=1")],
            &[
                with("x-ab-1", "a").header("x-ab-2", "b"),
                with("x-ab-2", "b").header("x-ab-1", "a"),
            ],
            &[with("x-ab-1", "b").header("x-ab-2", "a")],
            &[
                with("cookie", "pref_a=1"),
                with("cookie", "_ga=1; pref_a=1"),
            ],
            &[with("cookie", "pref_b=1")],
        ],
    );
}
