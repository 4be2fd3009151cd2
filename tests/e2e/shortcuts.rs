//! When Tenure replaces a 304 or asks a cluster directly, and what it does without the evidence for that.

use crate::harness::filters::{self, add, http_filter};
use crate::harness::*;

const OLD: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

/// Answers any request that names its validator with 304, and one for a range with the first byte.
fn site(cache_control: &'static str, ranges: &'static str) -> Origin {
    let origin = Origin::start();
    origin.handle(move |request| {
        let reply = |status| {
            Reply::status(status)
                .cache_control(cache_control)
                .header("etag", "\"1\"")
                .header("last-modified", OLD)
        };
        if request.headers.has("if-none-match") {
            return reply(304);
        }
        let reply = match request.headers.has("range") {
            true => reply(206).header("content-range", "bytes 0-0/8").body("p"),
            false => reply(200).header("age", "200").body("pin=1234"),
        };
        let reply = reply.header("accept-ranges", ranges);
        match request.path() {
            "/untyped" => reply,
            _ => reply.header("content-type", "text/plain"),
        }
    });
    origin
}

fn marking() -> Value {
    let mutations =
        json!({"response_mutations": [{"append": add("x-marked", "1", "ADD_IF_ABSENT")}]});
    http_filter(
        "header_mutation.v3.HeaderMutation",
        json!({"mutations": mutations}),
    )
}

#[test]
fn in_a_plain_chain_every_validation_has_both_conditions_and_all_but_the_first_two_take_the_route()
{
    let origin = site("no-cache", "none");
    let cache = Setup::new(origin.addr()).start();
    cache.get("/").is_stored();
    for round in 0..6 {
        cache.get("/").is_revalidated().has_body("pin=1234");
        let asked = origin.last("/");
        assert_eq!(
            ["if-none-match", "if-modified-since"].map(|name| asked.value(name)),
            ["\"1\"", OLD]
        );
        assert_eq!(asked.headers.has("x-request-id"), round > 1);
    }
    assert_eq!(origin.count("/"), 7);
    (0..4).for_each(|_| {
        _ = cache
            .get("/untyped")
            .has_body("pin=1234")
            .lacks_header("content-type")
    });
    cache.get("/untyped").is_revalidated();
}

#[test]
fn in_a_plain_chain_an_unchanged_page_is_refreshed_with_no_client_waiting() {
    let origin = site("max-age=100, stale-while-revalidate=3600", "bytes");
    let cache = Setup::new(origin.addr()).start();
    cache.get("/").is_stored();
    eventually("it is fresh", || {
        cache.get("/").is_hit().cache_status("detail").is_none()
    });
    let asked = origin.last("/");
    assert_eq!(
        ["if-none-match", "range"].map(|name| asked.value(name)),
        ["\"1\"", "bytes=0-0"]
    );
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn one_client_fetches_a_changed_page_while_the_rest_are_served_stale() {
    let ((origin, cache), gate) = (start(json!({"collapse_timeout": "60s"})), Gate::new());
    let old = Reply::stale_with("stale-while-revalidate=3600", "old").without("etag");
    origin.script("/", [old, Reply::fresh("new").held(&gate)]);
    cache.get("/").is_stored();
    let mut first = cache.start(get("/"));
    origin.wait_for("/", 2);
    (0..4).for_each(|_| {
        _ = cache
            .get("/")
            .because("stale-while-revalidate")
            .has_body("old")
    });
    gate.open();
    first.finish().is_stored().has_body("new");
    cache.get("/").is_hit().has_body("new");
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn a_filter_that_is_added_later_is_noticed_at_the_next_response_that_passes_it() {
    let origin = site("no-cache", "none");
    let setup = Setup::new(origin.addr());
    let cache = setup.clone().start();
    (0..3).for_each(|_| _ = cache.get("/"));
    cache.reconfigure(setup.filter_before(marking())).unwrap();
    cache.get("/other").is_stored();
    (0..4).for_each(|_| _ = cache.get("/").has_header("x-marked", "1"));
}

#[test]
fn a_filter_that_acts_on_some_clients_or_paths_only_is_not_skipped_for_them() {
    let on_response = |condition: &str| {
        let code = format!(
            "function envoy_on_request(r) if {condition} then r:streamInfo():dynamicMetadata():set('own', 'on', true) end end
             function envoy_on_response(r) if r:streamInfo():dynamicMetadata():get('own') then r:headers():add('x-marked', '1') end end"
        );
        filters::script(&code)
    };
    for (condition, request) in [
        (
            "r:headers():get('x-debug')",
            get("/").header("x-debug", "1"),
        ),
        ("r:headers():get(':path') == '/other'", get("/other")),
    ] {
        let origin = site("no-cache", "none");
        let cache = Setup::new(origin.addr())
            .filter_before(on_response(condition))
            .start();
        (0..4).for_each(|_| _ = cache.get("/").lacks_header("x-marked"));
        cache.get("/").is_revalidated();
        (0..4).for_each(|_| _ = cache.send(request.clone()).has_header("x-marked", "1"));
    }
}

#[test]
fn never_keeps_every_response_in_the_path_of_a_filter_that_cannot_be_seen() {
    let streaming = filters::lua_on_response(
        r#"for chunk in response:bodyChunks() do chunk:setBytes((chunk:getBytes(0, chunk:length()):gsub("%d", "X"))) end"#,
    );
    let origin = site("no-cache", "bytes");
    let cache = Setup::new(origin.addr())
        .settings(json!({"shortcuts": "never"}))
        .filter_before(streaming)
        .start();
    cache.get("/").is_stored();
    (0..4).for_each(|_| {
        _ = cache
            .get("/")
            .has_cache_status("fwd-status", "206")
            .has_body("pin=XXXX")
    });
    assert_eq!(origin.last("/").value("if-range"), "\"1\"");
}

#[test]
fn an_origin_that_ignores_if_range_is_asked_plainly_after_one_failure() {
    let origin = site("no-cache", "bytes");
    let cache = Setup::new(origin.addr()).filter_before(marking()).start();
    cache.get("/").is_stored();
    let other_version = Reply::status(206)
        .header("etag", "\"2\"")
        .header("content-range", "bytes 0-0/3");
    origin.on("/", other_version.body("n"));
    cache.get("/").has_status(503).has_body("");
    origin.unscript("/");
    (0..4).for_each(|_| _ = cache.get("/").has_status(200).has_body("pin=1234"));
    assert!(!origin.last("/").headers.has("range"));
}

#[test]
fn a_route_whose_local_replies_lose_their_bodies_gets_no_more_hits() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh("page"));
    let empty = json!({"body_format": {"text_format_source": {"inline_string": ""}}});
    let cache = Setup::new(origin.addr())
        .edit_manager(move |manager| manager["local_reply_config"] = empty.clone())
        .start();
    let [mut connection, _] = cache.connect_to_each_worker();
    connection.send(get("/")).is_stored();
    connection.send(get("/")).has_status(503).because("chain");
    (0..4).for_each(|_| _ = connection.send(get("/")).has_body("page").because("chain"));
}

