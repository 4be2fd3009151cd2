//! Refusals that name the setting and say what is allowed.

use std::fmt::{self, Display};

use serde::de::DeserializeOwned;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    /// Such as `rules[2].ttl`; empty when the problem is with the whole text.
    pub path: String,
    pub problem: String,
}

impl ConfigError {
    pub(crate) fn new(path: impl Into<String>, problem: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            problem: problem.into(),
        }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path.as_str() {
            "" => f.write_str(&self.problem),
            path => write!(f, "{path}: {}", self.problem),
        }
    }
}

impl std::error::Error for ConfigError {}

pub(crate) fn within<T: PartialOrd + Display>(
    path: &str,
    value: T,
    least: T,
    most: T,
) -> Result<(), ConfigError> {
    if least <= value && value <= most {
        return Ok(());
    }
    Err(ConfigError::new(
        path,
        format!("{value} is outside the range from {least} to {most}"),
    ))
}

pub(crate) fn from_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, ConfigError> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let path = error.path().to_string();
        ConfigError::new(
            path.trim_matches(['.', '?']),
            with_suggestion(error.inner().to_string()),
        )
    })?;
    reader
        .end()
        .map_err(|error| ConfigError::new("", error.to_string()))?;
    Ok(value)
}

/// Adds the nearest allowed word to serde's "unknown field `x`, expected one of `a`, `b`".
fn with_suggestion(message: String) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let given = quoted
        .next()
        .filter(|_| message.starts_with("unknown "))
        .map(str::to_lowercase);
    let nearest = given.and_then(|given| {
        let scored = quoted.map(|allowed| (strsim::jaro_winkler(&given, allowed), allowed));
        scored
            .filter(|(score, _)| *score > 0.8)
            .max_by(|a, b| a.0.total_cmp(&b.0))
    });
    match nearest {
        Some((_, allowed)) => format!("{message}; did you mean `{allowed}`?"),
        None => message,
    }
}
