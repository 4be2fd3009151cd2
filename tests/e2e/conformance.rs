//! The http-cache-tests suite, held to `tests/conformance/expected.yaml`. See `docs/conformance.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::process::{Command, Stdio};
use std::thread;

use serde::Deserialize;

use crate::harness::*;

/// The suite gives a cache about a second between some steps, which a busy machine can miss.
const RETRIES: usize = 2;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ExpectedFailures {
    why: String,
    #[serde(default)]
    only_in_2021: bool,
    unless_set: Option<String>,
    tests: Vec<String>,
}

#[derive(Deserialize)]
struct Outcome {
    kind: String,
    depends_on: Vec<String>,
    failure: Option<String>,
}

struct Outcomes(BTreeMap<String, Outcome>);

impl Outcomes {
    /// As the suite scores it, a test passes only if those it depends on do.
    fn failure(&self, id: &str) -> Option<String> {
        let Some(outcome) = self.0.get(id) else {
            return Some("the suite has no such test for proxies".into());
        };
        let blocker = outcome
            .depends_on
            .iter()
            .find(|id| self.failure(id).is_some());
        blocker
            .map(|id| format!("depends on {id}"))
            .or(outcome.failure.clone())
    }

    fn of_kind(&self, kind: &str) -> impl Iterator<Item = &String> {
        self.0.keys().filter(move |id| self.0[*id].kind == kind)
    }

    fn score(&self, kind: &str) -> String {
        let passed = self.of_kind(kind).filter(|id| self.failure(id).is_none());
        format!("{} of {}", passed.count(), self.of_kind(kind).count())
    }

    fn surprises(&self, expected: &BTreeSet<String>) -> BTreeSet<String> {
        let scored = self.of_kind("required").chain(self.of_kind("optimal"));
        let failing = scored
            .filter(|id| self.failure(id).is_some())
            .cloned()
            .collect();
        expected ^ &failing
    }

    fn with_dependencies(&self, id: &str) -> Vec<String> {
        let direct = self
            .0
            .get(id)
            .into_iter()
            .flat_map(|outcome| &outcome.depends_on);
        direct
            .flat_map(|id| self.with_dependencies(id))
            .chain([id.to_owned()])
            .collect()
    }
}

struct Edition {
    /// None for the release on npm.
    checkout: Option<String>,
    /// The settings that it is scored with, beside the defaults.
    settings: Value,
}

impl Edition {
    fn suite(&self) -> Command {
        let mut command = Command::new(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/conformance/suite"
        ));
        command.env("SUITE", self.checkout.as_deref().unwrap_or_default());
        command
    }
}

fn run_client(edition: &Edition, cache: &Proxy, only: &[String]) -> Outcomes {
    let url = format!("http://{}", cache.addr());
    let client = Process::spawn(edition.suite().args(["client.mjs", &url]).args(only));
    assert!(client.wait_for_exit().success());
    Outcomes(serde_json::from_str(client.log().lines().last().unwrap()).unwrap())
}

fn expected_failures(edition: &Edition, settings: &Value) -> BTreeSet<String> {
    let groups: Vec<ExpectedFailures> =
        serde_norway::from_str(include_str!("../conformance/expected.yaml")).unwrap();
    for group in &groups {
        assert!(
            group.why.contains("RFC") || group.why.contains("Envoy"),
            "not a reason: {}",
            group.why
        );
    }
    let relevant = groups.into_iter().filter(|group| {
        let is_cured = group
            .unless_set
            .as_ref()
            .is_some_and(|name| settings.get(name).is_some());
        !is_cured && (edition.checkout.is_none() || !group.only_in_2021)
    });
    relevant.flat_map(|group| group.tests).collect()
}

/// Runs the suite and returns what is wrong.
fn check(edition: &Edition, origin: &Port, settings: Value) -> Vec<String> {
    let expected = expected_failures(edition, &settings);
    let cache = Setup::new(origin.addr()).settings(settings.clone()).start();
    let mut outcomes = run_client(edition, &cache, &[]);
    for _ in 0..RETRIES {
        let surprises = outcomes.surprises(&expected);
        let again: Vec<_> = surprises
            .iter()
            .flat_map(|id| outcomes.with_dependencies(id))
            .collect();
        if !again.is_empty() {
            println!("conformance: running {surprises:?} again");
            outcomes.0.extend(run_client(edition, &cache, &again).0);
        }
    }
    let (required, optimal) = (outcomes.score("required"), outcomes.score("optimal"));
    println!("conformance with {settings}: {required} required, {optimal} optimal");

    let describe = |id: String| match outcomes.failure(&id) {
        Some(failure) => format!("with {settings}, {id} fails: {failure}"),
        None => format!("with {settings}, {id} passes: take it out of expected.yaml"),
    };
    let mut problems: Vec<_> = outcomes
        .surprises(&expected)
        .into_iter()
        .map(describe)
        .collect();
    let row = format!("| `{settings}` | {required} | {optimal} |");
    if !include_str!("../../docs/conformance.md").contains(&row) {
        problems.push(format!("docs/conformance.md lacks the row {row}"));
    }
    problems
}

#[test]
fn http_cache_tests_fail_only_where_explained() {
    run(&Edition {
        checkout: None,
        settings: json!({"set_cookie": "store"}),
    });
}

#[test]
fn the_current_edition_fails_only_where_explained() {
    let Ok(checkout) = std::env::var("SUITE") else {
        return eprintln!("skipped: SUITE names no checkout of the suite's current edition");
    };
    run(&Edition {
        checkout: Some(checkout),
        settings: json!({"set_cookie": "store", "stale_if_error": "10s"}),
    });
}

fn run(edition: &Edition) {
    assert!(
        edition
            .suite()
            .stdin(Stdio::null())
            .status()
            .unwrap()
            .success(),
        "cannot fetch the suite"
    );
    let port = &Port::reserve();
    let origin = Process::spawn(
        edition
            .suite()
            .args(["origin.mjs", &port.addr().port().to_string()]),
    );
    origin.wait_for_port(port.addr());

    // The suite spends its time in pauses, so the two runs overlap.
    let problems = thread::scope(|scope| {
        let runs = [edition.settings.clone(), json!({})]
            .map(|settings| scope.spawn(|| check(edition, port, settings)));
        runs.map(|run| run.join().unwrap()).concat()
    });
    drop(origin);
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}
