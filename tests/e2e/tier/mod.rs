//! Clusters of Envoys that act as one cache.

mod fleet;
mod generator;
mod measurements;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use self::fleet::{Fleet, path_of};
use crate::harness::*;
use crate::history::{self, let_it_run};
use crate::leases::origin_role;
use crate::purging::purge;

const EAST: [&str; 3] = ["east-1", "east-2", "east-3"];

fn echoing_origin() -> Origin {
    let origin = Origin::start();
    origin.handle(|request| Reply::fresh(&request.target));
    origin
}

fn one_sidecar() -> Vec<Sidecar> {
    vec![Sidecar::start(json!({"leases": {"volume": "3s"}}))]
}

#[test]
fn three_nodes_act_as_one_cache() {
    let origin = echoing_origin();
    let topology =
        json!({"settings": {"purge_token": "open-sesame"}, "clusters": {"east": {"nodes": 3}}});
    let mut fleet = Fleet::start(origin.addr(), one_sidecar(), topology);
    fleet.sidecars[0].wait_for_caches(3);
    let paths: Vec<_> = (0..300).map(|n| format!("/{n}")).collect();
    let owners_from = |fleet: &Fleet, node: &str| {
        let mut connection = Connection::open(fleet.addr(node));
        Vec::from_iter(
            paths
                .iter()
                .map(|path| path_of(connection.send(get(path)).has_body(path)).remove(0)),
        )
    };
    let owners = std::thread::scope(|scope| {
        EAST.map(|node| scope.spawn(|| owners_from(&fleet, node)))
            .map(|asker| asker.join().unwrap())
    });
    assert_eq!(origin.all_requests().len(), 300);
    assert!(owners[0] == owners[1] && owners[0] == owners[2]);
    assert!(EAST.iter().all(|node| (60..140).contains(&owners[0].iter().filter(|owner| owner == node).count())));
    assert!(
        origin
            .all_requests()
            .iter()
            .flat_map(|request| &request.headers.0)
            .all(|(name, _)| !name.starts_with("tenure-"))
    );

    EAST.iter().for_each(|node| {
        drop(fleet.send(node, get("/by-address").host(&fleet.addr(node).to_string())))
    });
    assert_eq!(origin.count("/by-address"), 1);
    a_client_cannot_steer(&fleet, &origin);
    hot_copies_follow_every_change(&fleet, &origin);
    users_stay_apart(&fleet, &origin);

    fleet.add_node("east");
    fleet.restart(&["east-1", "east-4"]);
    let moved: Vec<_> = owners_from(&fleet, "east-1")
        .into_iter()
        .zip(&owners[0])
        .filter(|(new, old)| new != *old)
        .collect();
    assert!(
        (45..105).contains(&moved.len()) && moved.iter().all(|(new, _)| new == "east-4"),
        "{moved:?}"
    );
}

fn a_client_cannot_steer(fleet: &Fleet, origin: &Origin) {
    for to in [":origin", "east", "nowhere"] {
        for node in EAST {
            let forged = get("/7")
                .header("tenure-to", to)
                .header("tenure-hash", node)
                .header("tenure-hop", "AQEA");
            fleet.send(node, forged).has_body("/7");
        }
    }
    assert_eq!(origin.count("/7"), 1);
}

fn users_stay_apart(fleet: &Fleet, origin: &Origin) {
    origin
        .handle(|request| Reply::fresh(request.value("authorization") + &request.value("x-user")));
    for node in EAST {
        let mut connection = Connection::open(fleet.addr(node));
        // Often enough for a copy of a hot object to be kept.
        for (field, user) in [
            ("authorization", "a"),
            ("x-user", "b"),
            ("authorization", "c"),
        ]
        .repeat(20)
        {
            let response = connection.send(get("/account").header(field, user));
            assert_eq!(
                path_of(response.has_body(user)).len(),
                1 + usize::from(field == "authorization")
            );
        }
        connection.send(get("/account")).has_body("");
    }
    origin.handle(|request| Reply::fresh(&request.target));
}

