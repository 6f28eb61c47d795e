//! An HTTP message, as far as proofs cover it.

use std::collections::BTreeSet;

use crate::{Code, Result, ensure};

/// The names of fields, in lower case.
pub mod field {
    /// The WIT.
    pub const WIT: &str = "workload-identity-token";
    /// The WPT, in the form of wpt-01.
    pub const WPT: &str = "workload-proof-token";
    /// The background-check model's CMW.
    pub const EVIDENCE: &str = "workload-evidence";
    /// The passport model's EAR.
    pub const RESULT: &str = "workload-attestation-result";
    /// An access token, or from wpt-02 on the WPT.
    pub const AUTHORIZATION: &str = "authorization";
    /// A transaction token.
    pub const TRANSACTION: &str = "txn-token";
    /// RFC 9421's signatures.
    pub const SIGNATURE: &str = "signature";
    /// What those cover.
    pub const SIGNATURE_INPUT: &str = "signature-input";
    /// RFC 9530's digest of the body.
    pub const DIGEST: &str = "content-digest";
}

/// A request or a response, without its body.
#[derive(Clone, Default)]
pub struct Message {
    method: String,
    /// The path and the query.
    pub(super) target: String,
    pub(super) status: Option<u16>,
    fields: Vec<(String, Vec<u8>)>,
}

impl Message {
    /// A request with no field yet. `target` is the path and the query, as the caller wrote them.
    pub fn request(method: &str, target: &str) -> Self {
        Self { method: method.into(), target: target.into(), ..Self::default() }
    }

    /// A response with no field yet.
    pub fn response(status: u16) -> Self {
        Self { status: Some(status), ..Self::default() }
    }

    /// A request's method.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// A request's path, as it was written.
    pub fn path(&self) -> &str {
        self.path_and_query().0
    }

    /// Adds one field line.
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.fields.push((name.to_ascii_lowercase(), value.as_ref().trim_ascii().into()));
    }

    /// The names of its fields, each once.
    pub(super) fn names(&self) -> BTreeSet<&str> {
        self.fields.iter().map(|(name, _)| &**name).collect()
    }

    /// Whether it has this field, even an empty one.
    pub fn has(&self, name: &str) -> bool {
        self.lines(name).next().is_some()
    }

    /// A field that may be sent once. With two, we and the backend could each read another.
    pub fn one(&self, name: &str) -> Result<Option<&str>> {
        let mut lines = self.lines(name);
        let first = lines.next().transpose()?;
        ensure!(lines.next().is_none(), Malformed, "the field {name:.60} is repeated");
        Ok(first)
    }

    /// All the lines of a field, joined as RFC 9421 joins them.
    pub(super) fn joined(&self, name: &str) -> Result<String> {
        let lines = self.lines(name).collect::<Result<Vec<_>>>()?;
        ensure!(!lines.is_empty(), Malformed, "the field {name:.60} is missing");
        Ok(lines.join(", "))
    }

    /// The path, and the query without its `?`.
    pub(super) fn path_and_query(&self) -> (&str, &str) {
        self.target.split_once('?').unwrap_or((&self.target, ""))
    }

    /// What a proof for this request names as its audience. `origin` comes from configuration, never from `Host`.
    pub(super) fn audience(&self, origin: &str) -> String {
        format!("{origin}{}", self.path())
    }

    /// The credentials in `Authorization`, if their scheme is `scheme`.
    pub(super) fn authorization(&self, scheme: &str) -> Result<Option<&str>> {
        let parts = self.one(field::AUTHORIZATION)?.and_then(|value| value.split_once(' '));
        Ok(parts.filter(|(seen, _)| seen.eq_ignore_ascii_case(scheme)).map(|(_, token)| token.trim()))
    }

    fn lines(&self, name: &str) -> impl Iterator<Item = Result<&str>> {
        self.fields.iter().filter(move |(known, _)| known == name).map(|(name, value)| {
            let plain = |text: &&str| text.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~'));
            let text = str::from_utf8(value).ok().filter(plain);
            text.ok_or_else(|| {
                Code::Malformed.because(format!("the field {name:.60} is not printable ASCII"))
            })
        })
    }
}
