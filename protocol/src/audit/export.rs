//! An audit log as JSON Lines, which the pin alone can verify.
//!
//! The first line is a [`Heading`]. Each other line is `{"chain":…,"seq":…,"record":…}`, where the
//! record is, byte for byte, the text that was hashed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Head, sign, verify};
use crate::{
    Bytes, Code, Digest, Result, Timestamp,
    admin::{AuditReport, ChainReport},
    crypto::SigningKey,
    ensure, json,
};

const CONTEXT: &[u8] = b"keyvouch/v1/audit-export";
const VERSION: u32 = 1;

/// The first line of an export.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Heading {
    keyvouch_audit_export: u32,
    /// The time and the spans, signed by the deployment key, so that no chain can be left out.
    contents: Bytes,
}

/// The part of a chain that the log holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The point just before its first record.
    pub start: Head,
    /// Its head.
    pub end: Head,
    /// That head, signed.
    pub checkpoint: Bytes,
}

impl Span {
    /// The report on chains that have been walked.
    pub fn report(spans: Vec<Self>) -> AuditReport {
        let chain = |Self { start, end, checkpoint }| {
            ChainReport::builder()
                .chain(end.chain)
                .records(end.seq)
                .pruned(start.seq)
                .checkpoint(checkpoint)
                .build()
        };
        AuditReport::builder().chains(spans.into_iter().map(chain).collect()).build()
    }

    /// Fails unless `spans` reach at least as far as record `length` of `chain`.
    pub fn reach(spans: &[Self], chain: &str, length: u64) -> Result<()> {
        let signed = spans.iter().find(|span| span.end.chain == chain).map_or(0, |span| span.end.seq);
        ensure!(
            signed >= length,
            AuditBroken,
            "chain {chain:?} had {length} records, and its signed head has {signed}"
        );
        Ok(())
    }
}

impl Heading {
    /// The heading of an export of these spans.
    pub fn sign(deployment: &SigningKey, now: Timestamp, spans: &[Span]) -> Self {
        Self { keyvouch_audit_export: VERSION, contents: sign(deployment, CONTEXT, &(now, spans)) }
    }
}

/// Checks an export, a line at a time.
#[derive(Debug)]
pub struct Walk {
    /// When the export was made.
    pub exported: Timestamp,
    spans: Vec<Span>,
    /// How far each span has been read.
    at: Vec<Head>,
    known: Vec<Head>,
}

impl Walk {
    /// Starts with the first line. The export must also pass through each of the `known` checkpoints.
    pub fn start(heading: &str, pin: &Digest, known: &[Bytes]) -> Result<Self> {
        let heading: Heading = json::decode(heading.as_bytes())
            .map_err(|_| Code::AuditBroken.because("the first line is not the heading of an audit export"))?;
        let version = heading.keyvouch_audit_export;
        ensure!(version == VERSION, UnsupportedVersion, "the export has format version {version}");
        let (exported, spans): (_, Vec<Span>) = verify(&heading.contents, pin, CONTEXT)?;
        let known: Vec<_> =
            known.iter().map(|checkpoint| Head::verify(checkpoint, pin)).collect::<Result<_>>()?;
        known.iter().try_for_each(|head| Span::reach(&spans, &head.chain, head.seq))?;
        spans.iter().try_for_each(|span| span.start.agrees_with(&known))?;
        Ok(Self { exported, at: spans.iter().map(|span| span.start.clone()).collect(), spans, known })
    }

    /// The point after which the next record comes and the end of its chain, or `None` if all have come.
    pub fn expects(&self) -> Option<(&Head, &Head)> {
        self.unfinished().map(|index| (&self.at[index], &self.spans[index].end))
    }

    /// The line for the next record, given its stored text.
    pub fn line_for(&self, record: &str) -> String {
        format!("{}{record}}}", self.opening())
    }

    /// Takes the next line.
    pub fn step(&mut self, line: &str) -> Result<()> {
        let index = self
            .unfinished()
            .ok_or_else(|| Code::AuditBroken.because("lines follow the last signed record"))?;
        let record = line.strip_prefix(&self.opening()).and_then(|rest| rest.strip_suffix('}'));
        let at = &mut self.at[index];
        let record = record.ok_or_else(|| {
            Code::AuditBroken.because(format!(
                "record {} of chain {:?} was removed or moved",
                at.seq + 1,
                at.chain
            ))
        })?;
        at.append(record);
        at.agrees_with(self.known.iter().chain([&self.spans[index].end]))
    }

    /// Ends with the last line.
    pub fn finish(self) -> Result<AuditReport> {
        if let Some((at, end)) = self.expects() {
            let cut = format!("chain {:?} is cut off after record {} of {}", at.chain, at.seq, end.seq);
            return Err(Code::AuditBroken.because(cut));
        }
        Ok(Span::report(self.spans))
    }

    fn unfinished(&self) -> Option<usize> {
        self.at.iter().zip(&self.spans).position(|(at, span)| at.seq < span.end.seq)
    }

    fn opening(&self) -> String {
        let opening = |(at, _): (&Head, _)| {
            format!(r#"{{"chain":{},"seq":{},"record":"#, json::encode(&at.chain), at.seq + 1)
        };
        self.expects().map(opening).unwrap_or_default()
    }
}
