//! A running Envoy's `/config_dump`.

use serde_json::Value;

use super::plugins::{field, items};

/// Istio delivers a plugin apart from its listener, which only names it. This copies it into its place in each chain.
pub fn inline_discovered_filters(dump: &mut Value) {
    let discovered: Vec<Value> = items(&dump["configs"])
        .flat_map(|section| items(field(section, "ecds_filters", "ecdsFilters")))
        .map(|entry| field(entry, "ecds_filter", "ecdsFilter").clone())
        .collect();
    if !discovered.is_empty() {
        inline(dump, &discovered);
    }
}

fn inline(value: &mut Value, discovered: &[Value]) {
    if field(value, "config_discovery", "configDiscovery").is_object()
        && let Some(filter) = discovered
            .iter()
            .find(|filter| filter["name"] == value["name"])
    {
        *value = filter.clone();
        return;
    }
    match value {
        Value::Array(children) => children
            .iter_mut()
            .for_each(|child| inline(child, discovered)),
        Value::Object(children) => children
            .values_mut()
            .for_each(|child| inline(child, discovered)),
        _ => {}
    }
}
