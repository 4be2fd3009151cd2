//! The real `tenure serve`.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Mutex;

use tempfile::TempDir;

use super::{
    Connection, Port, Process, Request, Response, Value, cluster_name, eventually, get, json,
    request,
};

pub const SIDECAR_TOKEN: &str = "sidecar-token";

/// The command under test: `$TENURE`, or the one that Cargo has built.
pub fn tenure() -> Command {
    let mut command =
        Command::new(std::env::var_os("TENURE").unwrap_or(env!("CARGO_BIN_EXE_tenure").into()));
    command
        .env_remove("TENURE_TOKEN")
        .env_remove("TENURE_REDIS")
        .env_remove("TENURE_REDIS_PASSWORD")
        .env_remove("TENURE_SENTINEL_PASSWORD")
        .env_remove("TENURE_SIDECAR");
    command
}

pub struct Sidecar {
    port: Port,
    pub dir: TempDir,
    process: Mutex<Option<Process>>,
}

impl Sidecar {
    /// Unless the settings say otherwise, it has [`SIDECAR_TOKEN`] and a volume lease of one second.
    /// Relative paths are in [`Sidecar::dir`].
    pub fn start(mut settings: Value) -> Self {
        settings
            .as_object_mut()
            .unwrap()
            .entry("token")
            .or_insert(SIDECAR_TOKEN.into());
        if settings["leases"]["volume"].is_null() {
            settings["leases"]["volume"] = "1s".into();
        }
        let sidecar = Self {
            port: Port::reserve(),
            dir: tempfile::tempdir().unwrap(),
            process: Mutex::default(),
        };
        std::fs::write(
            sidecar.dir.path().join("settings.json"),
            settings.to_string(),
        )
        .unwrap();
        sidecar.restart();
        sidecar
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// The filter's `sidecar` setting.
    pub fn setting(&self) -> Value {
        json!({"cluster": cluster_name(self.addr()), "token": SIDECAR_TOKEN})
    }

    /// As `kill -9`.
    pub fn kill(&self) {
        *self.process.lock().unwrap() = None;
    }

    pub fn restart(&self) {
        self.restart_under(&[]);
    }

    /// Restarts it through a command that runs its arguments, such as `prlimit`.
    pub fn restart_under(&self, wrapper: &[&str]) {
        self.restart_as(wrapper, tenure().get_program());
    }

    /// Restarts it as another build of the command.
    pub fn restart_as(&self, wrapper: &[&str], program: &OsStr) {
        self.kill();
        let mut command = Command::new("env");
        command
            .args(["-u", "TENURE_TOKEN", "-u", "TENURE_REDIS"])
            .args(wrapper)
            .arg(program);
        command.args([
            "serve",
            "--config",
            "settings.json",
            "--listen",
            &self.addr().to_string(),
        ]);
        let process = Process::spawn(command.current_dir(&self.dir));
        process.wait_for_port(self.addr());
        *self.process.lock().unwrap() = Some(process);
    }

    pub fn with_process<T>(&self, act: impl FnOnce(&Process) -> T) -> T {
        act(self.process.lock().unwrap().as_ref().unwrap())
    }

    /// Sends a request with the token on a new connection, without waiting.
    pub fn begin(&self, request: Request) -> Connection {
        let mut connection = Connection::open(self.addr());
        connection.start(request.header("authorization", format!("Bearer {SIDECAR_TOKEN}")));
        connection
    }

    pub fn send(&self, request: Request) -> Response {
        self.begin(request).finish()
    }

    pub fn post(&self, path: &str, message: Value) -> Response {
        self.send(request("POST", path).body(message.to_string()))
    }

    /// A sample of `/metrics`, by its name and labels without the common prefix.
    pub fn metric(&self, name: &str) -> f64 {
        let (page, prefix) = (
            self.send(get("/metrics")).text(),
            format!("tenure_sidecar_{name} "),
        );
        page.lines()
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
            .unwrap_or(0.0)
    }

    #[track_caller]
    pub fn wait_for_caches(&self, count: usize) {
        eventually(&format!("{count} caches are connected"), || {
            self.send(get("/"))
                .text()
                .matches("<td>connected</td>")
                .count()
                == count
        });
    }
}
