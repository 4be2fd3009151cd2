//! The proxies that one of Istio's resources selects.

use serde_json::{Map, Value};

/// By default, a resource here applies to every namespace.
const ROOT_NAMESPACE: &str = "istio-system";

pub struct Workloads {
    /// None if they may be in any.
    namespace: Option<String>,
    labels: Map<String, Value>,
}

impl Workloads {
    pub fn of(resource: &Value) -> Self {
        let spec = &resource["spec"];
        let labels = spec["selector"]["matchLabels"]
            .as_object()
            .or(spec["workloadSelector"]["labels"].as_object());
        let namespace = resource["metadata"]["namespace"].as_str();
        Self {
            namespace: namespace
                .filter(|&name| name != ROOT_NAMESPACE)
                .map(String::from),
            labels: labels.cloned().unwrap_or_default(),
        }
    }

    /// False only if no pod could be among both.
    pub fn may_overlap(&self, other: &Self) -> bool {
        let namespaces = self.namespace.as_ref().zip(other.namespace.as_ref());
        let agrees = |(key, value)| {
            other
                .labels
                .get::<String>(key)
                .is_none_or(|theirs| theirs == value)
        };
        namespaces.is_none_or(|(own, theirs)| own == theirs) && self.labels.iter().all(agrees)
    }
}