fn hot_copies_follow_every_change(fleet: &Fleet, origin: &Origin) {
    let changes = [
        purge("/hot/0"),
        request("PUT", "/hot/1"),
        get("/hot/2").header("cache-control", "no-cache"),
    ];
    for change in changes {
        let (path, version) = (change.target.clone(), |body: &str| {
            Reply::fresh(body).header("etag", format!("\"{body}\""))
        });
        origin.on(&path, version("old"));
        let mut connections = EAST.map(|node| Connection::open(fleet.addr(node)));
        for connection in &mut connections {
            eventually("the node has its own copy", || {
                connection.send(get(&path)).has_body("old").hit()
            });
        }
        assert_eq!(origin.count(&path), 1);
        origin.on(&path, version("new"));
        fleet
            .send("east-2", change.clone())
            .has_status(200)
            .lacks_header("cache-invalidation");
        for connection in &mut connections {
            // Only a reload does not wait for the other nodes.
            eventually("the new version is there", || {
                let body = connection.send(get(&path)).text();
                assert!(body == "new" || change.method == "GET");
                body == "new"
            });
        }
    }
}

#[test]
fn regions_share_by_summary_and_topic_and_outlive_each_other() {
    let origin = echoing_origin();
    let clusters = json!({
        "east": {"nodes": 3, "neighbours": ["west"]},
        "west": {"nodes": 1, "neighbours": ["east", "far"], "topics": [{"path": "/video/*"}]},
        "far": {"nodes": 1},
    });
    let mut fleet = Fleet::start(
        origin.addr(),
        one_sidecar(),
        json!({"summary_interval": "200ms", "probe": 1, "clusters": clusters}),
    );
    for node in EAST {
        assert_eq!(
            path_of(&fleet.send(node, get("/video/1"))),
            ["west-1", node]
        );
    }
    fleet.send("far-1", get("/beyond"));
    assert_eq!(
        path_of(fleet.send("east-1", get("/beyond")).has_body("/beyond"))[0],
        "far-1"
    );
    assert_eq!((origin.count("/video/1"), origin.count("/beyond")), (1, 1));

    let paths: Vec<_> = (0..60).map(|n| format!("/page/{n}")).collect();
    paths
        .iter()
        .for_each(|path| drop(fleet.send("east-1", get(path))));
    eventually("west has summaries of all that", || {
        fleet.stat("west-1", "summary_bytes") >= 61 * 3 / 2
    });
    let_it_run();
    paths
        .iter()
        .for_each(|path| _ = fleet.send("west-1", get(path)).has_body(path));
    assert!(paths.iter().all(|path| origin.count(path) == 1));
    (0..60).for_each(|n| drop(fleet.send("west-1", get(&format!("/new/{n}")))));
    eventually("the probes are counted", || {
        fleet.stat("west-1", "misses") == 121
    });
    assert!(
        (60..70).contains(&fleet.stat("west-1", "probes")),
        "the match bit spares most misses a probe"
    );

    let (done, answered, entry) = (
        AtomicBool::new(false),
        AtomicU64::new(0),
        fleet.addr("east-1"),
    );
    std::thread::scope(|scope| {
        let clients = ["/page", "/video", "/other"].map(|folder| {
            let (done, answered) = (&done, &answered);
            scope.spawn(move || {
                let mut connection = Connection::open(entry);
                for path in (0..50_000)
                    .take_while(|_| !done.load(Ordering::Relaxed))
                    .map(|n| format!("{folder}/{}", n % 400))
                {
                    connection.send(get(&path)).has_status(200).has_body(&path);
                    answered.fetch_add(1, Ordering::Relaxed);
                }
            })
        });
        let go_on = || {
            let target = answered.load(Ordering::Relaxed) + 300;
            eventually("more are answered", || {
                answered.load(Ordering::Relaxed) > target
                    || clients.iter().any(|client| client.is_finished())
            });
        };
        for node in ["east-2", "west-1", "far-1"] {
            go_on();
            fleet.kill(node);
        }
        go_on();
        fleet.sidecars[0].kill();
        go_on();
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn load_spills_to_siblings_then_to_the_neighbour_and_only_then_is_refused() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let held = gate.clone();
    origin.handle(move |request| {
        Reply::ok(&request.target)
            .cache_control("no-store")
            .held(&held)
    });
    let clusters = json!({"east": {"nodes": 2, "neighbours": ["west"]}, "west": {"nodes": 1}});
    let fleet = Fleet::start(
        origin.addr(),
        one_sidecar(),
        json!({"node_limit": 5, "cluster_limit": 8, "settings": {"collapse_timeout": 0}, "clusters": clusters}),
    );
    let send = |count: usize| {
        let mut connection = Connection::open(fleet.addr("east-1"));
        connection.start(get("/one"));
        origin.wait_for("/one", count);
        connection
    };
    let under_way: Vec<_> = (1..=13).map(send).collect();
    fleet
        .send("east-1", get("/one"))
        .has_status(503)
        .has_header("retry-after", "1");
    gate.open();
    let servers: Vec<_> = under_way
        .into_iter()
        .map(|mut connection| path_of(connection.finish().has_body("/one")).remove(0))
        .collect();
    let runs: Vec<_> = servers
        .chunk_by(|a, b| a == b)
        .map(|run| (&run[0][..4], run.len()))
        .collect();
    assert_eq!(runs, [("east", 4), ("east", 4), ("west", 5)]);
    fleet.send("east-1", get("/one")).has_status(200);
}

#[test]
fn the_lease_promise_holds_through_the_tier_with_two_sidecars_on_redis() {
    let (application, redis) = (history::application(), Redis::start());
    application.keep_no_record();
    let [first, second, fronts] = [(); 3].map(|()| Sidecar::start(json!({"redis": redis.url()})));
    let front = origin_role(&application, &fronts, None);
    let topology =
        json!({"settings": {"consistency": "invalidate"}, "clusters": {"east": {"nodes": 3}}});
    let fleet = Fleet::start(front.addr(), vec![first, second], topology);
    fronts.wait_for_caches(3);
    let disturb = || {
        let_it_run();
        fleet.sidecars[0].kill();
        let_it_run();
        fleet.sidecars[0].restart();
        let_it_run();
    };
    history::record(
        &EAST.map(|node| fleet.addr(node)),
        fleet.addr("east-1"),
        history::wanted_reads(),
        disturb,
    )
    .keep_the_promise();
    assert!(fleet.total("peer_requests") > 0);
}

#[test]
fn a_node_goes_to_the_origin_until_a_peer_is_healthy() {
    let (origin, peer) = (echoing_origin(), Origin::start());
    let sidecar = Sidecar::start(json!({}));
    peer.handle(|_| Reply::status(503));
    let cluster = format!("c{}", peer.addr().port());
    let ring = format!("ring-{cluster}");
    let to_owner =
        json!({"prefix": "/", "headers": [{"name": "tenure-to", "present_match": true}]});
    let node = Setup::new(origin.addr())
        .cluster(sidecar.addr())
        .raw_cluster(json!({
            "name": ring,
            "load_assignment": load_assignment(&ring, &[peer.addr()]),
            "common_lb_config": {"healthy_panic_threshold": {"value": 0}, "update_merge_window": "0s"},
            "health_checks": [{
                "http_health_check": {"path": "/health"},
                "interval": "0.1s", "no_traffic_interval": "0.1s", "timeout": "30s", "unhealthy_threshold": 1, "healthy_threshold": 1,
            }],
        }))
        .route(json!({"match": to_owner, "route": {"cluster": ring}}))
        .settings(json!({"sidecar": sidecar.setting(), "tier": {"cluster": cluster}, "shortcuts": "assume"}))
        .start();
    for path in ["/1", "/2", "/3", "/4"] {
        node.get(path).is_stored().has_body(path);
    }
    peer.handle(|_| Reply::ok("from the peer"));
    let mut paths = (0..).map(|n| format!("/later/{n}"));
    eventually("the peer is asked", || {
        node.get(&paths.next().unwrap()).has_status(200).text() == "from the peer"
    });
}
