//! Finds wasm plugins and their settings in Envoy, Istio and Envoy Gateway documents.

use anyhow::{Context, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::workloads::Workloads;

/// One wasm plugin, whichever API declared it.
pub struct Plugin {
    /// The way to it from the top of its document.
    pub place: String,
    /// Whether its name or its code's location says that it is Tenure.
    pub is_tenure: bool,
    /// The bytes that the filter would be given.
    pub settings: anyhow::Result<Vec<u8>>,
    /// The environment variables that its VM can read.
    pub environment: Vec<String>,
    /// Istio's phase, when it comes before authorization.
    pub early_phase: Option<String>,
    /// Whether requests go on without it if it fails.
    pub fails_open: bool,
    pub api: Api,
    /// Under Istio, the proxies that get it.
    pub workloads: Option<Workloads>,
    /// The HTTP filters that are known to come before it.
    pub earlier_filters: Vec<Value>,
    /// And those after it.
    pub later_filters: Vec<Value>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Api {
    Envoy,
    Istio,
    EnvoyGateway,
}

impl Api {
    /// Where this API lets a plugin see the proxy's environment.
    pub fn environment_field(self) -> &'static str {
        match self {
            Self::Envoy => "vm_config.environment_variables.host_env_keys",
            Self::Istio => "vmConfig.env, with `valueFrom: HOST`",
            Self::EnvoyGateway => "env.hostKeys",
        }
    }
}

pub fn find(document: &Value) -> Vec<Plugin> {
    let mut found = Vec::new();
    walk(
        document,
        resource_name(document).unwrap_or_default(),
        &mut found,
    );
    found
}

fn walk(value: &Value, place: String, found: &mut Vec<Plugin>) {
    let spec = &value["spec"];
    match value["kind"].as_str() {
        Some("WasmPlugin") => found.push(istio(value, spec)),
        Some("TrafficExtension") => found.extend(spec.get("wasm").map(|wasm| istio(value, wasm))),
        Some("EnvoyExtensionPolicy") => {
            found.extend(
                items(&spec["wasm"])
                    .enumerate()
                    .map(|(index, wasm)| gateway(value, index, wasm)),
            );
        }
        _ if field(value, "vm_config", "vmConfig").is_object() => found.push(envoy(value, place)),
        _ => {
            for (key, child) in value.as_object().into_iter().flatten() {
                let dot = if place.is_empty() { "" } else { "." };
                walk(child, format!("{place}{dot}{key}"), found);
            }
            let is_chain = place.ends_with("http_filters") || place.ends_with("httpFilters");
            for (index, child) in items(value).enumerate() {
                let known = found.len();
                walk(child, format!("{place}[{index}]"), found);
                for plugin in found[known..].iter_mut().filter(|_| is_chain) {
                    plugin.earlier_filters = items(value).take(index).cloned().collect();
                    plugin.later_filters = items(value).skip(index + 1).cloned().collect();
                }
            }
        }
    }
}

fn istio(resource: &Value, wasm: &Value) -> Plugin {
    let phase = resource["spec"]["phase"].as_str();
    Plugin {
        place: resource_name(resource).unwrap_or_default(),
        is_tenure: names_tenure([
            &resource["metadata"]["name"],
            &wasm["url"],
            &wasm["pluginName"],
        ]),
        settings: Ok(as_json(&wasm["pluginConfig"])),
        environment: strings(items(&wasm["vmConfig"]["env"]).map(|variable| &variable["name"])),
        early_phase: phase
            .filter(|phase| phase.ends_with("AUTHN") || phase.ends_with("AUTHZ"))
            .map(String::from),
        fails_open: wasm["failStrategy"] == "FAIL_OPEN",
        api: Api::Istio,
        workloads: Some(Workloads::of(resource)),
        earlier_filters: Vec::new(),
        later_filters: Vec::new(),
    }
}

fn gateway(resource: &Value, index: usize, wasm: &Value) -> Plugin {
    Plugin {
        place: format!(
            "{}.spec.wasm[{index}]",
            resource_name(resource).unwrap_or_default()
        ),
        is_tenure: names_tenure([
            &wasm["name"],
            &wasm["code"]["image"]["url"],
            &wasm["code"]["http"]["url"],
        ]),
        settings: Ok(as_json(&wasm["config"])),
        environment: strings(items(&wasm["env"]["hostKeys"])),
        early_phase: None,
        fails_open: wasm["failOpen"] == true,
        api: Api::EnvoyGateway,
        workloads: None,
        earlier_filters: Vec::new(),
        later_filters: Vec::new(),
    }
}

fn envoy(plugin: &Value, place: String) -> Plugin {
    let vm = field(plugin, "vm_config", "vmConfig");
    let variables = field(vm, "environment_variables", "environmentVariables");
    let mut environment = strings(items(field(variables, "host_env_keys", "hostEnvKeys")));
    let given = field(variables, "key_values", "keyValues").as_object();
    environment.extend(given.into_iter().flat_map(|given| given.keys().cloned()));
    let remote = field(&vm["code"]["remote"], "http_uri", "httpUri");
    Plugin {
        place,
        is_tenure: names_tenure([
            &plugin["name"],
            &vm["code"]["local"]["filename"],
            &remote["uri"],
        ]),
        settings: unpack_any(&plugin["configuration"]),
        environment,
        early_phase: None,
        fails_open: field(plugin, "failure_policy", "failurePolicy") == "FAIL_OPEN"
            || field(plugin, "fail_open", "failOpen") == true,
        api: Api::Envoy,
        workloads: None,
        earlier_filters: Vec::new(),
        later_filters: Vec::new(),
    }
}

/// What Envoy hands a plugin for a protobuf `Any`.
fn unpack_any(any: &Value) -> anyhow::Result<Vec<u8>> {
    if any.is_null() {
        return Ok(Vec::new());
    }
    let text = || {
        any["value"].as_str().context(
            "`configuration.value` must be a string: write `value: |` and the JSON below it",
        )
    };
    match any["@type"].as_str().and_then(|url| url.rsplit('/').next()) {
        Some("google.protobuf.StringValue") => Ok(text()?.into()),
        Some("google.protobuf.BytesValue") => BASE64_STANDARD
            .decode(text()?)
            .context("`configuration.value` is not Base64"),
        Some("google.protobuf.Struct") => Ok(as_json(&any["value"])),
        _ => bail!(
            "`configuration` needs \"@type\": type.googleapis.com/google.protobuf.StringValue, and the JSON as its `value`"
        ),
    }
}

/// The clusters of an Envoy bootstrap that gets none from a control plane.
pub fn static_clusters(document: &Value) -> Option<Vec<String>> {
    let resources = field(document, "static_resources", "staticResources");
    let dynamic = field(document, "dynamic_resources", "dynamicResources");
    let complete = resources.is_object() && dynamic.is_null();
    complete.then(|| strings(items(&resources["clusters"]).map(|cluster| &cluster["name"])))
}

/// Envoy takes a field by its protobuf name or by its JSON name.
pub fn field<'a>(value: &'a Value, protobuf: &str, json: &str) -> &'a Value {
    value.get(protobuf).unwrap_or(&value[json])
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn strings<'a>(values: impl Iterator<Item = &'a Value>) -> Vec<String> {
    values.filter_map(Value::as_str).map(String::from).collect()
}

fn as_json(settings: &Value) -> Vec<u8> {
    if settings.is_null() {
        Vec::new()
    } else {
        settings.to_string().into()
    }
}

fn names_tenure(clues: [&Value; 3]) -> bool {
    clues
        .iter()
        .filter_map(|clue| clue.as_str())
        .any(|clue| clue.to_ascii_lowercase().contains("tenure"))
}

/// The last part of a filter's type, such as `JwtAuthentication`, and its configuration.
pub fn kind(filter: &Value) -> (&str, &Value) {
    let config = field(filter, "typed_config", "typedConfig");
    let url = config["@type"].as_str().unwrap_or_default();
    (url.rsplit('.').next().unwrap_or_default(), config)
}

/// A filter's name, fit for a terminal.
pub fn name_of(filter: &Value) -> String {
    let name = filter["name"].as_str().unwrap_or_default();
    name.replace(char::is_control, " ")
}

pub fn resource_name(resource: &Value) -> Option<String> {
    Some(format!(
        "{}/{}",
        resource["kind"].as_str()?,
        resource["metadata"]["name"].as_str()?
    ))
}
