//! Seeing what the cache does: Prometheus, the status page, access logs and the simulator's report.

use std::process::Command;

use super::up::{Stack, announced, up};
use super::{run, tenure};
use crate::harness::*;
use crate::history;

const MARKUP: &str = "<img/src=x/onerror=document.title='run'>";

fn query(prometheus: &Port, expression: &str) -> Vec<Value> {
    let expression = expression
        .replace("$__rate_interval", "1m")
        .replace("$cache", ".+");
    let encoded: String = url::form_urlencoded::byte_serialize(expression.as_bytes()).collect();
    let response =
        Connection::open(prometheus.addr()).send(get(&format!("/api/v1/query?query={encoded}")));
    let answer: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    assert_ne!(answer["status"], "error", "{expression}: {answer}");
    answer["data"]["result"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

fn prometheus_has_data_for_every_query(stack: &Stack, traffic: impl Fn()) {
    let (folder, port) = (Folder::new(), Port::reserve());
    let bundled = |name: &str| {
        std::fs::read_to_string(checkout().join("examples/monitoring").join(name)).unwrap()
    };
    let [envoy, sidecar] =
        ["Metrics", "Sidecar"].map(|word| announced(&stack.process, word).to_string());
    let scraping = bundled("prometheus.yaml")
        .replace("127.0.0.1:9901", &envoy)
        .replace("127.0.0.1:7234", &sidecar);
    folder.write(
        "prometheus.yml",
        scraping + "global: {scrape_interval: 1s}\n",
    );
    folder.write("alerts.yaml", bundled("alerts.yaml"));
    let listen = format!("--web.listen-address={}", port.addr());
    let prometheus = Process::spawn(Command::new("prometheus").current_dir(folder.path()).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &listen,
    ]));
    prometheus.wait_for_port(port.addr());

    let (dashboard, alerts): (Value, Value) = (
        serde_json::from_str(&bundled("dashboard.json")).unwrap(),
        serde_norway::from_str(&bundled("alerts.yaml")).unwrap(),
    );
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let expressions: Vec<_> = targets
        .chain(alerts["groups"][0]["rules"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap().trim())
        .collect();
    assert!(expressions.len() > 15);
    for expression in expressions {
        eventually(&format!("{expression} has data"), || {
            traffic();
            query(&port, expression.trim_end_matches(" > 0"))
                .iter()
                .any(|series| series["value"][1] != "NaN")
        });
    }
}

#[test]
fn prometheus_and_a_browser_see_a_running_stack() {
    let (application, folder) = (history::application(), Folder::new());
    let mut command = up(&format!("http://{}", application.addr()));
    command
        .env("TENURE_TOKEN", SIDECAR_TOKEN)
        .arg("--config")
        .arg(folder.write(
            "settings",
            "{\"name\": \"shop.eu\", \"consistency\": \"invalidate\"}",
        ));
    let stack = Stack::start(
        command
            .arg("--sidecar-config")
            .arg(folder.write("sidecar", "leases: {volume: 1s}")),
    );
    prometheus_has_data_for_every_query(&stack, || {
        stack.send(request("PUT", "/1")).has_status(200);
        (0..3).for_each(|_| drop(stack.get("/1")));
    });

    let sidecar = announced(&stack.process, "Sidecar");
    let mut purge = tenure();
    run(purge.env("TENURE_TOKEN", SIDECAR_TOKEN).args([
        "purge",
        "--tag",
        MARKUP,
        "--sidecar",
        &format!("http://{sidecar}"),
    ]))
    .exits(0);
    Connection::open(sidecar).send(get("/")).has_status(401);
    let page = in_browser(&format!("http://any:{SIDECAR_TOKEN}@{sidecar}/"));
    assert!(
        page.contains("<td>shop.eu</td>")
            && page.contains("<td>the tag &lt;img/src=x")
            && !page.contains("<img"),
        "{page}"
    );
    assert!(!stack.process.log().contains(SIDECAR_TOKEN));
}

#[test]
fn the_simulator_reads_envoys_own_log_and_its_report_shows_markup_as_text() {
    let (origin, folder) = (Origin::start(), Folder::new());
    origin.handle(|_| Reply::fresh(noise(1, 1000)));
    let stack = Stack::start(up(&format!("http://{}", origin.addr())).arg("--access-log"));
    let marked = format!("/{MARKUP}");
    ["/a", "/a", "/b", &marked, &marked, "/a"]
        .into_iter()
        .for_each(|path| _ = stack.get(path).has_status(200));
    let logged = || {
        Vec::from_iter(
            stack
                .process
                .log()
                .lines()
                .filter(|line| line.starts_with('['))
                .map(|line| format!("{line}\n")),
        )
    };
    eventually("the log is flushed", || logged().len() == 6);
    assert_eq!(
        logged()
            .iter()
            .filter(|line| line.contains("\"tenure; hit; ttl="))
            .count(),
        3
    );

    let (log, html) = (
        folder.write("access.log", logged().concat()),
        folder.path().join("report.html"),
    );
    let ran = run(tenure()
        .arg("simulate")
        .arg(log)
        .args(["--format", "json", "--output"])
        .arg(&html));
    let report: Value = serde_json::from_str(&ran.exits(0).text).unwrap();
    assert_eq!(
        [
            &report["logs"][0]["format"],
            &report["objects"],
            &report["unique_bytes"]
        ],
        [&json!("envoy"), &json!(3), &json!(3000)]
    );
    assert_eq!(report["results"][0]["object_hit_ratio"], 0.5);
    let page = in_browser(&format!("file://{}", html.display()));
    assert!(
        page.contains("<svg") && page.contains("&lt;img/src=x") && !page.contains("<img"),
        "{page}"
    );
}

#[test]
fn the_lease_example_tells_its_story() {
    let ports = [(); 5].map(|()| Port::reserve());
    let mut story = Command::new(checkout().join("examples/leases/run"));
    story.env(
        "PORTS",
        ports
            .each_ref()
            .map(|port| port.addr().port().to_string())
            .join(" "),
    );
    let story = Process::spawn(
        story
            .env("TENURE", tenure().get_program())
            .env("TENURE_WASM", wasm_path())
            .env_remove("TENURE_TOKEN"),
    );
    assert!(story.wait_for_exit().success());
    let log = story.log();
    let (before, after) = log.split_once("Writing \"second version\"").unwrap();
    assert_eq!(
        [
            before.matches("first version  <-").count(),
            after.matches("second version  <-").count()
        ],
        [4, 4],
        "{log}"
    );
    assert!(
        after.contains("saved, confirmed") && after.contains("hit; detail=leased"),
        "{log}"
    );
}

#[test]
fn the_docs_quote_each_recipe_as_it_is() {
    let page = std::fs::read_to_string(checkout().join("docs/recipes.md")).unwrap();
    let recipes: Vec<_> = std::fs::read_dir(checkout().join("examples/recipes"))
        .unwrap()
        .collect();
    assert_eq!(recipes.len(), page.matches("```json").count());
    for recipe in recipes {
        let path = recipe.unwrap().path();
        assert!(
            page.contains(&std::fs::read_to_string(&path).unwrap()),
            "{path:?} differs"
        );
    }
}

#[test]
fn the_docs_name_every_setting_metric_and_reason() {
    let read = |page: &str| std::fs::read_to_string(checkout().join("docs").join(page)).unwrap();
    let schema: Value = serde_json::from_str(&run(tenure().arg("schema")).text).unwrap();
    let settings = schema["properties"]
        .as_object()
        .unwrap()
        .keys()
        .map(|name| ("settings.md", format!("`{name}")));
    let metrics = tenure::cache::metrics::Metric::ALL
        .iter()
        .map(|(_, name, meaning)| ("operations.md", format!("| `{name}` | {meaning} |")));
    let reasons = tenure::http::Reason::ALL.iter().map(|reason| {
        (
            "http.md",
            format!("| `{}` | {} |", reason.token(), reason.meaning()),
        )
    });
    for (page, text) in settings.chain(metrics).chain(reasons) {
        assert!(read(page).contains(&text), "docs/{page} lacks {text}");
    }
}
