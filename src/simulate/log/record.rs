//! A request as a log tells it, and the formats that it may be told in.

use std::borrow::Cow;

use serde::Serialize;

use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Envoy,
    Istio,
    Json,
    Common,
    Combined,
    Squid,
    Csv,
}

impl Format {
    pub(super) const ALL: [Self; 7] = [
        Self::Envoy,
        Self::Istio,
        Self::Json,
        Self::Common,
        Self::Combined,
        Self::Squid,
        Self::Csv,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Envoy => "Envoy default",
            Self::Istio => "Istio default",
            Self::Json => "Envoy or Istio JSON",
            Self::Common => "Common",
            Self::Combined => "Combined",
            Self::Squid => "Squid native",
            Self::Csv => "time,id,size CSV",
        }
    }
}

/// One request, as its line tells it.
#[derive(Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub time: Millis,
    pub method: Cow<'a, str>,
    /// Empty when the format has none, or when `target` holds it.
    pub host: Cow<'a, str>,
    pub target: Cow<'a, str>,
    pub status: u16,
    pub size: u64,
    pub fetch_time: Option<Millis>,
}
