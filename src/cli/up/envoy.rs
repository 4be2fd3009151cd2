//! One Envoy process: started, watched, and never left behind.

use std::net::{SocketAddr, TcpListener};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::bootstrap::{Node, TOKEN_VARIABLE};

const START_LIMIT: Duration = Duration::from_secs(120);
const STOP_LIMIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

pub struct Envoy {
    process: Child,
    /// Holds the configuration, which may hold tokens, until Envoy has read it.
    folder: Option<TempDir>,
    admin_address_file: PathBuf,
}

/// Where a running Envoy listens.
pub struct Addresses {
    pub listen: SocketAddr,
    pub admin: SocketAddr,
}

impl Envoy {
    pub fn spawn(
        program: &Path,
        node: &Node,
        workers: Option<NonZeroU16>,
        token: Option<&str>,
    ) -> anyhow::Result<Self> {
        // Envoy sets SO_REUSEPORT, so it would silently share a port with another Envoy.
        for (address, flag) in [(node.listen, "--listen"), (node.admin, "--admin")] {
            TcpListener::bind(address).with_context(|| format!("cannot use {flag} {address}"))?;
        }
        let folder = private_folder().context("cannot make a temporary folder")?;
        let bootstrap = folder.path().join("envoy.json");
        let admin_address_file = folder.path().join("admin");
        std::fs::write(&bootstrap, node.bootstrap()?.to_string())?;

        let mut command = Command::new(program);
        command
            .arg("--config-path")
            .arg(bootstrap)
            .arg("--admin-address-path")
            .arg(&admin_address_file)
            .args(["--disable-hot-restart", "--file-flush-interval-msec", "200"])
            .args(["--log-level", "error", "--component-log-level", "wasm:warn"])
            .args(["--log-format", "envoy: %l: %v"])
            .args(
                workers
                    .iter()
                    .flat_map(|n| ["--concurrency".into(), n.to_string()]),
            )
            .envs(token.map(|token| (TOKEN_VARIABLE, token)))
            .stdin(Stdio::null())
            // A group of its own, so that stopping it also stops whatever a wrapper script started.
            .process_group(0)
            .kill_on_drop(true);
        die_with_parent(&mut command);
        let process = command
            .spawn()
            .with_context(|| format!("cannot run {}", program.display()))?;
        Ok(Self {
            process,
            folder: Some(folder),
            admin_address_file,
        })
    }

    /// Waits until this Envoy serves requests.
    pub async fn ready(&mut self) -> anyhow::Result<Addresses> {
        let client = reqwest::Client::builder().no_proxy().build()?;
        let file = self.admin_address_file.clone();
        let serving = async {
            loop {
                if let Some(addresses) = probe(&client, &file).await {
                    return addresses;
                }
                sleep(POLL).await;
            }
        };
        let addresses = tokio::select! {
            failure = self.exited() => return Err(failure),
            found = timeout(START_LIMIT, serving) => {
                found.map_err(|_| anyhow!("Envoy did not start in {START_LIMIT:?}"))?
            }
        };
        self.folder = None;
        Ok(addresses)
    }

    /// Waits for an exit that nobody asked for.
    pub async fn exited(&mut self) -> anyhow::Error {
        match self.process.wait().await {
            Ok(status) => anyhow!("Envoy stopped ({status})"),
            Err(error) => anyhow!(error).context("cannot wait for Envoy"),
        }
    }

    pub async fn stop(mut self) {
        for signal in [Signal::TERM, Signal::KILL] {
            let id = self.process.id().and_then(|id| id.try_into().ok());
            let Some(group) = id.and_then(Pid::from_raw) else {
                return;
            };
            // This fails only if the group is gone already.
            let _ = kill_process_group(group, signal);
            let _ = timeout(STOP_LIMIT, self.process.wait()).await;
        }
    }
}

fn private_folder() -> std::io::Result<TempDir> {
    let owner_only = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    tempfile::Builder::new()
        .prefix("tenure-")
        .permissions(owner_only)
        .tempdir()
}

async fn probe(client: &reqwest::Client, admin_address_file: &Path) -> Option<Addresses> {
    let admin = std::fs::read_to_string(admin_address_file).ok()?;
    let admin: SocketAddr = admin.trim().parse().ok()?;
    let get = async |path| {
        let response = client.get(format!("http://{admin}/{path}")).send().await;
        response.ok()?.error_for_status().ok()
    };
    get("ready").await?;
    let listeners: Value = get("listeners?format=json").await?.json().await.ok()?;
    let bound = &listeners["listener_statuses"][0]["local_address"]["socket_address"];
    let ip = bound["address"].as_str()?.parse().ok()?;
    let port = bound["port_value"].as_u64()?.try_into().ok()?;
    let listen = SocketAddr::new(ip, port);
    Some(Addresses { listen, admin })
}

/// Has the kernel end the child if this process is killed outright.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    use rustix::process::{getpid, getppid, set_parent_process_death_signal};

    let parent = getpid();
    let ask = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() != Some(parent) {
            return Err(rustix::io::Errno::SRCH.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec, `ask` makes two system calls and neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
