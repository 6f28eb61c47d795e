//! The JSON Schema of each type that JSON carries as text.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use crate::{
    Bytes, Code, Digest, Name, Namespace, Timestamp,
    admin::{Accept, Assignment, KeyType, SecretText},
    kubernetes::ServiceAccount,
};

const SEGMENT: &str = "[A-Za-z0-9_-][A-Za-z0-9._-]*";

macro_rules! texts {
    ($($type:ident { $($keyword:literal: $value:expr),* })+) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string" $(, $keyword: $value)* })
            }
        }
    )+};
}

texts! {
    Accept { "examples": ["software", "debug", "kbs", "issuer:corp", "tcb:OutOfDate"] }
    Assignment { "pattern": format!(r"^(admin|sealer|auditor):(\*|{SEGMENT})$") }
    Bytes { "contentEncoding": "base64" }
    Code { "description": "A stable code. Later releases add more.", "examples": ["ACCESS_DENIED"] }
    Digest { "pattern": "^[0-9a-fA-F]{64}$" }
    KeyType { "examples": ["aes256", "ed25519", "ecdsa-p256"] }
    Name { "description": "`namespace/name`, or a bare name in `default`.", "pattern": format!("^{SEGMENT}(/{SEGMENT})*$") }
    Namespace { "pattern": format!("^{SEGMENT}$"), "maxLength": 128 }
    SecretText { "format": "password" }
    ServiceAccount { "description": "A Kubernetes service account." }
    Timestamp { "format": "date-time" }
}
