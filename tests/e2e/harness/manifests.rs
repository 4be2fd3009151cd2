//! Kubernetes resources in YAML.

use serde::Deserialize;

use super::{Value, checkout};

pub fn documents(yaml: &str) -> Vec<Value> {
    let parse = |document| Value::deserialize(document).unwrap();
    serde_norway::Deserializer::from_str(yaml)
        .map(parse)
        .collect()
}

/// The resources of a file in `examples/`.
pub fn example(path: &str) -> Vec<Value> {
    documents(&std::fs::read_to_string(checkout().join("examples").join(path)).unwrap())
}

/// JSON is YAML.
pub fn manifest(resources: &[Value]) -> String {
    let each = resources
        .iter()
        .map(|resource| format!("---\n{resource}\n"));
    each.collect()
}
