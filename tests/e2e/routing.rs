//! What routes and load balancers make of a request after Tenure has seen it.

use crate::harness::filters::*;
use crate::harness::*;

const COPY_PLAN: &str = "local plan = request:headers():get('x-plan') if plan then request:headers():replace('x-tier', plan) end";

fn named(name: &'static str) -> Origin {
    let origin = Origin::start();
    origin.handle(move |_| {
        Reply::ok(name).cache_control("public, max-age=600, stale-while-revalidate=600")
    });
    origin
}

/// Requests with `x-tier` go to `gold`.
fn tiered(plain: &Origin, gold: &Origin) -> Setup {
    let matching = json!({"prefix": "/", "headers": [{"name": "x-tier", "present_match": true}]});
    let route = json!({"match": matching, "route": {"cluster": cluster_name(gold.addr())}});
    Setup::new(plain.addr()).cluster(gold.addr()).route(route)
}

fn on_plan(path: &str, plan: &str) -> Request {
    get(path).header("x-plan", plan)
}

#[test]
fn a_response_that_came_by_another_route_than_its_keys_is_not_stored() {
    let (plain, gold) = (named("plain"), named("gold"));
    for setup in [
        tiered(&plain, &gold).filter_before(lua(COPY_PLAN)),
        tiered(&plain, &gold).filter_after(lua(COPY_PLAN)),
    ] {
        let cache = setup.start();
        cache.get("/earlier").is_stored();
        cache
            .send(on_plan("/", "gold"))
            .has_body("gold")
            .because("rerouted");
        cache.get("/").has_body("plain").is_not_stored();
        eventually("both workers know the route", || {
            (0..2).all(|_| cache.send(on_plan("/earlier", "gold")).text() == "gold")
        });
    }
}

#[test]
fn a_filter_that_reads_the_route_shows_tenure_the_new_one() {
    let (plain, gold) = (named("plain"), named("gold"));
    let cache = tiered(&plain, &gold)
        .filter_before(lua(COPY_PLAN))
        .filter_before(http_filter("rbac.v3.RBAC", json!({})))
        .start();
    for (request, body) in [(on_plan("/", "gold"), "gold"), (get("/"), "plain")] {
        cache.send(request.clone()).is_stored();
        cache.send(request).is_hit().has_body(body);
    }
}

#[test]
fn weighted_and_aggregate_clusters_are_not_taken_for_another_route() {
    let (first, second) = (named("first"), named("second"));
    let [one, other] = [&first, &second].map(|origin| cluster_name(origin.addr()));
    let both = format!("{one}-then-{other}");
    let config = json!({"@type": "type.googleapis.com/envoy.extensions.clusters.aggregate.v3.ClusterConfig", "clusters": [one, other]});
    let weights = json!({"clusters": [{"name": one, "weight": 1}, {"name": other, "weight": 1}]});
    let cache = Setup::new(first.addr())
        .cluster(second.addr())
        .raw_cluster(json!({"name": both, "lb_policy": "CLUSTER_PROVIDED", "cluster_type": {"name": "envoy.clusters.aggregate", "typed_config": config}}))
        .route(json!({"match": {"prefix": "/weighted"}, "route": {"weighted_clusters": weights}}))
        .route(json!({"match": {"prefix": "/aggregate"}, "route": {"cluster": both}}))
        .start();
    for path in (0..20).flat_map(|n| [format!("/weighted/{n}"), format!("/aggregate/{n}")]) {
        // Removing a client's condition makes Envoy route again.
        cache
            .send(get(&path).header("if-none-match", "\"0\""))
            .is_stored();
    }
}

