//! What tells two responses apart without being in the request as Tenure sees it, or in the memory of one Envoy.

use std::io::Write;
use std::net::SocketAddr;

use crate::harness::filters::*;
use crate::harness::*;
use crate::leases::{leased, origin_role};
use crate::mirrors::{Mirror, Telling, in_front_of};

fn regional() -> Origin {
    let origin = Origin::start();
    origin.handle(|request| {
        Reply::fresh(format!("in {}", request.value("x-region")))
            .header("vary", "Accept-Encoding, X-Region")
    });
    origin
}

fn from_zone(path: &str, zone: &str) -> Request {
    get(path).header("x-zone", zone).header("tenure-debug", "1")
}

#[test]
fn a_response_that_varies_on_a_field_set_after_tenure_is_not_stored() {
    let origin = regional();
    let copy = lua(
        "local zone = request:headers():get('x-zone') if zone then request:headers():replace('x-region', zone) end",
    );
    let by_route =
        Setup::new(origin.addr()).route(route_setting(origin.addr(), "x-region", "%REQ(x-zone)%"));
    for setup in [
        by_route,
        Setup::new(origin.addr()).filter_after(copy.clone()),
    ] {
        let cache = setup.start();
        cache.get("/earlier").is_stored();
        cache.get("/earlier").is_hit();
        cache.send(from_zone("/", "north")).has_body("in north");
        // Neither a request that is left alone nor one that already has the value may store for the rest.
        for request in [
            get("/"),
            get("/"),
            from_zone("/", "north").header("x-region", "north"),
        ] {
            cache
                .send(request)
                .is_not_stored()
                .because("vary-rewritten");
        }
        for path in ["/", "/", "/earlier", "/earlier"] {
            cache
                .send(from_zone(path, "south"))
                .has_body("in south")
                .has_cache_status("cause", "x-region");
        }
    }
    let cache = Setup::new(origin.addr()).filter_before(copy).start();
    for zone in ["north", "south"] {
        cache.send(from_zone("/", zone)).is_stored();
        cache
            .send(from_zone("/", zone))
            .is_hit()
            .has_body(format!("in {zone}"));
    }
}

#[test]
fn a_304_cannot_make_a_response_vary_on_such_a_field() {
    let origin = regional();
    let cache = Setup::new(origin.addr())
        .route(route_setting(origin.addr(), "x-region", "%REQ(x-zone)%"))
        .start();
    origin.script(
        "/",
        [
            Reply::stale("in north"),
            Reply::not_modified().header("vary", "x-region"),
        ],
    );
    cache.send(from_zone("/", "north")).is_stored();
    cache.send(from_zone("/", "north")).is_revalidated();
    origin.unscript("/");
    cache.send(from_zone("/", "south")).has_body("in south");
}

#[test]
fn a_compressor_after_tenure_may_take_accept_encoding_for_itself() {
    let origin = Origin::start();
    origin.on(
        "/",
        Reply::fresh("text ".repeat(100)).header("content-type", "text/plain"),
    );
    let gzip = json!({"name": "gzip", "typed_config": {"@type": "type.googleapis.com/envoy.extensions.compression.gzip.compressor.v3.Gzip"}});
    let config = json!({"compressor_library": gzip, "response_direction_config": {"remove_accept_encoding_header": true}});
    let cache = Setup::new(origin.addr())
        .filter_after(http_filter("compressor.v3.Compressor", config))
        .start();
    let request = get("/").header("accept-encoding", "gzip");
    cache.send(request.clone()).is_stored();
    cache
        .send(request)
        .is_hit()
        .has_header("content-encoding", "gzip");
}

/// Two pods that answer one URL each in their own way, behind an ORIGINAL_DST cluster with these settings.
fn pods(lb_config: Value) -> ([Origin; 2], Setup) {
    let pods = ["first", "second"].map(|name| {
        let pod = Origin::start();
        pod.on("/", Reply::fresh(name).cache_control("public"));
        pod
    });
    let setup = Setup::new(pods[0].addr()).edit_cluster(|cluster| {
        cluster.as_object_mut().unwrap().remove("load_assignment");
        cluster["type"] = "ORIGINAL_DST".into();
        cluster["lb_policy"] = "CLUSTER_PROVIDED".into();
        cluster["original_dst_lb_config"] = lb_config;
    });
    (pods, setup)
}

