//! What `keyvouch doctor` finds.

use std::fmt::Display;

use serde::Serialize;

use crate::{Code, Result};

/// One thing that was examined.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// What it was.
    pub check: &'static str,
    /// How it is.
    pub status: Status,
    /// What was seen.
    pub detail: String,
    /// What to do, where the detail does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}

/// How something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Fine.
    Ok,
    /// It works, and needs attention.
    Warning,
    /// It does not work.
    Failed,
}

/// Findings, in the order that they were made.
#[derive(Debug, Default)]
pub struct Report(pub Vec<Finding>);

impl Report {
    /// Notes something that is fine.
    pub fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, status: Status::Ok, detail: detail.to_string(), fix: None });
    }

    /// Notes something that needs attention.
    pub fn warn(&mut self, check: &'static str, detail: impl Display, fix: &str) {
        self.0.push(Finding {
            check,
            status: Status::Warning,
            detail: detail.to_string(),
            fix: Some(fix.into()),
        });
    }

    /// Notes something that does not work.
    pub fn fail(&mut self, check: &'static str, detail: impl Display, fix: &str) {
        self.0.push(Finding {
            check,
            status: Status::Failed,
            detail: detail.to_string(),
            fix: Some(fix.into()),
        });
    }

    /// The value, or else notes the error. `fix` is for an error whose code has no advice of use.
    pub fn need<T>(&mut self, check: &'static str, outcome: Result<T>, fix: &str) -> Option<T> {
        let advice =
            |code| if matches!(code, Code::BadInput | Code::Unavailable) { fix } else { code.advice() };
        outcome.inspect_err(|error| self.fail(check, &error.detail, advice(error.code))).ok()
    }
}
