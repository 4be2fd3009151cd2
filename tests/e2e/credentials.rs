//! Requests that name a user, behind Envoy's own authentication filters and without any.

use crate::harness::filters::*;
use crate::harness::*;
use crate::leases::{leased, mesh_with};

const OLD: &str = "Mon, 01 Jan 2001 00:00:00 GMT";
const SUBJECT: &str = "%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:claims:sub)%";

/// Greets whoever `field` names. The path has the response's directives, and every version has one date.
fn greeting(field: &'static str) -> Origin {
    let origin = Origin::start();
    origin.handle(move |request| {
        let reply = match request.headers.has("if-modified-since") {
            true => Reply::status(304),
            false => Reply::ok(format!("hello {}", request.value(field))),
        };
        reply
            .cache_control(&request.path()[1..])
            .header("last-modified", OLD)
    });
    origin
}

/// Each of `users` in turn, twice over, must get their own greeting. "" is an anonymous client.
#[track_caller]
fn each_gets_their_own(cache: &Proxy, sign: impl Fn(Request, &str) -> Request, users: [&str; 3]) {
    for path in [
        "/max-age=600",
        "/",
        "/no-cache",
        "/max-age=0,must-revalidate",
    ] {
        for user in users.repeat(2).into_iter().flat_map(|user| [user; 2]) {
            let request = if user.is_empty() {
                get(path)
            } else {
                sign(get(path), user)
            };
            cache.send(request).has_body(format!("hello {user}"));
        }
    }
}

fn with_token(request: Request, user: &str) -> Request {
    request.header("authorization", bearer(user))
}

/// As Istio sets it up: the token is removed, and only metadata is left for the route to name the user from.
fn behind_jwt(origin: &Origin, settings: Value) -> Setup {
    Setup::new(origin.addr())
        .settings(settings)
        .filter_before(jwt(json!({"payload_in_metadata": "claims"})))
        .route(route_setting(origin.addr(), "x-who", SUBJECT))
}

#[test]
fn metadata_alone_names_a_user_whoever_comes_first() {
    let origin = greeting("x-who");
    for users in [["", "a", "b"], ["a", "", "b"]] {
        for settings in [
            json!({}),
            json!({"rules": [{"ttl": "1h"}], "stale_while_revalidate": "1h"}),
        ] {
            let cache = behind_jwt(&origin, settings).start();
            each_gets_their_own(&cache, with_token, users);
            cache.get("/max-age=600").is_hit();
            cache
                .send(with_token(get("/max-age=600"), "a"))
                .is_not_stored()
                .because("credentials");
        }
    }
}

#[test]
fn a_header_that_an_authentication_filter_sets_names_a_user() {
    let origin = greeting("x-auth-subject");
    let claim =
        json!({"claim_to_headers": [{"header_name": "x-auth-subject", "claim_name": "sub"}]});
    let cache = Setup::new(origin.addr()).filter_before(jwt(claim)).start();
    each_gets_their_own(&cache, with_token, ["", "b", "a"]);

    let (origin, service) = (greeting("remote-user"), Origin::start());
    service.handle(|request| Reply::ok("").header("remote-user", request.value("cookie")));
    let uri =
        json!({"uri": "http://authz", "cluster": cluster_name(service.addr()), "timeout": "30s"});
    let exactly = |name| json!({"patterns": [{"exact": name}]});
    let ext_authz = json!({
        "allowed_headers": exactly("cookie"),
        "http_service": {"server_uri": uri, "authorization_response": {"allowed_upstream_headers": exactly("remote-user")}},
    });
    let cache = Setup::new(origin.addr())
        .cluster(service.addr())
        .filter_before(http_filter("ext_authz.v3.ExtAuthz", ext_authz))
        .start();
    each_gets_their_own(
        &cache,
        |request, user| request.header("cookie", user),
        ["b", "a", "c"],
    );
}

#[test]
fn an_api_keys_client_is_a_user_by_a_known_or_a_listed_header() {
    for (header, settings) in [
        ("x-client-id", json!({})),
        ("x-caller", json!({"credential_headers": ["X-Call*"]})),
    ] {
        let origin = greeting(header);
        let api_key_auth = json!({
            "credentials": (["a", "b", "c"].map(|client| json!({"key": format!("pass-{client}"), "client": client}))),
            "key_sources": [{"header": "x-pass"}],
            "forwarding": {"header": header, "hide_credentials": true},
        });
        let cache = Setup::new(origin.addr())
            .settings(settings)
            .filter_before(http_filter("api_key_auth.v3.ApiKeyAuth", api_key_auth))
            .start();
        each_gets_their_own(
            &cache,
            |request, user| request.header("x-pass", format!("pass-{user}")),
            ["c", "a", "b"],
        );
    }
}

