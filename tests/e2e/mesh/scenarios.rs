//! What must hold wherever a control plane has put a cache.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use super::{metric, page};
use crate::harness::filters::bearer;
use crate::harness::*;
use crate::history::Finish;
use crate::operators::run;

/// The share of `/canary` that the second version gets, in percent.
pub const CANARY_WEIGHT: u32 = 25;
/// What the CORS policy allows.
pub const SITES: [&str; 2] = ["https://a.test", "https://b.test"];

/// A proxy before two versions of [`application`]. Its policies verify a token if there is one, let only
/// alice see `/admin`, answer CORS, split `/canary`, and greet those who send `x-beta`.
pub trait Deployment: Sync {
    fn addr(&self) -> SocketAddr;
    fn admin(&self) -> SocketAddr;
    fn host(&self) -> &str;
    fn log(&self) -> String;
    /// The cache's resource, as the example has it.
    fn plugin(&self) -> Value;
    /// Hands the control plane that resource, or takes it away.
    fn apply(&self, plugin: Option<&Value>);
}

/// Where each API keeps a plugin's settings and its image, as JSON pointers.
fn pointers(plugin: &Value) -> (&'static str, &'static str) {
    match plugin["kind"].as_str().unwrap() {
        "TrafficExtension" => ("/spec/wasm/pluginConfig", "/spec/wasm/url"),
        "WasmPlugin" => ("/spec/pluginConfig", "/spec/url"),
        _ => ("/spec/wasm/0/config", "/spec/wasm/0/code/image/url"),
    }
}

pub fn with_setting(plugin: &Value, name: &str, value: Value) -> Value {
    let mut changed = plugin.clone();
    changed.pointer_mut(pointers(plugin).0).unwrap()[name] = value;
    changed
}

pub fn name_of(plugin: &Value) -> &str {
    plugin.pointer(pointers(plugin).0).unwrap()["name"]
        .as_str()
        .unwrap()
}

pub fn application(version: &'static str) -> Origin {
    let origin = Origin::start();
    origin.handle(move |request| {
        let reply = match request.path() {
            "/canary" => Reply::fresh(version),
            "/admin" => Reply::ok("secret").cache_control("public, max-age=600"),
            // The token, or the user that a route has taken from what the authentication filter left.
            "/me" => Reply::fresh(request.value("authorization") + &request.value("x-greeting")),
            "/validated" if request.value("if-none-match") == "\"1\"" => {
                return Reply::status(304)
                    .cache_control("no-cache")
                    .header("etag", "\"1\"");
            }
            "/validated" => Reply::ok("same")
                .cache_control("no-cache")
                .header("etag", "\"1\""),
            "/large" => Reply::fresh(noise(1, 300_000)),
            "/absent" => Reply::status(404).body("gone").cache_control("max-age=600"),
            "/shared" => Reply::ok("shared").cache_control("public, max-age=600"),
            _ => Reply::fresh("page"),
        };
        reply.header("content-type", "text/plain")
    });
    origin
}

fn ask(deployment: &impl Deployment, request: Request) -> Response {
    Connection::open(deployment.addr()).send(request.host(deployment.host()))
}

/// Waits until eight new connections in a row show what is expected.
#[track_caller]
fn wait_until(deployment: &impl Deployment, what: &str, holds: impl Fn(&Response) -> bool) {
    eventually(what, || {
        (0..8).all(|_| holds(ask(deployment, get("/shared")).has_status(200)))
    });
}

fn has_no_cache(response: &Response) -> bool {
    !response.headers.has("cache-status")
}

pub fn wait_until_routed(deployment: &impl Deployment) {
    eventually("the application answers", || {
        Connection::try_open(deployment.addr()).is_ok()
            && (0..20).all(|_| ask(deployment, get("/canary")).status == 200)
    });
}

fn script() -> Vec<Request> {
    let tokens = [
        None,
        Some(bearer("alice")),
        Some(bearer("bob")),
        Some("Bearer a.b.c".into()),
    ];
    let sites = [
        None,
        Some(SITES[0]),
        Some(SITES[1]),
        Some("https://stranger.test"),
    ];
    let pages = [
        "/page",
        "/shared",
        "/admin",
        "/me",
        "/validated",
        "/large",
        "/absent",
    ];
    let mut requests = Vec::from(pages.map(get));
    requests.extend([
        head("/page"),
        get("/me").header("x-beta", "1"),
        get("/validated").header("if-none-match", "\"1\""),
        request("OPTIONS", "/page").header("access-control-request-method", "GET"),
        request("POST", "/form").body("a=1"),
    ]);
    let mut script = Vec::new();
    for request in requests {
        for (token, site) in tokens
            .iter()
            .flat_map(|token| sites.map(|site| (token, site)))
        {
            let mut request = request.clone();
            token
                .iter()
                .for_each(|token| request.headers.add("authorization", token));
            site.iter()
                .for_each(|site| request.headers.add("origin", site));
            script.push(request);
        }
    }
    script
}

/// All but what differs from one response to the next, and what a cache must add.
fn essence(response: &Response) -> (u16, BTreeMap<String, String>, u64) {
    let varying = [
        "date",
        "age",
        "cache-status",
        "x-envoy-upstream-service-time",
        "cache-invalidation",
    ];
    let names = response.headers.0.iter().map(|(name, _)| name);
    let fields = names
        .filter(|name| !varying.contains(&name.as_str()))
        .map(|name| (name.clone(), response.headers.get(name).unwrap()));
    let body = crc32fast::hash(&response.body).into();
    (response.status, fields.collect(), body)
}

