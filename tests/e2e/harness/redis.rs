//! Redis, for the sidecar's replicas.

use std::process::Command;
use std::sync::Mutex;

use tempfile::TempDir;

use super::{Connection, Port, Process};

/// `redis-server` from the PATH, where `make test` puts it. A restart keeps only what `SAVE` wrote.
pub struct Redis {
    port: Port,
    dir: TempDir,
    process: Mutex<Option<Process>>,
}

impl Redis {
    pub fn start() -> Self {
        let redis = Self {
            port: Port::reserve(),
            dir: tempfile::tempdir().unwrap(),
            process: Mutex::default(),
        };
        redis.restart();
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.port.addr())
    }

    pub fn addr(&self) -> std::net::SocketAddr {
        self.port.addr()
    }

    pub fn kill(&self) {
        *self.process.lock().unwrap() = None;
    }

    pub fn restart(&self) {
        self.restart_with(&[]);
    }

    pub fn restart_with(&self, args: &[&str]) {
        self.kill();
        let (address, mut command) = (self.port.addr(), Command::new("redis-server"));
        command.args([
            "--bind",
            &address.ip().to_string(),
            "--port",
            &address.port().to_string(),
            "--save",
            "",
            "--enable-debug-command",
            "local",
        ]);
        let process = Process::spawn(command.args(args).current_dir(&self.dir));
        process.wait_for_port(address);
        *self.process.lock().unwrap() = Some(process);
    }

    /// Sends one inline command, whose answer is a word or a number.
    pub fn command(&self, command: &str) -> String {
        use std::io::{BufRead, Write};
        let mut connection = Connection::open(self.port.addr());
        write!(connection.stream().get_mut(), "{command}\r\n").unwrap();
        let answer = connection.stream().lines().next().unwrap().unwrap();
        answer.strip_prefix(['+', ':']).expect(&answer).to_owned()
    }
}