#[test]
fn what_a_filter_after_tenure_authenticates_is_not_stored() {
    let origin = greeting("x-who");
    let provider = json!({"payload_in_metadata": "claims", "from_headers": [{"name": "x-pass", "value_prefix": "Bearer "}]});
    let cache = Setup::new(origin.addr())
        .filter_after(jwt(provider))
        .route(route_setting(origin.addr(), "x-who", SUBJECT))
        .start();
    for user in ["a", "b", "a"] {
        let response = cache.send(get("/max-age=600").header("x-pass", bearer(user)));
        response
            .has_body(format!("hello {user}"))
            .because("credentials");
    }
}

#[test]
fn neither_a_lease_nor_a_rule_shares_with_a_user_what_the_origin_wants_to_be_asked_for() {
    let mesh = mesh_with(
        greeting("x-who"),
        json!({}),
        json!({"rules": [{"ttl": "1h"}]}),
    );
    let [cache] = &mesh.caches;
    for (path, name) in [
        ("/no-cache", "cookie"),
        ("/", "private-token"),
        ("/max-age=0,must-revalidate", "authorization"),
    ] {
        let as_user = |user| get(path).header(name, "1").header("x-who", user);
        cache.send(as_user("a")).is_not_stored();
        assert_eq!(leased(cache, path), "hello ");
        for user in ["b", "a"] {
            cache
                .send(as_user(user))
                .is_not_stored()
                .has_body(format!("hello {user}"));
        }
        cache.get(path).is_hit().has_body("hello ");
    }
    // What the origin itself lets users share is still a hit for them, until a write.
    let public = get("/public,max-age=600").header("authorization", "1");
    eventually("it is shared", || cache.send(public.clone()).hit());
    mesh.front.send(request("POST", "/"));
    cache.send(public).is_revalidated();
}

#[test]
fn a_public_response_that_is_validated_each_time_is_never_leased_on_a_users_word() {
    let mesh = mesh_with(Origin::start(), json!({}), json!({}));
    let [cache] = &mesh.caches;
    mesh.application.handle(|request| {
        match (
            request.headers.has("authorization"),
            request.headers.has("if-none-match"),
        ) {
            (false, _) => Reply::status(401),
            (true, true) => Reply::status(304),
            (true, false) => Reply::ok("members")
                .cache_control("public, no-cache")
                .header("etag", "\"1\""),
        }
    });
    let member = get("/").header("authorization", "a");
    cache.send(member.clone()).is_stored();
    for _ in 0..3 {
        cache
            .send(member.clone())
            .is_revalidated()
            .has_body("members");
        cache
            .send(get("/").header("cache-control", "max-stale"))
            .has_status(401);
    }
}

#[test]
fn partition_gives_each_user_a_copy_and_ignore_gives_all_the_same() {
    let origin = greeting("x-who");
    let cache = behind_jwt(
        &origin,
        json!({"rules": [{"credentials": "partition", "ttl": "1h"}]}),
    )
    .start();
    each_gets_their_own(&cache, with_token, ["b", "", "a"]);
    // Three users and four paths. Envoy writes a token's claims in another order each time.
    assert_eq!(origin.all_requests().len(), 3 * 4);
    let with_cookie = with_token(get("/"), "a").header("cookie", "id=1");
    cache.send(with_cookie).is_stored();
    cache.send(with_token(request("PUT", "/"), "b"));
    cache.send(with_token(get("/"), "a")).is_miss();

    let cache = behind_jwt(&origin, json!({"rules": [{"credentials": "ignore"}]})).start();
    cache.send(with_token(get("/max-age=600"), "a")).is_stored();
    cache
        .send(with_token(get("/max-age=600"), "b").header("cookie", "id=1"))
        .is_hit()
        .has_body("hello a");
}

