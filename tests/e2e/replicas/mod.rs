//! Replicas of the sidecar on Redis: one server, a primary that moves, and Sentinel with TLS.

mod sentinel;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use self::sentinel::{PASSWORD, Sentinels};
use crate::harness::*;
use crate::history::{self, Findings, let_it_run};
use crate::leases::leased;
use crate::limits::sidecar::poll;

/// An origin role and two leasing caches, whose calls go to two replicas in turn.
struct Fleet {
    replicas: [Sidecar; 2],
    front: Proxy,
    caches: [Proxy; 2],
    _application: Origin,
}

impl Fleet {
    fn start(redis: &str) -> Self {
        let application = history::application();
        application.keep_no_record();
        let replicas = [(); 2].map(|()| Sidecar::start(json!({"redis": redis})));
        let name = format!("replicas-{}", replicas[0].addr().port());
        let hosts = load_assignment(&name, &replicas.each_ref().map(Sidecar::addr));
        let cluster = json!({"name": name, "connect_timeout": "1s", "load_assignment": hosts});
        let proxy = |upstream, mut settings: Value| {
            settings["sidecar"] = json!({"cluster": name, "token": SIDECAR_TOKEN});
            Setup::new(upstream)
                .raw_cluster(cluster.clone())
                .settings(settings)
                .start()
        };
        let front = proxy(application.addr(), json!({"role": "origin"}));
        let caches = [(); 2].map(|()| proxy(front.addr(), json!({"consistency": "invalidate"})));
        replicas
            .iter()
            .for_each(|replica| replica.wait_for_caches(2));
        Self {
            replicas,
            front,
            caches,
            _application: application,
        }
    }

    /// Records a history in which each disturbance is followed by leased reads and confirmed writes.
    fn record(&self, disturbances: &[&dyn Fn()]) -> Findings {
        let disturb = || {
            let_it_run();
            for disturbance in disturbances {
                disturbance();
                let_it_run();
                let confirmed = self.front.stat("writes_confirmed");
                eventually("writes are confirmed again", || {
                    self.front.stat("writes_confirmed") > confirmed + 40
                });
            }
        };
        let caches = self.caches.each_ref().map(Proxy::addr);
        history::record(&caches, self.front.addr(), history::wanted_reads(), disturb)
    }

    fn purges_both_caches(&self) {
        self.caches.iter().for_each(|cache| _ = leased(cache, "/1"));
        self.replicas[1]
            .post("/v1/purges", json!({"all": true}))
            .has_body(r#"{"confirmed":2,"lapsed":0}"#);
    }
}

#[test]
fn replicas_on_redis_are_one_authority_and_survive_its_loss() {
    let redis = Redis::start();
    let fleet = Fleet::start(&redis.url());
    let findings = fleet.record(&[
        &|| fleet.replicas[0].kill(),
        &|| fleet.replicas[0].restart(),
        &|| _ = redis.command("FLUSHALL"),
        &|| redis.restart(),
    ]);
    findings.keep_the_promise();
    fleet.purges_both_caches();
}

#[test]
fn no_write_is_missed_in_a_sentinel_failover_with_tls() {
    let sentinels = Sentinels::start();
    let fleet = Fleet::start(&sentinels.url());
    let findings = fleet.record(&[
        &|| sentinels.fail_over_by_killing(),
        // The old primary goes on taking writes for seconds, and only the restarted replica has reason to leave it.
        &|| {
            sentinels.fail_over_on_request();
            fleet.replicas[0].restart();
        },
    ]);
    findings.keep_the_promise();
    fleet.purges_both_caches();
}

/// Stands for a Kubernetes Service or a DNS name: new connections go to the target, and old ones stay where they are.
fn moving_address(target: Arc<Mutex<SocketAddr>>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let addr = listener.local_addr().unwrap();
    let relay = |mut from: TcpStream, mut to: TcpStream| {
        thread::spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(std::net::Shutdown::Both)
        })
    };
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            if let Ok(server) = TcpStream::connect(*target.lock().unwrap()) {
                relay(client.try_clone().unwrap(), server.try_clone().unwrap());
                relay(server, client);
            }
        }
    });
    addr
}

/// The epoch in which it answers a poll now, if it does.
fn epoch(replica: &Sidecar) -> Option<Value> {
    let response = replica.post("/v1/polls", poll(1));
    let answer: Value = serde_json::from_str(&response.text()).ok()?;
    (response.status == 200).then(|| answer["epoch"].clone())
}

