//! A primary, a replica and three Sentinels, with a password and TLS that asks for a client's certificate.

use std::collections::HashMap;
use std::process::Command;
use std::sync::Mutex;

use redis::FromRedisValue;

use crate::harness::*;

pub const PASSWORD: &str = "open-sesame";

/// One `redis-server`. Only the test uses its plain port.
struct Server {
    tls: Port,
    plain: Port,
    process: Mutex<Option<Process>>,
}

impl Server {
    fn new() -> Self {
        Self {
            tls: Port::reserve(),
            plain: Port::reserve(),
            process: Mutex::default(),
        }
    }

    fn port(&self) -> u16 {
        self.tls.addr().port()
    }

    fn start(&self, certificates: &Certificates, settings: &str, args: &[&str]) {
        let [ca, certificate, key] =
            ["ca.crt", "tls.crt", "tls.key"].map(|name| certificates.path(name));
        let (dir, tls, plain) = (
            tempfile::tempdir().unwrap(),
            self.port(),
            self.plain.addr().port(),
        );
        let settings = format!(
            "bind 127.0.0.1\nport {plain}\ntls-port {tls}\ntls-replication yes\nrequirepass {PASSWORD}\n\
             tls-ca-cert-file {ca}\ntls-cert-file {certificate}\ntls-key-file {key}\n{settings}"
        );
        std::fs::write(dir.path().join("redis.conf"), settings).unwrap();
        let mut command = Command::new("redis-server");
        command.arg("redis.conf").args(args).current_dir(&dir);
        let process = Process::spawn_with(dir, &mut command);
        process.wait_for_port(self.plain.addr());
        *self.process.lock().unwrap() = Some(process);
    }

    fn start_redis(&self, certificates: &Certificates, primary: Option<&Self>) {
        let role = primary.map_or(String::new(), |primary| {
            format!("replicaof 127.0.0.1 {}", primary.port())
        });
        let settings =
            format!("save \"\"\nmasterauth {PASSWORD}\nrepl-diskless-sync-delay 0\n{role}");
        self.start(certificates, &settings, &[]);
    }

    fn ask<T: FromRedisValue>(&self, command: &str) -> Option<T> {
        let client = redis::Client::open(format!("redis://:{PASSWORD}@{}", self.plain.addr()));
        let words: Vec<_> = command.split(' ').collect();
        let mut connection = client.unwrap().get_connection().ok()?;
        redis::Cmd::new().arg(words).query(&mut connection).ok()
    }

    /// What a Sentinel takes for the primary's port.
    fn named_primary(&self) -> u16 {
        let (_, port): (String, u16) = self.ask("SENTINEL GET-MASTER-ADDR-BY-NAME main").unwrap();
        port
    }

    /// Whether a Sentinel knows its two fellows, and a replica that it could promote.
    fn is_ready(&self) -> bool {
        type List = Vec<HashMap<String, String>>;
        let replicas: List = self.ask("SENTINEL REPLICAS main").unwrap();
        let is_fit = |replica: &HashMap<_, String>| {
            replica["flags"] == "slave" && replica["master-link-status"] == "ok"
        };
        self.ask::<List>("SENTINEL SENTINELS main").unwrap().len() == 2
            && replicas.iter().any(is_fit)
    }
}

pub struct Sentinels {
    pub certificates: Certificates,
    servers: [Server; 2],
    sentinels: [Server; 3],
}

impl Sentinels {
    pub fn start() -> Self {
        let (certificates, servers) = (
            Certificates::new("redis.test"),
            [Server::new(), Server::new()],
        );
        servers[0].start_redis(&certificates, None);
        servers[1].start_redis(&certificates, Some(&servers[0]));
        // A Sentinel looks for replicas only every ten seconds.
        eventually("the replica is in step", || {
            servers[1]
                .ask::<String>("INFO replication")
                .is_some_and(|info| info.contains("master_link_status:up"))
        });
        let settings = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel auth-pass main {PASSWORD}\n\
             sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 3000",
            servers[0].port()
        );
        let sentinels = [(); 3].map(|()| Server::new());
        for sentinel in &sentinels {
            sentinel.start(&certificates, &settings, &["--sentinel"]);
        }
        Self {
            certificates,
            servers,
            sentinels,
        }
    }

    /// The certificates have a name, and the servers are reached by address.
    fn options(&self) -> String {
        let [ca, certificate, key] =
            ["ca.crt", "tls.crt", "tls.key"].map(|name| self.certificates.path(name));
        format!("ca_file={ca}&cert_file={certificate}&key_file={key}&server_name=redis.test")
    }

    pub fn url(&self) -> String {
        let sentinels = self
            .sentinels
            .each_ref()
            .map(|sentinel| sentinel.tls.addr().to_string());
        format!(
            "rediss+sentinel://:{PASSWORD}@{}/main?{}",
            sentinels.join(","),
            self.options()
        )
    }

    /// One Sentinel, as if it were the primary.
    pub fn url_of_a_sentinel(&self) -> String {
        format!("redis://:{PASSWORD}@{}", self.sentinels[0].plain.addr())
    }

    /// Gives the Sentinels a password that is not the primary's.
    pub fn set_their_password(&self, password: &str) {
        for sentinel in &self.sentinels {
            let command = format!("ACL SETUSER default resetpass >{password}");
            sentinel.ask::<()>(&command).unwrap();
        }
    }

    /// It has no password.
    pub fn url_of_primary(&self) -> String {
        format!("rediss://{}?{}", self.roles().0.tls.addr(), self.options())
    }

    /// The primary and the replica.
    fn roles(&self) -> (&Server, &Server) {
        match &self.servers {
            [first, second] if first.port() == self.sentinels[0].named_primary() => (first, second),
            [first, second] => (second, first),
        }
    }

    /// Has `cause` act on the primary, and waits until every Sentinel names the other server.
    fn fail_over(&self, cause: impl FnOnce(&Server)) {
        eventually("the Sentinels are ready", || {
            self.sentinels.iter().all(Server::is_ready)
        });
        let (old, new) = self.roles();
        cause(old);
        eventually("the replica has been promoted", || {
            self.sentinels
                .iter()
                .all(|sentinel| sentinel.named_primary() == new.port())
        });
    }

    pub fn fail_over_by_killing(&self) {
        self.fail_over(|primary| *primary.process.lock().unwrap() = None);
        let (primary, killed) = self.roles();
        killed.start_redis(&self.certificates, Some(primary));
    }

    pub fn fail_over_on_request(&self) {
        self.fail_over(|_| {
            eventually("a Sentinel begins the failover", || {
                self.sentinels[0]
                    .ask::<()>("SENTINEL FAILOVER main")
                    .is_some()
            });
        });
    }
}
