//! Kubernetes resources, as files and `kubectl get` give them.

use serde_json::Value;

use crate::cli::check::plugins::items;

/// The resources of a file, with each list replaced by its items.
pub fn resources(documents: &[Value]) -> Vec<&Value> {
    let is_list = |document: &&Value| document["items"].is_array();
    let listed = documents.iter().flat_map(|list| items(&list["items"]));
    documents
        .iter()
        .filter(|document| !is_list(document))
        .chain(listed)
        .collect()
}

pub fn of_kind<'a>(resources: &[&'a Value], kind: &str) -> Vec<&'a Value> {
    let all = resources.iter().copied();
    all.filter(|resource| resource["kind"] == kind).collect()
}
