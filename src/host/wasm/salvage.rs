//! The little that can be trusted of settings that were refused.

use serde::Deserialize;
use serde_json::Value;

use crate::config::{Duration, Role, Rule, Settings, Sidecar, is_name, without_byte_order_mark};

/// The settings for a filter that lets requests pass, or None unless `on_invalid_settings` asks for one.
///
/// An origin role keeps its sidecar if it can, so that writes still revoke. It grants no leases,
/// since the rules that limit them are lost.
pub fn salvage(json: &[u8], env: &dyn Fn(&str) -> Option<String>) -> Option<Settings> {
    let json = without_byte_order_mark(json);
    let given: serde_json::Map<String, Value> = serde_json::from_slice(json).ok()?;
    // Whoever misspells the value did not mean the default.
    if given.get("on_invalid_settings")? == "refuse" {
        return None;
    }
    let name = given.get("name").and_then(Value::as_str);
    let mut remains = Settings {
        name: name.filter(|name| is_name(name)).map(String::from),
        ..Settings::default()
    };
    if given.get("role").is_some_and(|role| role != "cache") {
        remains.role = Role::Origin;
        remains.rules = vec![Rule {
            max_lease: Some(Duration(0)),
            ..Rule::default()
        }];
        // Under another name it would revoke nothing, and call that confirmed.
        let sidecar = given.get("sidecar").filter(|_| remains.name.is_some());
        remains.sidecar = sidecar.and_then(|sidecar| Sidecar::deserialize(sidecar).ok());
        if remains.read_secrets(env).is_err() {
            remains.sidecar = None;
        }
    }
    Some(remains)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn remains_of(settings: Value) -> Option<Settings> {
        let env = |name: &str| (name == "SET").then(|| "token".into());
        salvage(settings.to_string().as_bytes(), &env)
    }

    #[test]
    fn only_settings_that_ask_for_it_are_salvaged() {
        for (choice, is_salvaged) in [
            (json!("refuse"), false),
            (json!("bypass"), true),
            (json!("pass"), true),
        ] {
            assert_eq!(
                remains_of(json!({"on_invalid_settings": choice})).is_some(),
                is_salvaged
            );
        }
        assert_eq!(remains_of(json!({"capasity": 1})), None);
        assert_eq!(remains_of(json!(["on_invalid_settings"])), None);
    }

    #[test]
    fn an_origin_role_keeps_its_sidecar_only_with_its_name_and_its_token() {
        for (name, token, keeps_it) in [
            (json!("catalog"), json!({"env": "SET"}), true),
            (json!("catalog"), json!({"env": "UNSET"}), false),
            (json!("catalog"), json!(1), false),
            (json!("a b"), json!("token"), false),
            (Value::Null, json!("token"), false),
        ] {
            let sidecar = json!({"cluster": "c", "token": token});
            let settings = json!({"on_invalid_settings": "bypass", "role": "Origin", "name": name, "sidecar": sidecar});
            let remains = remains_of(settings).unwrap();
            assert_eq!(
                (remains.role, remains.sidecar.is_some()),
                (Role::Origin, keeps_it),
                "{name} {token}"
            );
        }
    }
}