/// Each pod's response must be its own from the start, and a hit after the first.
#[track_caller]
fn each_pod_has_its_own(pods: &[Origin; 2], mut ask: impl FnMut(SocketAddr) -> Response) {
    for round in 0..5 {
        for (pod, name) in pods.iter().zip(["first", "second"]) {
            let response = ask(pod.addr());
            response
                .has_body(name)
                .check(response.hit() == (round > 0), "one miss and then hits");
        }
    }
}

#[test]
fn two_destinations_of_redirected_connections_share_nothing() {
    let (pods, setup) = pods(json!({}));
    let proxy_protocol =
        "type.googleapis.com/envoy.extensions.filters.listener.proxy_protocol.v3.ProxyProtocol";
    let cache = setup
        .listener_filter(json!({"name": "proxy", "typed_config": {"@type": proxy_protocol}}))
        .start();
    // Open connections send the next ones to the other worker.
    let mut open = Vec::new();
    each_pod_has_its_own(&pods, |pod| {
        open.extend((open.len() % 3 == 2).then(|| Connection::open(cache.addr())));
        let mut connection = Connection::open(cache.addr());
        write!(
            connection.stream().get_mut(),
            "PROXY TCP4 127.0.0.1 {} 1 {}\r\n",
            pod.ip(),
            pod.port()
        )
        .unwrap();
        let response = connection.send(get("/"));
        open.push(connection);
        response
    });
}

#[test]
fn two_destinations_that_a_header_or_a_filter_names_share_nothing() {
    let from_header = json!({"text_format_source": {"inline_string": "%REQ(x-pod)%"}});
    let state = json!({"object_key": "envoy.network.transport_socket.original_dst_address", "format_string": from_header});
    let by_state = [
        http_filter(
            "set_filter_state.v3.Config",
            json!({"on_request_headers": [state]}),
        ),
        lua("request:headers():remove('x-pod')"),
    ];
    for (lb_config, header, filters) in [
        (
            json!({"use_http_header": true}),
            "x-envoy-original-dst-host",
            &[][..],
        ),
        (
            json!({"use_http_header": true, "http_header_name": "x-pod"}),
            "x-pod",
            &[],
        ),
        (json!({}), "x-pod", &by_state),
    ] {
        let (pods, setup) = pods(lb_config);
        let cache = filters
            .iter()
            .cloned()
            .fold(setup, Setup::filter_before)
            .start();
        let mut connections = cache.connect_to_each_worker();
        let mut turn = 0;
        each_pod_has_its_own(&pods, |pod| {
            turn += 1;
            connections[turn / 3 % 2].send(get("/").header(header, pod.to_string()))
        });
    }
}

#[test]
fn a_destination_that_only_metadata_names_is_not_stored() {
    let (pods, setup) = pods(json!({"metadata_key": {"key": "picker", "path": [{"key": "pod"}]}}));
    let pick = "request:streamInfo():dynamicMetadata():set('picker', 'pod', '127.0.0.1:' .. request:headers():get('x-port'))";
    let cache = setup.filter_before(lua(pick)).start();
    for (pod, name) in pods.iter().zip(["first", "second"]) {
        let request = get("/").header("x-port", pod.addr().port().to_string());
        cache
            .send(request)
            .has_body(name)
            .is_not_stored()
            .because("destination");
    }
}

#[test]
fn what_one_envoy_tells_the_next_is_neither_stored_nor_sent_in_place_of_a_304() {
    let (origin, cache) = start(json!({}));
    let of_pod = |reply: Reply| {
        reply
            .header("x-envoy-peer-metadata", "ChoKB")
            .header("x-envoy-peer-metadata-id", "sidecar~pod-1")
    };
    origin.script(
        "/",
        [of_pod(Reply::stale("x")), of_pod(Reply::not_modified())],
    );
    cache
        .get("/")
        .is_stored()
        .has_header("x-envoy-peer-metadata", "ChoKB");
    for response in [cache.get("/").is_revalidated(), cache.get("/").is_hit()] {
        response
            .has_body("x")
            .lacks_header("x-envoy-peer-metadata")
            .lacks_header("x-envoy-peer-metadata-id");
    }
}

