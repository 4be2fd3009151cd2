//! What Tenure changes in a request must neither change its route nor outlive its own fetch.

use crate::harness::filters::{self, add, bearer, http_filter};
use crate::harness::*;

const OLD: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

/// A page that is validated on every use, and an origin that heeds conditions.
fn validating(body: &'static str) -> impl Fn(&Request) -> Reply {
    move |request| {
        let is_conditional =
            request.headers.has("if-modified-since") || request.value("if-none-match") == "\"1\"";
        Reply::status(if is_conditional { 304 } else { 200 })
            .body(body)
            .cache_control("public, no-cache")
            .header("content-type", "text/plain")
            .header("etag", "\"1\"")
            .header("last-modified", OLD)
    }
}

/// `earlier` sets `header` and leaves the route as it is. The route for that header is denied to all.
fn with_denied_route(earlier: Value, header: &str) -> (Origin, Origin, Setup) {
    let (public, staff) = (Origin::start(), Origin::start());
    public.handle(validating("public"));
    staff.handle(validating("staff"));
    let nobody = json!({"rbac": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBACPerRoute",
        "rbac": {"rules": {"action": "ALLOW"}},
    }});
    let setup = Setup::new(public.addr())
        .cluster(staff.addr())
        .filter_before(earlier)
        .filter_before(http_filter("rbac.v3.RBAC", json!({})))
        .route(json!({
            "match": {"prefix": "/", "headers": [{"name": header, "present_match": true}]},
            "route": {"cluster": cluster_name(staff.addr())},
            "typed_per_filter_config": nobody,
        }));
    (public, staff, setup)
}

#[test]
fn no_edit_sends_an_authenticated_request_down_a_denied_route() {
    let jwt =
        filters::jwt(json!({"claim_to_headers": [{"header_name": "x-user", "claim_name": "sub"}]}));
    let (_public, staff, setup) = with_denied_route(jwt, "x-user");
    let cache = setup.start();
    let as_user = |request: Request| request.header("authorization", bearer("a"));
    for _ in 0..3 {
        for request in [
            get("/").header("if-none-match", "\"other\""),
            get("/"),
            get("/").header("cache-lease", "forged"),
            request("POST", "/form")
                .header("tenure-hop", "forged")
                .body("x"),
        ] {
            cache
                .send(as_user(request))
                .has_status(200)
                .has_body("public");
        }
    }
    assert_eq!(staff.all_requests().len(), 0);
}

#[test]
fn a_response_that_an_edit_drew_from_another_route_is_withheld_and_no_edit_follows() {
    let mutation = json!({"mutations": {"request_mutations": [{"append": add("x-team", "a", "ADD_IF_ABSENT")}]}});
    let mutation = http_filter("header_mutation.v3.HeaderMutation", mutation);
    let (_public, staff, setup) = with_denied_route(mutation, "x-team");
    let conditional = || get("/").header("if-none-match", "\"other\"");

    // A validation finds out without harm.
    let cache = setup.clone().start();
    (0..4).for_each(|_| _ = cache.get("/").has_body("public"));
    cache.send(conditional()).has_body("public");
    assert_eq!(staff.all_requests().len(), 0);

    let cache = setup.start();
    cache
        .send(conditional())
        .has_status(503)
        .because("rerouted")
        .has_body("");
    (0..4).for_each(|_| _ = cache.send(conditional()).has_body("public"));
    assert_eq!(staff.all_requests().len(), 1);
}

#[test]
fn a_forged_steering_field_cannot_take_a_request_round_its_routes_rbac() {
    let (origin, sidecar) = (Origin::start(), Sidecar::start(json!({})));
    let steered = json!({"prefix": "/", "headers": [{"name": "tenure-to", "present_match": true}]});
    let cache = Setup::new(origin.addr())
        .cluster(sidecar.addr())
        .settings(json!({"sidecar": sidecar.setting(), "tier": {"cluster": "east"}}))
        .route(json!({"match": steered, "route": {"cluster": cluster_name(sidecar.addr())}}))
        .start();
    for method in ["GET", "DELETE"] {
        let forged = request(method, "/admin").header("tenure-to", "east");
        cache.send(forged).has_status(400).because("own-field");
    }
    assert_eq!(origin.all_requests().len(), 0);
}

#[test]
fn the_caches_conditions_do_not_follow_a_redirect_and_the_clients_do() {
    let origin = Origin::start();
    origin.handle(validating("page"));
    let following = json!({"cluster": cluster_name(origin.addr()), "internal_redirect_policy": {}});
    let setup = Setup::new(origin.addr());
    let moved = Reply::status(302).header("location", format!("http://{HOST}/error.html"));
    for (setup, withdrawal, status) in [
        (
            setup
                .clone()
                .route(json!({"match": {"prefix": "/"}, "route": following})),
            moved,
            200,
        ),
        (
            setup
                .clone()
                .filter_before(filters::custom_redirect(404, "/error.html")),
            Reply::status(404),
            404,
        ),
        (
            setup.filter_after(filters::custom_redirect(404, "/error.html")),
            Reply::status(404),
            404,
        ),
    ] {
        let cache = setup.start();
        origin.unscript("/");
        origin.on("/error.html", Reply::ok("elsewhere"));
        (0..3).for_each(|_| _ = cache.get("/").has_body("page"));
        origin.on("/", withdrawal);
        for own in ["", "\"mine\""] {
            let request = if own.is_empty() {
                get("/")
            } else {
                get("/").header("if-none-match", own)
            };
            cache.send(request).has_status(status).has_body("elsewhere");
            assert_eq!(origin.last("/").value("if-none-match"), "\"1\"");
            let followed = origin.last("/error.html");
            let conditions =
                ["if-none-match", "if-modified-since"].map(|name| followed.value(name));
            assert_eq!(conditions, [own, ""]);
        }
    }
}

#[test]
fn an_error_page_keeps_its_own_status_for_those_who_ask_for_it() {
    let origin = Origin::start();
    origin.on("/error.html", Reply::fresh("sorry"));
    let cache = Setup::new(origin.addr())
        .filter_after(filters::custom_redirect(404, "/error.html"))
        .start();
    for _ in 0..3 {
        cache.get("/missing").has_status(404).has_body("sorry");
        cache.get("/error.html").has_status(200).has_body("sorry");
    }
    cache.get("/error.html").is_hit();
}
