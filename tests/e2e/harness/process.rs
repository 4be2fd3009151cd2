//! Child processes that never outlive their test.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

pub use rustix::process::Signal;
use rustix::process::{Pid, Resource, Rlimit, kill_process, kill_process_group, prlimit};
use tempfile::TempDir;

use super::eventually;

const LOG_LINES_SHOWN: usize = 60;

/// A child in a process group of its own, killed on drop. Its output is shown if the test fails.
pub struct Process {
    name: String,
    pid: Pid,
    child: Mutex<Child>,
    /// Kills the group when its standard input closes, which covers a test binary that exits without dropping us.
    watchdog: Child,
    dir: TempDir,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(tempfile::tempdir().unwrap(), command)
    }

    /// Like [`Self::spawn`], and `dir` is removed with the process.
    pub fn spawn_with(dir: TempDir, command: &mut Command) -> Self {
        let name = command.get_program().to_string_lossy().into_owned();
        let log = File::create(dir.path().join("log")).unwrap();
        let child = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {name}: {error}; `make test` sets it up"));
        let watchdog = Command::new("sh")
            .args(["-c", r#"read -r _; kill -s KILL -- "-$0"; rm -rf "$1""#])
            .arg(child.id().to_string())
            .arg(dir.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self {
            name,
            pid: Pid::from_child(&child),
            child: Mutex::new(child),
            watchdog,
            dir,
        }
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.path().join("log")).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid, signal).unwrap();
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        eventually("the process exits", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    /// Polls for `condition`, failing at once if the process exits.
    #[track_caller]
    pub fn wait_until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        eventually(what, || {
            assert_eq!(
                self.exit_status(),
                None,
                "{} exited before {what}:\n{}",
                self.name,
                self.log()
            );
            condition()
        });
    }

    #[track_caller]
    pub fn wait_for_port(&self, addr: SocketAddr) {
        self.wait_until("it listens", || TcpStream::connect(addr).is_ok());
    }

    pub fn resident_bytes(&self) -> u64 {
        self.memory("VmRSS:")
    }

    /// From now on the kernel refuses it more than this much further memory, which ends it.
    pub fn cap_growth(&self, mebibytes: u64) {
        let cap = Some(self.memory("VmData:") + (mebibytes << 20));
        prlimit(
            Some(self.pid),
            Resource::Data,
            Rlimit {
                current: cap,
                maximum: cap,
            },
        )
        .unwrap();
    }

    fn memory(&self, kind: &str) -> u64 {
        let pid = self.pid.as_raw_nonzero();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(kind))
            .unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }
}

pub(super) fn show_log(name: &str, log: &str) {
    // Envoy repeats this for each listener, which would push the test's own message out of sight.
    let is_noise = |line: &str| line.contains("is marked as work-in-progress");
    let lines: Vec<_> = log.lines().filter(|line| !is_noise(line)).collect();
    if lines.is_empty() {
        return;
    }
    let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
    eprintln!("--- log of {name} ---\n{}\n---", tail.join("\n"));
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            show_log(&self.name, &self.log());
        }
        let _ = kill_process_group(self.pid, Signal::KILL);
        let _ = self.watchdog.kill();
        let _ = self.watchdog.wait();
        if let Ok(child) = self.child.get_mut() {
            let _ = child.wait();
        }
    }
}