#[test]
fn the_disk_and_the_digest_table_keep_apart_what_memory_does() {
    for (size, rule, field) in [
        (200_000, json!({"key": {"cookies": ["org"]}}), "cookie"),
        (
            200_000,
            json!({"credentials": "partition"}),
            "authorization",
        ),
        (5000, json!({"key": {"headers": ["x-org"]}}), "x-org"),
        (5000, json!({"credentials": "partition"}), "x-session"),
    ] {
        // Every version has one length and one entity tag, and the checksum file describes the anonymous one.
        let content = move |user: &str| noise(user.len() as u64, size);
        let mirror = Mirror::with(Telling::Beside(".sha256"), move |request, reply| {
            reply
                .body(content(&request.value(field)))
                .header("etag", "\"1\"")
        });
        mirror.publish("report", content(""));
        let (_sidecar, setup) = in_front_of(
            &[(1, &mirror)],
            json!({"max_object_size": "64KiB", "rules": [rule]}),
            json!({"data_dir": "data", "disk_capacity": "10MiB"}),
        );
        let cache = setup.start();
        for user in ["org=a", "", "org=bb"].repeat(3) {
            let request = mirror.get("report");
            let request = if user.is_empty() {
                request
            } else {
                request.header(field, user)
            };
            cache.send(request).has_body(content(user));
        }
        assert_eq!(mirror.downloads("report"), 3, "{field}");
    }
}

#[test]
fn a_digest_that_came_by_one_route_does_not_answer_another() {
    let mirror = Mirror::with(Telling::Nothing, |request, reply| {
        reply
            .body(noise(request.value("x-edition").len() as u64, 5000))
            .header("etag", "\"1\"")
    });
    mirror.publish("book", "");
    let (sidecar, setup) = in_front_of(&[(1, &mirror)], json!({}), json!({}));
    let mut special = route_setting(mirror.origin.addr(), "x-edition", "special");
    special["name"] = "special".into();
    special["match"]["headers"] = json!([{"name": "x-special", "present_match": true}]);
    let cache = setup
        .edit_manager(move |manager| {
            let routes = &mut manager["route_config"]["virtual_hosts"][0]["routes"];
            routes.as_array_mut().unwrap().insert(0, special.clone());
        })
        .start();
    cache
        .send(mirror.get("book").header("x-special", "1"))
        .has_body(noise(7, 5000));
    let url = json!({"url": mirror.prefix() + "book"});
    eventually("the digest is in the table", || {
        sidecar.post("/v1/wsmd5/getMD5", url.clone()).status == 200
    });
    cache.send(mirror.get("book")).has_body(noise(0, 5000));
}

#[test]
fn a_pushed_update_does_not_replace_what_a_route_had_asked_for_in_its_own_way() {
    let application = Origin::start();
    application.handle(|request| {
        Reply::ok(format!("for {}", request.value("x-brand"))).cache_control("no-cache")
    });
    let watch = json!({"service": "brands", "origin": format!("http://{}", application.addr()), "interval": "1h", "update": true});
    let sidecar = Sidecar::start(json!({"leases": {"volume": "3s"}, "watch": [watch]}));
    let front = origin_role(&application, &sidecar, Some("brands"));
    let settings = json!({"consistency": "invalidate", "sidecar": sidecar.setting()});
    let setup = Setup::new(front.addr())
        .cluster(sidecar.addr())
        .settings(settings);
    let (plain, branded) = (
        setup.clone().start(),
        setup
            .route(route_setting(front.addr(), "x-brand", "acme"))
            .start(),
    );
    assert_eq!(
        [leased(&plain, "/"), leased(&branded, "/")],
        ["for ", "for acme"]
    );
    front.send(request("PUT", "/"));
    eventually("both have heard of the new version", || {
        plain.stat("updates") == 1 && branded.stat("notices") == plain.stat("notices")
    });
    plain.get("/").is_hit().has_body("for ");
    branded.get("/").is_miss().has_body("for acme");
}
