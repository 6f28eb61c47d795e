use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Code;

/// A result whose error has a stable code.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal or a failure. It never holds secret material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error, JsonSchema)]
#[error("{detail} ({code})")]
#[non_exhaustive]
pub struct Error {
    /// The stable code.
    pub code: Code,
    /// The cause, for a person. Its wording may change.
    pub detail: String,
    /// The audit record that explains it, when the broker wrote one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// What the broker's log, traces and audit records call the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

impl Error {
    /// Names the audit record that explains this error.
    #[must_use]
    pub fn recorded_as(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Says what the error is about, such as a file's name.
    #[must_use]
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self { detail: format!("{subject}: {}", self.detail), ..self }
    }

    /// The same cause under another code.
    #[must_use]
    pub fn as_code(self, code: Code) -> Self {
        Self { code, ..self }
    }
}

impl Code {
    /// An error with this code.
    pub fn because(self, detail: impl fmt::Display) -> Error {
        Error { code: self, detail: detail.to_string(), id: None, request_id: None }
    }
}

/// Returns an error with the named [`Code`] unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $code:ident, $($detail:tt)+) => {
        if !$condition {
            return Err($crate::Code::$code.because(format_args!($($detail)+)).into());
        }
    };
}

/// Serialises a type as its `Display` text, and reads it back through `FromStr`.
macro_rules! serde_as_text {
    ($($type:ty),+) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                text.parse().map_err(|error: $crate::Error| serde::de::Error::custom(error.detail))
            }
        }
    )+};
}
pub(crate) use serde_as_text;