#[test]
fn a_withdrawn_token_stops_working_when_its_partition_ends() {
    for (key, field, value) in [
        (json!({}), "x-auth-token", "a"),
        (json!({"headers": ["x-auth-*"]}), "x-auth-token", "a"),
        (json!({"cookies": ["id"]}), "cookie", "id=a"),
    ] {
        let rule = json!({"credentials": "partition", "partition_ttl": "1s", "key": key, "stale_if_error": "1h", "stale_while_revalidate": "1h"});
        let mesh = mesh_with(Origin::start(), json!({}), json!({"rules": [rule]}));
        let [cache] = &mesh.caches;
        let mine = get("/")
            .header(field, value)
            .header("cache-control", "max-stale");
        mesh.application
            .on("/", Reply::ok("mine").cache_control("max-age=3600"));
        eventually("it is leased", || cache.send(mine.clone()).hit());
        mesh.application.on("/", Reply::status(401));
        eventually("the origin is asked again", || {
            cache.send(mine.clone()).status == 401
        });
        (0..2).for_each(|_| _ = cache.send(mine.clone()).has_status(401));
    }
}

#[test]
fn what_earlier_settings_shared_is_validated_by_its_entity_tag_under_stricter_ones() {
    let origin = greeting("x-caller");
    for (lax, mut strict, field) in [
        (
            json!({}),
            json!({"credential_headers": ["x-caller"]}),
            "x-other",
        ),
        (
            json!({"rules": [{"credentials": "ignore"}]}),
            json!({}),
            "authorization",
        ),
        (
            json!({"rules": [{"key": {"cookies": []}}]}),
            json!({"rules": [{"key": {"cookies": ["id"]}}]}),
            "cookie",
        ),
        (
            json!({"rules": [{"key": {"cookies": []}}]}),
            json!({"rules": [{"match": {"cookies": ["id"]}, "bypass": true}, {"key": {"cookies": []}}]}),
            "cookie",
        ),
        (
            json!({}),
            json!({"rules": [{"match": {"headers": ["x-caller"]}, "bypass": true}]}),
            "x-other",
        ),
    ] {
        let cache = Setup::new(origin.addr()).settings(lax).start();
        let as_user = |path| get(path).header("x-caller", "a").header(field, "id=a");
        origin.script(
            "/tagged",
            [
                Reply::fresh("same").header("etag", "\"1\""),
                Reply::not_modified(),
            ],
        );
        cache.send(as_user("/max-age=600")).is_stored();
        cache.send(as_user("/tagged")).is_stored();
        strict["shortcuts"] = "assume".into();
        cache.reload(strict).unwrap();
        cache
            .get("/max-age=600")
            .because("unverified")
            .has_body("hello ");
        cache.get("/tagged").is_revalidated().has_body("same");
        cache.get("/tagged").is_hit();
    }
}

#[test]
fn no_credential_is_shown_or_sent_on_behalf_of_another() {
    let origin = Origin::start();
    let key = json!({"headers": ["x-api-*"], "cookies": ["sid", "theme"]});
    let rules = json!([{"match": {"path": "/keyed"}, "key": key, "credentials": "partition"}]);
    let cache = Setup::new(origin.addr())
        .settings(json!({"rules": rules}))
        .route(route_setting(
            origin.addr(),
            "x-upstream-token",
            "%REQ(x-plan)%",
        ))
        .start();
    origin.on("/keyed", Reply::fresh("x"));
    let keyed = get("/keyed")
        .header("tenure-debug", "1")
        .header("x-api-key", "31337")
        .header("authorization", "31337")
        .header("cookie", "sid=31337; theme=dark");
    let shown = "http://site.test/keyed + x-api-key=(hidden) + cookie sid=(hidden) + cookie theme=dark + credentials=(hidden)";
    cache
        .send(keyed.clone())
        .is_stored()
        .has_cache_status("key", shown);
    cache.send(keyed).is_hit();

    origin.on("/", Reply::stale_with("stale-while-revalidate=3600", "x"));
    cache.send(get("/").header("x-plan", "first")).is_stored();
    cache.send(get("/").header("x-plan", "second"));
    origin.wait_for("/", 2);
    assert_eq!(origin.last("/").value("x-upstream-token"), "second");
}

#[test]
fn a_navigation_by_a_real_browser_is_cached() {
    let (origin, cache) = start(json!({}));
    let dated = |body, kind| {
        Reply::ok(body)
            .header("content-type", kind)
            .header("last-modified", OLD)
    };
    origin.on("/", dated("<script src=app.js></script>", "text/html"));
    origin.on(
        "/app.js",
        dated("document.title = 'it ' + 'ran'", "text/javascript"),
    );
    for _ in ["stored", "hit"] {
        assert!(in_browser(&format!("http://{}/", cache.addr())).contains("<title>it ran</title>"));
    }
    assert!(origin.last("/").headers.has("sec-fetch-user"));
    assert_eq!([origin.count("/"), origin.count("/app.js")], [1, 1]);
}
