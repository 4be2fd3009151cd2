//! `tenure up`.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::{run, tenure};
use crate::harness::*;

pub struct Stack {
    pub process: Process,
    addr: SocketAddr,
}

impl Stack {
    pub fn start(command: &mut Command) -> Self {
        let process = Process::spawn(command.args([
            "--listen",
            "127.0.0.1:0",
            "--sidecar",
            "127.0.0.1:0",
            "--workers",
            "2",
        ]));
        process.wait_until("it is up", || process.log().contains("Ctrl-C"));
        let addr = announced(&process, "Caching");
        Self { process, addr }
    }

    pub fn send(&self, request: Request) -> Response {
        Connection::open(self.addr).send(request)
    }

    pub fn get(&self, target: &str) -> Response {
        self.send(get(target))
    }

    pub fn stops_on(&self, signal: Signal) {
        self.process.signal(signal);
        assert!(self.process.wait_for_exit().success());
        assert!(
            TcpStream::connect(self.addr).is_err(),
            "Envoy outlived `tenure up`"
        );
    }
}

/// The address at the end of the line that starts with `word`.
pub fn announced(process: &Process, word: &str) -> SocketAddr {
    let log = process.log();
    let line = log.lines().find(|line| line.starts_with(word)).unwrap();
    let url = line.rsplit("http://").next().unwrap();
    url.split('/').next().unwrap().parse().unwrap()
}

pub fn up(origin: &str) -> Command {
    let mut command = tenure();
    command.args(["up", "--origin", origin]);
    command
}

#[test]
fn it_caches_an_origin_with_the_given_settings_and_stops_on_sigterm() {
    let (origin, folder) = (Origin::start(), Folder::new());
    origin.on("/page", Reply::fresh("hello"));
    let settings = folder.write("settings.yaml", "name: edge\npurge_token: {env: PURGE}\n");
    let mut command = up(&format!("http://{}", origin.addr()));
    command.arg("--access-log").arg("--config").arg(settings);
    let stack = Stack::start(command.env("PURGE", "sesame").env("TMPDIR", folder.path()));

    stack.get("/page").is_stored();
    stack.get("/page").is_hit().has_body("hello");
    assert_eq!(origin.last("/page").value("host"), HOST);
    stack
        .send(request("PURGE", "/page").header("authorization", "Bearer sesame"))
        .has_status(200);
    stack.get("/page").is_stored();

    let admin = announced(&stack.process, "Metrics");
    eventually("the hit is counted", || {
        let metrics = Connection::open(admin)
            .send(get("/stats/prometheus"))
            .text();
        metrics.contains("\ntenure_hits{cache=\"edge\"} 1\n")
    });
    eventually("the hit is logged", || {
        stack.process.log().contains("\"edge; hit")
    });
    assert_eq!(
        folder.path().read_dir().unwrap().count(),
        1,
        "a temporary file is left"
    );
    stack.stops_on(Signal::TERM);
    assert!(!stack.process.log().contains("sesame"));
}

#[test]
fn with_no_origin_it_serves_an_example_site_and_stops_on_ctrl_c() {
    let stack = Stack::start(tenure().arg("up"));
    assert!(
        stack
            .process
            .log()
            .contains(&format!("curl -i http://{}/ ", stack.addr))
    );
    let first = stack.get("/");
    first.is_stored();
    stack.get("/").is_hit().has_body(first.body);
    stack.get("/account").is_not_stored();
    stack.stops_on(Signal::INT);
}

