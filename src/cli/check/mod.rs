//! `tenure check`: says what the filter would say of its settings, without Envoy.

mod dump;
mod mesh;
mod order;
mod plugins;
mod users;
mod workloads;

use std::cell::RefCell;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::file::read_text;
use crate::config::{OnInvalidSettings, Revoke, Role, Settings};
use plugins::{Api, Plugin};

/// Top-level keys that only Envoy's and Kubernetes' documents have.
const FOREIGN_KEYS: [&str; 8] = [
    "apiVersion",
    "configs",
    "dynamic_resources",
    "resources",
    "spec",
    "static_resources",
    "staticResources",
    "typed_config",
];

/// Check settings without Envoy
///
/// A file holds the filter's settings alone, an Envoy configuration or /config_dump, or Istio or Envoy Gateway
/// resources, in JSON or YAML. Where a file has several wasm plugins, those with "tenure" in their
/// name or location are checked. Warnings do not change the exit status.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenure check settings.json
  tenure check envoy/envoy.yaml examples/istio/gateway.yaml
  kubectl get trafficextensions,virtualservices --all-namespaces --output yaml | tenure check -
  curl http://localhost:15000/config_dump | tenure check -")]
pub struct Args {
    /// The files to check; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The files are the sidecar's settings, as for `tenure serve --config`
    #[arg(long)]
    sidecar: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (mut passed, mut failures) = (0, Vec::new());
    for file in &args.files {
        let check = if args.sidecar { check_sidecar } else { check };
        let findings = read_text(file).and_then(|text| check(&text));
        for finding in findings.unwrap_or_else(|error| vec![Finding::bare(Err(error))]) {
            let place = match finding.place.as_str() {
                "" => file.display().to_string(),
                place => format!("{}: {place}", file.display()),
            };
            match finding.outcome {
                Ok(warnings) => {
                    for warning in warnings {
                        eprintln!("tenure: {place}: warning: {warning}");
                    }
                    writeln!(std::io::stdout(), "{place}: ok")?;
                    passed += 1;
                }
                Err(error) => failures.push(format!("{place}: {error:#}")),
            }
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("\ntenure: "));
    ensure!(
        passed > 0,
        "found nothing to check: no Envoy wasm filter, WasmPlugin, TrafficExtension, VirtualService, EnvoyExtensionPolicy or EnvoyProxy"
    );
    Ok(())
}

/// The verdict on one set of settings: its warnings, or why the filter would refuse it.
struct Finding {
    place: String,
    outcome: anyhow::Result<Vec<String>>,
}

impl Finding {
    fn bare(outcome: anyhow::Result<()>) -> Self {
        Self {
            place: String::new(),
            outcome: outcome.map(|()| Vec::new()),
        }
    }
}

/// Reads and checks a file that holds the filter's settings alone, once `complete` has added to them.
pub fn read_settings(path: &Path, complete: impl FnOnce(&mut Value)) -> anyhow::Result<Value> {
    let read = || {
        let text = read_text(path)?;
        bare_settings(&text, documents(&text)?, complete)
    };
    read().with_context(|| format!("cannot use the settings in {}", path.display()))
}

/// The environment variables that the settings take tokens from.
pub fn variables_read(settings: &Settings) -> Vec<String> {
    let names = RefCell::new(Vec::new());
    // This cannot fail: every variable is found, and holds a valid token.
    let _ = settings.clone().read_secrets(&|name| {
        names.borrow_mut().push(name.to_owned());
        Some("placeholder".into())
    });
    names.into_inner()
}

fn check_sidecar(text: &str) -> anyhow::Result<Vec<Finding>> {
    let settings = crate::sidecar::Settings::parse(text.as_bytes());
    Ok(vec![Finding::bare(settings.map(drop))])
}

fn check(text: &str) -> anyhow::Result<Vec<Finding>> {
    let mut documents = documents(text)?;
    documents
        .iter_mut()
        .for_each(dump::inline_discovered_filters);
    let mut found: Vec<_> = documents
        .iter()
        .flat_map(|document| {
            plugins::find(document)
                .into_iter()
                .map(move |plugin| (document, plugin))
        })
        .collect();
    if found.is_empty() && !documents.iter().any(is_foreign) {
        let warnings = |json: Value| {
            let settings = Settings::parse(json.to_string().as_bytes())?;
            Ok(Vec::from_iter(order::of_rules(&settings)))
        };
        return Ok(vec![Finding {
            place: String::new(),
            outcome: bare_settings(text, documents, |_| {}).and_then(warnings),
        }]);
    }
    if found.iter().any(|(_, plugin)| plugin.is_tenure) {
        found.retain(|(_, plugin)| plugin.is_tenure);
    }
    let resources = mesh::resources(&documents);
    let judge = |(document, plugin): (&Value, Plugin)| Finding {
        place: plugin.place.clone(),
        outcome: check_plugin(plugin, document, &resources),
    };
    let others = mesh::check(&resources).into_iter();
    let others = others.map(|(place, warnings)| Finding {
        place,
        outcome: Ok(warnings),
    });
    Ok(found
        .into_iter()
        .map(judge)
        .chain(others)
        .chain(resources.iter().filter_map(check_charts_sidecar))
        .collect())
}

/// The Helm chart keeps the sidecar's settings in a ConfigMap.
fn check_charts_sidecar(resource: &&Value) -> Option<Finding> {
    let is_tenures = resource["metadata"]["labels"]["app.kubernetes.io/name"] == "tenure";
    let text = resource["data"]["settings.json"]
        .as_str()
        .filter(|_| is_tenures)?;
    Some(Finding {
        place: plugins::resource_name(resource)?,
        outcome: crate::sidecar::Settings::parse(text.as_bytes()).map(|_| Vec::new()),
    })
}

fn check_plugin(
    mut plugin: Plugin,
    document: &Value,
    resources: &[&Value],
) -> anyhow::Result<Vec<String>> {
    mesh::add_envoy_filters(&mut plugin, resources);
    let json = plugin.settings?;
    let settings = match plugin.api {
        Api::Envoy => Settings::parse(&json)?,
        Api::Istio | Api::EnvoyGateway => parse_converted(&json)?,
    };
    for name in variables_read(&settings) {
        ensure!(
            plugin.environment.contains(&name),
            "a token comes from ${name}, which the filter cannot see: list it in {}",
            plugin.api.environment_field()
        );
    }
    let sidecar = settings.sidecar.as_ref().map(|sidecar| &sidecar.cluster);
    for (setting, cluster) in [
        ("sidecar.cluster", sidecar),
        ("refresh.cluster", settings.refresh.cluster.as_ref()),
    ] {
        if let (Some(cluster), Some(clusters)) = (cluster, plugins::static_clusters(document)) {
            ensure!(
                clusters.contains(cluster),
                "{setting}: there is no cluster `{cluster}`; this file has `{}`",
                clusters.join("`, `")
            );
        }
    }
    let early = |phase| {
        format!(
            "phase {phase} runs the cache before authorization, which a hit then skips; use STATS"
        )
    };
    let mut warnings = Vec::from_iter(plugin.early_phase.map(early));
    if plugin.api != Api::Envoy && settings.on_invalid_settings == OnInvalidSettings::Refuse {
        warnings.push("a mistake in these settings, or a missing token, would fail every request; add `on_invalid_settings: bypass`".into());
    }
    if plugin.fails_open && settings.role == Role::Origin {
        warnings.push("the origin role fails open, so writes could pass it and leave leases standing; use FAIL_RELOAD or fail closed".into());
    }
    warnings.extend(order::of_filters(&plugin.later_filters, &settings));
    warnings.extend(order::of_rules(&settings));
    if settings.role == Role::Cache {
        warnings.extend(users::warnings(&plugin.earlier_filters, &settings));
        warnings.extend(mesh::of_custom_policies(
            plugin.workloads.as_ref(),
            resources,
            &settings,
        ));
        if plugin.api == Api::EnvoyGateway {
            let policies = mesh::security_filters(resources).into_iter();
            warnings.extend(policies.flat_map(|filters| users::warnings(&filters, &settings)));
        }
        let narrows = settings.leases.revoke != Revoke::Service
            || settings
                .rules
                .iter()
                .any(|rule| rule.revokes.is_some() && !rule.takes_for_write(b"GET"));
        if narrows {
            warnings.push("`leases.revoke` and a rule's `revokes` do nothing in a cache; set them in the origin role".into());
        }
    }
    Ok(warnings)
}

/// The documents of a YAML stream, or the one of a JSON file, less the empty ones.
fn documents(text: &str) -> anyhow::Result<Vec<Value>> {
    if is_json(text) {
        return Ok(vec![
            serde_json::from_str(text).context("the file starts as JSON, and is not JSON")?,
        ]);
    }
    let mut documents = Vec::new();
    for document in serde_norway::Deserializer::from_str(text) {
        let mut value =
            serde_norway::Value::deserialize(document).context("the file is not YAML")?;
        value.apply_merge()?;
        if !value.is_null() {
            documents.push(serde_json::to_value(value)?);
        }
    }
    Ok(documents)
}

fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

fn is_foreign(document: &Value) -> bool {
    FOREIGN_KEYS.iter().any(|key| document.get(key).is_some())
}

fn bare_settings(
    text: &str,
    mut documents: Vec<Value>,
    complete: impl FnOnce(&mut Value),
) -> anyhow::Result<Value> {
    let mut settings = documents.pop().unwrap_or_else(|| serde_json::json!({}));
    if !documents.is_empty() || is_foreign(&settings) {
        bail!(
            "expected one document with the filter's settings alone, such as {{\"capacity\": \"256MiB\"}}"
        );
    }
    let as_written = settings.clone();
    if settings.is_object() {
        complete(&mut settings);
    }
    if is_json(text) && settings == as_written {
        // The filter's own reading finds repeated keys, and counts lines as the file does.
        Settings::parse(text.as_bytes())?;
    } else {
        parse_converted(settings.to_string().as_bytes())?;
    }
    Ok(settings)
}

/// Checks JSON that was made from YAML, where a line and column would point at nothing.
fn parse_converted(json: &[u8]) -> anyhow::Result<Settings> {
    Settings::parse(json).map_err(|error| {
        let message = error.to_string();
        match message.rsplit_once(" at line 1 column ") {
            Some((before, after)) => {
                anyhow::anyhow!("{before}{}", after.trim_start_matches(char::is_numeric))
            }
            None => error.into(),
        }
    })
}