/// `install` adds whatever else the cache needs.
pub fn answers_equal_those_with_no_plugin(deployment: &impl Deployment, install: impl FnOnce()) {
    let script = script();
    let expected: Vec<_> = script
        .iter()
        .map(|request| ask(deployment, request.clone()))
        .collect();
    let seen = |holds: &dyn Fn(&Response) -> bool| expected.iter().any(holds);
    assert!(expected.iter().all(has_no_cache));
    assert!(
        [200, 304, 401, 403]
            .iter()
            .all(|&status| seen(&|response| response.status == status))
    );
    assert!(seen(&|response| response
        .headers
        .has("access-control-allow-origin")));
    assert!(seen(&|response| response.text() == "beta"));
    let me = expected
        .iter()
        .filter(|response| response.asked == "GET /me" && response.status == 200);
    assert!(
        std::collections::BTreeSet::from_iter(me.map(Response::text)).len() >= 3,
        "users get pages of their own"
    );

    install();
    let plugin = deployment.plugin();
    deployment.apply(Some(&plugin));
    wait_until(deployment, "it caches", Response::hit);
    let (mut hits, mut validations) = (0, 0);
    for _ in 0..3 {
        for (request, expected) in script.iter().zip(&expected) {
            let response = ask(deployment, request.clone());
            assert_eq!(
                essence(&response),
                essence(expected),
                "{request:?}\n{response:?}"
            );
            hits += u64::from(response.hit());
            validations += u64::from(response.cache_status("fwd-status").as_deref() == Some("304"));
        }
    }
    println!(
        "{} answers are equal, with {hits} hits and {validations} validations",
        3 * script.len()
    );
    assert!(hits > 50);
    let name = name_of(&plugin);
    eventually("the metrics have the hits, under the cache's name", || {
        metric(
            deployment.admin(),
            &format!("tenure_hits{{cache=\"{name}\""),
        ) >= hits
    });
    a_canary_keeps_its_share(deployment);
    assert_eq!(warnings_of_its_config_dump(deployment), "");
}

/// What `tenure check` finds in the configuration that the proxy really has.
pub fn warnings_of_its_config_dump(deployment: &impl Deployment) -> String {
    let (folder, dump) = (
        Folder::new(),
        page(deployment.admin(), "/config_dump").unwrap(),
    );
    let ran = run(tenure().arg("check").arg(folder.write("dump.json", dump)));
    ran.exits(0).says("http_filters[").warnings()
}

fn a_canary_keeps_its_share(deployment: &impl Deployment) {
    let answers: Vec<_> = (0..1000).map(|_| ask(deployment, get("/canary"))).collect();
    let count =
        |holds: fn(&Response) -> bool| answers.iter().filter(|answer| holds(answer)).count() as u32;
    let (canaries, hits) = (count(|answer| answer.text() == "v2"), count(Response::hit));
    println!("the canary answered {canaries} of 1000, and {hits} were hits");
    // That is over five standard deviations.
    assert!(canaries.abs_diff(CANARY_WEIGHT * 10) < 75 && hits > 900);
}

/// Runs `change` while four clients read and write, and fails if any of their requests does.
pub fn under_load(deployment: &impl Deployment, change: impl FnOnce()) {
    let (done, answered) = (AtomicBool::new(false), AtomicU64::new(0));
    let client = |method: &str| {
        let mut connection = Connection::open(deployment.addr());
        while !done.load(Ordering::SeqCst) {
            let (target, body) = if method == "GET" {
                ("/shared", "shared")
            } else {
                ("/form", "page")
            };
            let request = request(method, target).host(deployment.host());
            connection.send(request).has_status(200).has_body(body);
            answered.fetch_add(1, Ordering::Relaxed);
            if connection.is_closed() {
                connection = Connection::open(deployment.addr());
            }
            thread::sleep(Duration::from_millis(if method == "GET" { 2 } else { 200 }));
        }
    };
    thread::scope(|scope| {
        let _finish = Finish(&done);
        for method in ["GET", "GET", "GET", "POST"] {
            scope.spawn(move || client(method));
        }
        change();
    });
    println!("none of {answered:?} requests failed");
}

pub fn changing_breaking_and_removing_the_plugin_fails_no_request(deployment: &impl Deployment) {
    let plugin = deployment.plugin();
    let sample = |metric| format!("tenure_{metric}{{cache=\"{}\"", name_of(&plugin));
    let mend = || {
        deployment.apply(Some(&plugin));
        wait_until(deployment, "it caches", Response::hit);
    };
    under_load(deployment, || {
        mend();
        deployment.apply(Some(&with_setting(&plugin, "capacity", json!(10 << 20))));
        eventually("the capacity has changed", || {
            ask(deployment, get("/shared"));
            metric(deployment.admin(), &sample("capacity_bytes")) == 10 << 20
        });
        for (name, value, cause) in [
            ("capasity", json!("1MiB"), "did you mean `capacity`"),
            ("purge_token", json!({"env": "ABSENT"}), "ABSENT is not set"),
        ] {
            deployment.apply(Some(&with_setting(&plugin, name, value)));
            wait_until(deployment, cause, |response| {
                response.cache_status("detail").as_deref() == Some("invalid-settings")
            });
            eventually("the log says why", || deployment.log().contains(cause));
            eventually("a metric shows it", || {
                metric(deployment.admin(), &sample("reason_invalid_settings")) > 0
            });
            mend();
        }
        let mut imageless = plugin.clone();
        let url = imageless.pointer_mut(pointers(&plugin).1).unwrap();
        *url = format!("{}-absent", url.as_str().unwrap()).into();
        for gone in [Some(&imageless), None] {
            deployment.apply(gone);
            wait_until(deployment, "the cache is gone", has_no_cache);
            mend();
        }
    });
}