#[test]
fn an_earlier_filter_may_replace_a_response_whose_head_is_being_traced() {
    let origin = Origin::start();
    origin.on("/", Reply::fresh(noise(1, 100_000)));
    origin.on("/error.html", Reply::status(404).body("elsewhere"));
    for (filter, body) in [
        (filters::custom_text(200, "replaced"), "replaced"),
        (filters::custom_redirect(200, "/error.html"), "elsewhere"),
    ] {
        let cache = Setup::new(origin.addr()).filter_before(filter).start();
        (0..20).for_each(|_| _ = cache.get("/").has_body(body));
    }
}

#[test]
fn a_later_filter_that_delays_bodies_loses_none() {
    let origin = Origin::start();
    origin.handle(|request| {
        let page = Reply::fresh("hello").header("content-type", format!("text{}", request.path()));
        if request.path() == "/chunked" {
            page.chunked()
        } else {
            page
        }
    });
    let cache = Setup::new(origin.addr())
        .filter_after(filters::throttle())
        .start();
    for path in ["/chunked", "/sized"] {
        cache.get(path).is_stored().has_body("hello");
        (0..4).for_each(|_| _ = cache.get(path).is_hit().has_body("hello"));
    }
}

/// Lua that waits for a call to this path of the origin.
fn call(origin: &Origin, path: &str) -> String {
    let cluster = cluster_name(origin.addr());
    format!(
        "response:httpCall('{cluster}', {{[':method'] = 'GET', [':path'] = '{path}', [':authority'] = 'a'}}, '', 30000)"
    )
}

/// A filter that waits for `path` at each chunk of a response.
fn waiting_on_chunks(origin: &Origin, path: &str) -> Value {
    let call = call(origin, path);
    filters::lua_on_response(&format!("for chunk in response:bodyChunks() do {call} end"))
}

/// An earlier filter that waits for `/head`, and a later one that waits for `/chunk`.
fn between_waiting_filters(origin: &Origin) -> Proxy {
    Setup::new(origin.addr())
        .filter_before(filters::lua_on_response(&call(origin, "/head")))
        .filter_after(waiting_on_chunks(origin, "/chunk"))
        .start()
}

