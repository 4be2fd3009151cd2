//! The JSON Schema of the types that read themselves. The other settings derive theirs.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Serialize, Serializer};

use super::{ByteSize, Duration, Prefix, Secret};

macro_rules! schema {
    ($type:ident, $schema:tt) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

schema!(ByteSize, {
    "description": "A size such as \"256MiB\", or a number of bytes.",
    "type": ["string", "number"],
    "pattern": r"^\s*[0-9.]+\s*([KkMmGgTt]([Ii][Bb]?|[Bb])|[Bb])?\s*$",
    "minimum": 0,
});

schema!(Duration, {
    "description": "A duration such as \"30s\" (ms, s, m, h, d), or a number of seconds.",
    "type": ["string", "number"],
    "pattern": r"^\s*[0-9.]+\s*([Mm][Ss]|[SsMmHhDd])?\s*$",
    "minimum": 0,
});

schema!(Secret, {
    "description": "A token, or the environment variable that holds it.",
    "type": ["string", "object"],
    "pattern": "^[!-~]{1,1024}$",
    "properties": {"env": {"type": "string"}},
    "required": ["env"],
    "additionalProperties": false,
});

schema!(Prefix, {
    "description": "The start of a mirror's URLs, such as \"https://mirror.example.com/debian/\".",
    "type": "string",
    "pattern": "^[Hh][Tt][Tt][Pp][Ss]?://[^?#@ ]+$",
});

// These two put defaults into the schema, as an operator would write them.
impl Serialize for ByteSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for Duration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
