//! The files in `examples/` under real control planes, for `make test-mesh`.

mod envoy_gateway;
mod func_e;
mod istio;
mod registry;
mod scenarios;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::*;

const ENVOY_VERSION: &str = include_str!("../../../envoy/VERSION").trim_ascii();

fn programs() -> PathBuf {
    let folder = std::env::var_os("MESH_BIN");
    folder.expect("`make test-mesh` sets MESH_BIN").into()
}

/// One of the control planes' programs, with `home` for all that it reads and writes.
fn program(name: &str, home: &Folder) -> Command {
    let routes = std::fs::read_to_string("/proc/net/route").unwrap();
    let is_isolated = routes
        .lines()
        .skip(1)
        .all(|route| route.starts_with("lo\t"));
    assert!(
        is_isolated,
        "these programs run only in the namespace of `make test-mesh`"
    );
    // pilot-agent keeps the modules that it has pulled in a fixed place, so each program gets its own.
    let private_data =
        r#"mount -t tmpfs none /var/lib && mkdir -p /var/lib/istio/data && exec "$0" "$@""#;
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", private_data])
        .arg(programs().join(name));
    command.env_clear().current_dir(home.path());
    command.env("HOME", home.path()).env("TMPDIR", home.path());
    command
        .env("CLOUD_PLATFORM", "none")
        .env("PATH", std::env::var_os("PATH").unwrap());
    command
}

fn page(addr: SocketAddr, target: &str) -> Option<String> {
    let mut connection = Connection::try_open(addr).ok()?;
    let response = connection.start(get(target)).try_finish().ok()?;
    (response.status == 200).then(|| response.text())
}

/// The sum of the samples whose lines start so, at an Envoy's admin address.
fn metric(admin: SocketAddr, start: &str) -> u64 {
    let page = page(admin, "/stats/prometheus").unwrap();
    let samples = page.lines().filter(|line| line.starts_with(start));
    samples
        .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
        .sum()
}

fn envoy_path() -> PathBuf {
    envoy_command().get_program().into()
}