#[test]
fn a_route_gets_no_more_hits_once_envoy_has_taken_a_stand_in_past_tenure() {
    let (origin, whole, late) = (Origin::start(), Gate::new(), Gate::new());
    origin.on("/", Reply::fresh("hello").held_at(0, &whole));
    origin.on("/head", Reply::status(200));
    origin.on("/chunk", Reply::status(200));
    let cache = between_waiting_filters(&origin);
    let mut connection = cache.start(get("/"));
    connection.head();
    whole.open();
    connection.finish().is_stored().has_body("hello");

    origin.on("/chunk", Reply::status(200).held(&late));
    connection.start(get("/")).head().is_hit();
    late.open();
    eventually("hits have ended", || !cache.start(get("/")).head().hit());
    cache.get("/").has_body("hello");
}

#[test]
fn a_body_of_which_envoy_has_taken_a_part_past_tenure_is_not_stored() {
    let (origin, head, rest) = (Origin::start(), Gate::new(), Gate::new());
    origin.on("/", Reply::fresh("hello").chunked().held_at(2, &rest));
    origin.on("/head", Reply::status(200).held(&head));
    origin.script(
        "/chunk",
        [Reply::status(200).held(&rest), Reply::status(200)],
    );
    let cache = between_waiting_filters(&origin);
    let mut connection = cache.start(get("/"));
    origin.wait_for("/chunk", 1);
    head.open();
    connection.head();
    rest.open();
    connection.finish().has_body("hello");
    let next = connection.start(get("/")).head();
    next.has_cache_status("fwd", "uri-miss");
}

#[test]
fn a_client_that_leaves_before_its_body_does_not_end_a_routes_hits() {
    let (origin, gate) = (Origin::start(), Gate::new());
    origin.on("/", Reply::fresh("hello"));
    origin.on("/wait", Reply::status(200));
    let cache = Setup::new(origin.addr())
        .filter_after(waiting_on_chunks(&origin, "/wait"))
        .start();
    cache.get("/").is_stored();
    origin.on("/wait", Reply::status(200).held(&gate));
    let mut leaver = cache.start(get("/"));
    leaver.head().is_hit();
    drop(leaver);
    let http2 = cache.http2();
    http2.leave_after_head(get("/"));
    // The reset is ahead of this on the connection.
    http2.send(request("HEAD", "/absent"));
    gate.open();
    (0..4).for_each(|_| _ = cache.get("/").is_hit().has_body("hello"));
}

#[test]
fn an_earlier_filter_that_shows_a_page_to_its_owner_alone_sees_every_validation() {
    let guard = filters::script(
        "function envoy_on_request(r)
             r:streamInfo():dynamicMetadata():set('own', 'who', r:headers():get('authorization') or r:headers():get('cookie') or '')
         end
         function envoy_on_response(r)
             if not r:streamInfo():dynamicMetadata():get('own').who:find('alice') then r:headers():replace(':status', '403') end
         end",
    );
    for field in ["authorization", "cookie"] {
        for stranger in [get("/").header(field, "user=bob"), get("/")] {
            let origin = site("public, no-cache", "none");
            let cache = Setup::new(origin.addr())
                .filter_before(guard.clone())
                .start();
            (0..6).for_each(|_| {
                _ = cache
                    .send(get("/").header(field, "user=alice"))
                    .has_status(200)
            });
            assert!(origin.last("/").headers.has("if-none-match"));
            (0..2).for_each(|_| _ = cache.send(stranger.clone()).has_status(403));
        }
    }
}

#[test]
fn a_mapper_for_the_status_200_alone_reaches_no_validated_page() {
    let origin = site("no-cache", "none");
    let is_200 =
        json!({"comparison": {"op": "EQ", "value": {"default_value": 200, "runtime_key": "ok"}}});
    let mapper =
        json!({"filter": {"status_code_filter": is_200}, "body": {"inline_string": "mapped"}});
    let cache = Setup::new(origin.addr())
        .edit_manager(move |manager| manager["local_reply_config"] = json!({"mappers": [mapper]}))
        .start();
    (0..6).for_each(|_| _ = cache.get("/").has_body("pin=1234"));
}

#[test]
fn a_refresh_through_the_listener_shows_the_origin_its_client_and_cannot_be_forged() {
    let origin = Origin::start();
    let cache = Setup::new(origin.addr())
        .edit_manager(|manager| {
            manager["use_remote_address"] = true.into();
            manager["xff_num_trusted_hops"] = 1.into();
        })
        .refreshing()
        .start();
    let stale = Reply::stale_with("stale-while-revalidate=3600", "old");
    origin.script("/", [stale, Reply::fresh("new")]);
    let request = get("/")
        .header("x-forwarded-for", "203.0.113.7")
        .header("x-forwarded-proto", "https");
    cache.send(request.clone()).is_stored();
    eventually("it is new", || {
        cache.send(request.clone()).is_hit().text() == "new"
    });
    let [first, refresh] = origin.requests("/").try_into().unwrap();
    for name in [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-envoy-external-address",
        "tenure-refresh",
    ] {
        assert_eq!(refresh.value(name), first.value(name), "{name}");
    }
    cache.send(request.header("tenure-refresh", "AQA")).is_hit();
}