#[test]
fn a_replica_leaves_a_primary_that_has_moved_before_another_begins_on_the_new_one() {
    let [old, new] = [Redis::start(), Redis::start()];
    let target = Arc::new(Mutex::new(old.addr()));
    let settings = json!({"redis": format!("redis://{}", moving_address(target.clone()))});
    let first = Sidecar::start(settings.clone());
    let mut before = None;
    eventually("the first answers", || {
        before = epoch(&first);
        before.is_some()
    });

    *target.lock().unwrap() = new.addr();
    let second = Sidecar::start(settings);
    eventually("the second answers", || epoch(&second).is_some());
    assert_ne!(epoch(&first), before, "both are authorities");
    eventually("they agree", || {
        epoch(&first).is_some_and(|epoch_of_first| Some(epoch_of_first) == epoch(&second))
    });
}

fn readiness(sidecar: &Sidecar) -> u16 {
    Connection::open(sidecar.addr()).send(get("/readyz")).status
}

#[track_caller]
fn complains(redis: &str, cause: &str) {
    let sidecar = Sidecar::start(json!({"redis": redis}));
    sidecar.with_process(|process| {
        process.wait_until(cause, || process.log().contains(cause));
        assert!(!process.log().contains(PASSWORD));
    });
    assert_eq!(epoch(&sidecar), None);
    assert_eq!(readiness(&sidecar), 503);
}

#[test]
fn a_sidecar_that_is_not_let_in_says_why_and_trusts_no_stranger() {
    let sentinels = Sentinels::start();
    let (url, strangers) = (sentinels.url(), Certificates::new("redis.test"));
    let ca = sentinels.certificates.path("ca.crt");
    complains(
        &url.replace(&ca, &strangers.path("ca.crt")),
        "invalid peer certificate",
    );
    complains(
        &url.replace("=redis.test", "=other.test"),
        "not valid for name",
    );
    complains(&url.replace(PASSWORD, "wrong"), "set sentinel_password");
    complains(&url.replace("/main", "/other"), "knows no primary called");

    let direct = Sidecar::start(json!({"redis": sentinels.url_of_primary()}));
    let password = format!("TENURE_REDIS_PASSWORD={PASSWORD}\n");
    direct.restart_under(&[&password]);
    eventually("it is let in", || readiness(&direct) == 200);

    let with_tls = sentinels.url_of_primary();
    let without_tls = with_tls
        .split('?')
        .next()
        .unwrap()
        .replace("rediss", "redis");
    complains(&without_tls, "write rediss for redis");
    complains(&sentinels.url_of_a_sentinel(), "is a Sentinel");

    sentinels.set_their_password("another");
    complains(&url, "$TENURE_SENTINEL_PASSWORD");
    let by_sentinels = Sidecar::start(json!({"redis": url}));
    by_sentinels.restart_under(&["TENURE_SENTINEL_PASSWORD=another\n"]);
    eventually("they let it in", || readiness(&by_sentinels) == 200);

    let mut command = tenure();
    command.args(["serve", "--listen", "127.0.0.1:0"]);
    let process = Process::spawn(command.env("TENURE_REDIS", url.replace("ca.crt", "absent.crt")));
    assert!(!process.wait_for_exit().success());
    assert!(process.log().contains("cannot use Redis's ca_file"));
}

#[test]
fn a_sidecar_says_when_redis_is_not_of_the_kind_that_its_url_names() {
    let redis = Redis::start();
    let ca = Certificates::new("redis.test");
    let with_tls = format!("rediss://{}?ca_file={}", redis.addr(), ca.path("ca.crt"));
    complains(&with_tls, "write redis for rediss");
    let bus = Port::reserve().addr().port().to_string();
    redis.restart_with(&["--cluster-enabled", "yes", "--cluster-port", &bus]);
    complains(&redis.url(), "cluster mode is not supported");
}

#[test]
fn a_replica_runs_as_a_user_with_the_documented_acl() {
    let docs = std::fs::read_to_string(checkout().join("docs/tier.md")).unwrap();
    let rules = docs
        .split('`')
        .find(|code| code.starts_with("~tenure"))
        .unwrap();
    let redis = Redis::start();
    redis.command(&format!("ACL SETUSER tenure on >{PASSWORD} {rules}"));
    let url = format!("redis://tenure:{PASSWORD}@{}", redis.addr());
    let sidecar = Sidecar::start(json!({"redis": url}));
    eventually("it answers a poll", || epoch(&sidecar).is_some());
    sidecar.with_process(|process| assert!(!process.log().contains("NoPerm"), "{}", process.log()));
}
