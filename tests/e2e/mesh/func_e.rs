//! func-e on a machine where it has not run before.

use std::net::SocketAddr;
use std::process::Command;

use sha2::{Digest, Sha256};

use super::{ENVOY_VERSION, envoy_path, metric, page, program, programs};
use crate::harness::*;
use crate::operators::bundled::as_if_built;
use crate::operators::up::{Stack, up};

/// Has `command` keep func-e's files in `home`, and gives a site from which it downloads the pinned Envoy.
fn releases(command: &mut Command, home: &Folder) -> Origin {
    let envoy = envoy_path();
    let mut tar = Command::new("tar");
    tar.args([
        "--create",
        "--use-compress-program=gzip -1",
        "--transform=s,.*,envoy/bin/envoy,",
    ]);
    let tarball = tar
        .current_dir(envoy.parent().unwrap())
        .arg(envoy.file_name().unwrap())
        .output()
        .unwrap()
        .stdout;
    let site = Origin::start();
    let url = |path| format!("http://{}/{path}", site.addr());
    let tarballs = json!({"linux/amd64": url("envoy.tar.gz"), "linux/arm64": url("envoy.tar.gz")});
    let index = json!({
        "versions": {ENVOY_VERSION: {"releaseDate": "2026-01-01", "tarballs": tarballs}},
        "sha256sums": {"envoy.tar.gz": format!("{:x}", Sha256::digest(&tarball))},
    });
    site.on("/versions.json", Reply::ok(index.to_string()));
    site.on("/envoy.tar.gz", Reply::ok(tarball));
    command.env("ENVOY_VERSIONS_URL", url("versions.json"));
    for place in ["CONFIG_HOME", "DATA_HOME", "STATE_HOME", "RUNTIME_DIR"] {
        command.env(format!("FUNC_E_{place}"), home.path().join(place));
    }
    site
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn runs_the_bundled_configuration() {
    let [listener, origin, admin] =
        [8080, 8000, 9901].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    let folder = as_if_built();
    let mut command = program("func-e", &folder);
    command
        .args(["run", "-c"])
        .arg(checkout().join("envoy/envoy.yaml"));
    let _releases = releases(&mut command, &folder);
    let origin = Origin::start_on(Port::reserve_at(origin));
    origin.on("/page", Reply::fresh("hello"));
    let process = Process::spawn(&mut command);
    process.wait_until("Envoy is ready", || page(admin, "/ready").is_some());
    Connection::open(listener).send(get("/page")).is_stored();
    Connection::open(listener)
        .send(get("/page"))
        .is_hit()
        .has_body("hello");
    eventually("the hit is counted", || metric(admin, "tenure_hits") == 1);
    process.signal(Signal::INT);
    assert!(process.wait_for_exit().success());
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn provides_the_envoy_of_tenure_up() {
    let (home, origin) = (Folder::new(), Origin::start());
    origin.on("/page", Reply::fresh("hello"));
    let mut command = up(&format!("http://{}", origin.addr()));
    // With nothing else on the PATH, it can neither find another Envoy nor fetch one.
    command.env_remove("ENVOY").env("PATH", programs());
    let releases = releases(&mut command, &home);
    let stack = Stack::start(command.env("TENURE_TOOLS", home.path()));
    stack.get("/page").is_stored();
    stack.get("/page").is_hit().has_body("hello");
    assert_eq!(releases.count("/envoy.tar.gz"), 1);
    stack.stops_on(Signal::TERM);
}