#[test]
fn each_subset_of_endpoints_has_its_own_responses() {
    let tenants = [("a", named("a")), ("b", named("b"))];
    let setup = || {
        Setup::new(tenants[0].1.addr()).edit_cluster(|cluster| {
            let endpoint = |(name, origin): &(&str, Origin)| {
                json!({"endpoint": {"address": address(origin.addr())}, "metadata": {"filter_metadata": {"envoy.lb": {"plan": name}}}})
            };
            cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] = tenants.iter().map(endpoint).collect();
            cluster["lb_subset_config"] = json!({"subset_selectors": [{"keys": ["plan"]}], "fallback_policy": "DEFAULT_SUBSET", "default_subset": {"plan": "a"}});
        })
    };
    let rule = json!({"header": "x-plan", "remove": true, "on_header_present": {"metadata_namespace": "envoy.lb", "key": "plan"}});
    let choose = http_filter(
        "header_to_metadata.v3.Config",
        json!({"request_rules": [rule]}),
    );

    let cache = setup().filter_before(choose.clone()).start();
    for (request, body) in [
        (get("/"), "a"),
        (on_plan("/", "b"), "b"),
        (on_plan("/", "a"), "a"),
    ] {
        cache.send(request.clone()).is_stored();
        (0..4).for_each(|_| _ = cache.send(request.clone()).is_hit().has_body(body));
    }
    // A refresh in the background would go to the default subset.
    tenants[1].1.on(
        "/stale",
        Reply::ok("b")
            .cache_control("max-age=1, stale-while-revalidate=600")
            .header("age", "5"),
    );
    (0..4).for_each(|_| _ = cache.send(on_plan("/stale", "b")).has_body("b"));
    assert_eq!(cache.stat("refreshes"), 0);

    let cache = setup().filter_after(choose).start();
    cache
        .send(on_plan("/", "b"))
        .has_body("b")
        .because("rerouted");
    cache.get("/").has_body("a");
}

#[test]
fn a_user_whom_only_the_route_or_a_later_filter_names_is_a_user() {
    for (field, settings) in [
        ("x-remote-user", json!({})),
        (
            "x-remote-user",
            json!({"rules": [{"credentials": "partition", "ttl": "1h"}]}),
        ),
        ("x-tier", json!({"credential_headers": ["x-tier"]})),
    ] {
        let origin = Origin::start();
        origin.handle(move |request| {
            Reply::ok(format!("for {}", request.value(field))).cache_control(&request.path()[1..])
        });
        let setup = || Setup::new(origin.addr()).settings(settings.clone());
        for setup in [
            setup().route(route_setting(origin.addr(), field, "%REQ(x-plan)%")),
            setup().filter_after(lua(&COPY_PLAN.replace("x-tier", field))),
        ] {
            let cache = setup.start();
            for user in ["a", "b", "", "a"].repeat(2) {
                let request = if user.is_empty() {
                    get("/max-age=600")
                } else {
                    on_plan("/max-age=600", user)
                };
                cache.send(request).has_body(format!("for {user}"));
            }
            eventually("both workers know the route", || {
                let debugged =
                    || cache.send(on_plan("/max-age=9", "b").header("tenure-debug", "1"));
                (0..2).all(|_| debugged().cache_status("cause").as_deref() == Some(":set-later"))
            });
            cache.send(on_plan("/public,max-age=600", "a")).is_stored();
            cache.send(on_plan("/public,max-age=600", "b")).is_hit();
        }
    }
}

#[test]
fn a_routes_own_key_for_the_origin_names_no_user() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("same"));
    let cache = Setup::new(origin.addr())
        .route(route_setting(origin.addr(), "x-api-key", "the-proxys"))
        .start();
    cache.get("/").is_stored();
    cache.get("/").is_hit();
}

#[test]
fn what_a_route_tells_one_user_about_themselves_is_not_stored() {
    let origin = named("asset");
    let add = |name, value| json!({"header": {"key": name, "value": value}});
    let added = [
        add("x-hello", "%REQ(x-auth-id)%"),
        add("x-logged-in-as", "%REQ(x-name)%"),
        add("x-frame-options", "DENY"),
    ];
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": cluster_name(origin.addr())}, "response_headers_to_add": added});
    let cache = Setup::new(origin.addr()).route(route).start();
    let as_user = |name| {
        get("/")
            .header("x-auth-id", name)
            .header("x-name", format!("user {name}"))
    };
    cache
        .send(as_user("a"))
        .is_stored()
        .has_header("x-hello", "a");
    cache
        .get("/")
        .is_hit()
        .lacks_header("x-hello")
        .lacks_header("x-logged-in-as")
        .has_header("x-frame-options", "DENY");
    cache
        .send(as_user("b"))
        .is_hit()
        .has_header("x-hello", "b")
        .has_header("x-logged-in-as", "user b");
}
