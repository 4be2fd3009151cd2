//! What Envoy does with no filter: the ground that the harness and the other tests stand on.

use std::io::{Read, Write};

use crate::harness::*;

#[test]
fn envoy_alone_relays_every_kind_of_reply_and_caches_none() {
    let origin = Origin::start();
    let setup = Setup::new(origin.addr()).without_tenure();
    let proxy = setup.clone().start();

    origin.on(
        "/bytes",
        Reply::fresh("body")
            .header("x-a", b"caf\xe9")
            .header("x-a", "2"),
    );
    for response in [
        proxy.get("/bytes"),
        proxy.get("/bytes"),
        proxy.http2().send(get("/bytes")),
    ] {
        response
            .has_status(200)
            .has_body("body")
            .lacks_header("cache-status");
        assert_eq!(response.headers.lines("x-a"), [&b"caf\xe9"[..], b"2"]);
    }
    assert_eq!(origin.count("/bytes"), 3);
    assert!(proxy.connections_by_worker().iter().all(|&count| count > 0));
    proxy
        .send(head("/bytes"))
        .has_header("content-length", "4")
        .has_body("");

    let large = noise(1, 200_000);
    origin.script(
        "/framed",
        [
            Reply::ok(&large).until_close(),
            Reply::ok(&large).trailers(&[("x-sum", "1")]),
        ],
    );
    proxy.get("/framed").has_body(&large);
    assert!(proxy.get("/framed").has_body(&large).trailers.has("x-sum"));

    origin.on(
        "/hints",
        Reply::ok("final").interim(103, &[("link", "</a.css>")]),
    );
    assert_eq!(proxy.get("/hints").has_body("final").interim[0].0, 103);

    let gate = Gate::new();
    origin.on("/cut", Reply::ok("0123456789").held_at(4, &gate).cut_at(6));
    let mut cut = proxy.start(get("/cut"));
    assert_eq!(cut.peek_body(), b"0123");
    gate.open();
    assert!(cut.try_finish().is_err());

    origin.on(
        "/socket",
        Reply::status(101)
            .header("connection", "upgrade")
            .header("upgrade", "websocket"),
    );
    let mut socket = proxy.start(
        get("/socket")
            .header("connection", "upgrade")
            .header("upgrade", "websocket"),
    );
    socket.finish().has_status(101);
    socket.stream().get_mut().write_all(b"ping").unwrap();
    let mut echo = [0; 4];
    socket.stream().read_exact(&mut echo).unwrap();
    assert_eq!(&echo, b"ping");

    origin.stop();
    proxy.get("/bytes").has_status(503);
    origin.restart();
    proxy.get("/bytes").has_status(200);

    let teapot = json!({"match": {"path": "/bytes"}, "direct_response": {"status": 418}});
    proxy.reconfigure(setup.clone().route(teapot)).unwrap();
    proxy.get("/bytes").has_status(418);
    let unknown = json!({"match": {"path": "/"}, "route": {"cluster": "nowhere"}});
    assert!(
        proxy
            .reconfigure(setup.route(unknown))
            .unwrap_err()
            .contains("nowhere")
    );
    proxy.get("/bytes").has_status(418);
}