/// A TLS server for `localhost` in front of `origin`, with a new certificate in NAME.pem.
fn tls_in_front_of(origin: &Origin, port: &Port, folder: &Folder, name: &str) -> Process {
    let mut openssl = Command::new("openssl");
    openssl.current_dir(folder.path()).args(
        "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=DNS:localhost".split(' '),
    );
    run(openssl.args([
        "-keyout",
        &format!("{name}.key"),
        "-out",
        &format!("{name}.pem"),
    ]))
    .exits(0);
    let file = |kind| json!({"filename": folder.path().join(format!("{name}.{kind}"))});
    let address = |addr: SocketAddr| json!({"socket_address": {"address": addr.ip(), "port_value": addr.port()}});
    let extensions = "type.googleapis.com/envoy.extensions";
    let bootstrap = json!({"static_resources": {
        "listeners": [{"address": address(port.addr()), "filter_chains": [{
            "transport_socket": {"name": "tls", "typed_config": {
                "@type": format!("{extensions}.transport_sockets.tls.v3.DownstreamTlsContext"),
                "common_tls_context": {"tls_certificates": [{"certificate_chain": file("pem"), "private_key": file("key")}]},
            }},
            "filters": [{"name": "tcp", "typed_config": {
                "@type": format!("{extensions}.filters.network.tcp_proxy.v3.TcpProxy"),
                "stat_prefix": "tls",
                "cluster": "origin",
            }}],
        }]}],
        "clusters": [{"name": "origin", "load_assignment": load_assignment("origin", &[origin.addr()])}],
    }});
    let mut envoy = envoy_command();
    envoy.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        &bootstrap.to_string(),
    ]);
    let server = Process::spawn(&mut envoy);
    server.wait_for_port(port.addr());
    server
}

#[test]
fn an_https_origin_is_verified_and_gets_its_own_host() {
    let (origin, port, folder) = (Origin::start(), Port::reserve(), Folder::new());
    let stale = Reply::ok("old")
        .cache_control("max-age=1, stale-while-revalidate=600")
        .header("age", "5");
    origin.script("/page", [stale, Reply::fresh("new")]);
    let host = format!("localhost:{}", port.addr().port());
    let server = tls_in_front_of(&origin, &port, &folder, "trusted");
    let trusting = |url: String| {
        Stack::start(
            up(&url)
                .arg("--ca-file")
                .arg(folder.path().join("trusted.pem")),
        )
    };

    let stack = trusting(format!("https://{host}"));
    stack.get("/page").is_stored().has_body("old");
    eventually("the background refresh is stored", || {
        stack.get("/page").text() == "new"
    });
    assert!(
        origin
            .requests("/page")
            .iter()
            .all(|request| request.value("host") == host)
    );

    let by_another_name = trusting(format!("https://{}", port.addr()));
    by_another_name.get("/refused").has_status(503);

    drop(server);
    let _impostor = tls_in_front_of(&origin, &port, &folder, "unknown");
    (0..3).for_each(|_| _ = stack.get("/refused").has_status(503));
    assert_eq!(origin.count("/refused"), 0);

    #[cfg(target_os = "linux")]
    {
        stack.process.signal(Signal::KILL);
        eventually("Envoy dies with `tenure up`", || {
            TcpStream::connect(stack.addr).is_err()
        });
    }
}

#[test]
fn it_says_why_it_cannot_start() {
    let folder = Folder::new();
    let up = || up("http://127.0.0.1:1");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    run(up().args(["--listen", &taken]))
        .exits(1)
        .says(&taken)
        .says("in use");

    let misspelt = folder.write("settings.json", r#"{"capasity": "1GiB"}"#);
    run(up().arg("--config").arg(misspelt))
        .exits(1)
        .says("did you mean `capacity`");
    run(up().env_remove("TENURE_WASM"))
        .exits(1)
        .says("make wasm && cp dist/tenure.wasm");
    run(tenure().args(["up", "--origin", "127.0.0.1:8000"]))
        .exits(2)
        .says("expected http://");

    let not_wasm = folder.write("tenure.wasm", "text");
    run(up()
        .args(["--listen", "127.0.0.1:0", "--wasm"])
        .arg(not_wasm))
    .exits(1)
    .says("Envoy stopped");
}

#[test]
fn envoy_is_found_on_the_path_and_then_through_func_e() {
    let folder = Folder::new();
    let script = |name, body: &str| {
        let file = folder.write(name, format!("#!/bin/sh\n{body}\n"));
        std::fs::set_permissions(&file, PermissionsExt::from_mode(0o755)).unwrap();
        file
    };
    let found = || {
        let mut command = up("http://127.0.0.1:1");
        run(command
            .args(["--listen", "127.0.0.1:0"])
            .env_remove("ENVOY")
            .env("PATH", folder.path()))
    };
    let downloaded = script("downloaded", "exit 7");
    script(
        "func-e",
        &format!(
            "[ \"$1\" = which ] && echo downloading && echo {}",
            downloaded.display()
        ),
    );
    found().exits(1).says("exit status: 7");
    script("envoy", "exit 8");
    found().exits(1).says("exit status: 8");
}
