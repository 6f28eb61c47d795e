//! Audit records, the hash chain that links them, and the checkpoints that sign it.

pub mod export;

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Bytes, Code, Digest, Error, Name, Namespace, Result, Timestamp,
    appraisal::{Appraisal, Facts},
    cbor,
    cose::{self, Envelope},
    crypto::{self, SigningKey, VerifyingKey},
    edek::Context,
    ensure,
};

const CHECKPOINT_CONTEXT: &[u8] = b"keyvouch/v1/checkpoint";
const PRUNED_CONTEXT: &[u8] = b"keyvouch/v1/pruned";

/// How a recorded event ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// Key material left the broker.
    Released,
    /// A guest was refused.
    Denied,
    /// A guest enrolled, bootstrapped or renewed.
    Attested,
    /// A key, reference, identity or credential changed.
    Changed,
    /// An outcome that a newer broker recorded.
    #[serde(other)]
    Other,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Released => "released",
            Self::Denied => "denied",
            Self::Attested => "attested",
            Self::Changed => "changed",
            Self::Other => "other",
        })
    }
}

/// One comparison that a decision rested on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Check {
    /// The gate that made it.
    pub gate: String,
    /// What was compared.
    pub claim: String,
    /// What would pass.
    pub expected: String,
    /// What the guest had.
    pub seen: String,
    /// Whether it passed.
    pub passed: bool,
}

impl Check {
    /// One comparison.
    pub fn new(
        gate: &str,
        claim: &str,
        expected: impl fmt::Display,
        seen: impl fmt::Display,
        passed: bool,
    ) -> Self {
        Self {
            gate: gate.into(),
            claim: claim.into(),
            expected: expected.to_string(),
            seen: seen.to_string(),
            passed,
        }
    }
}

/// One event. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Record {
    /// The format's version.
    pub v: u32,
    /// What `keyvouch explain` takes.
    pub id: String,
    /// When it happened.
    pub time: Timestamp,
    /// The namespace, unless it concerns the whole deployment.
    pub namespace: Option<Namespace>,
    /// Who acted: `identity:ID`, `admin:TOKEN`, `oidc:SUBJECT`, `guest` before it has an identity,
    /// `kbs:HANDSHAKE`, `issuer:NAME:SUBJECT`,
    /// `broker`, or `host` for a command on the broker's machine.
    pub actor: String,
    /// What was attempted.
    pub action: String,
    /// How it ended.
    pub outcome: Outcome,
    /// The key, if it concerns one.
    pub key: Option<Name>,
    /// That key's version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u32>,
    /// The encryption context.
    #[serde(default, skip_serializing_if = "Context::is_empty")]
    pub context: Context,
    /// Why it was denied. This may say more than the caller was told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub code: Option<Code>,
    /// The cause, or what changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The references that the guest matched.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub references: Vec<String>,
    /// What fresh, bound Evidence showed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub facts: Option<Facts>,
    /// The comparisons that decided it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub checks: Vec<Check>,
    /// Who approved the change, where a namespace demands that.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub approvers: Vec<String>,
    /// What the broker's log, traces and errors call the request that caused it.
    // Searches count on this being the last member.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

impl Record {
    /// A record with a fresh id. Ids start with the time, which keeps their index compact.
    pub fn new(
        time: Timestamp,
        namespace: Option<&Namespace>,
        actor: &str,
        action: &str,
        outcome: Outcome,
    ) -> Self {
        Self {
            v: 1,
            id: format!("{:08x}{}", time.0, hex::encode(crypto::random::<8>())),
            time,
            namespace: namespace.cloned(),
            actor: actor.into(),
            action: action.into(),
            outcome,
            key: None,
            version: None,
            context: Context::new(),
            code: None,
            detail: None,
            references: Vec::new(),
            facts: None,
            checks: Vec::new(),
            approvers: Vec::new(),
            request_id: None,
        }
    }

    /// Adds what the Verifier found.
    #[must_use]
    pub fn appraised(self, appraisal: &Appraisal) -> Self {
        let references = appraisal.references.iter().map(|matched| matched.name.clone()).collect();
        Self { references, facts: Some(appraisal.facts.clone()), ..self }
    }

    /// Says what changed.
    #[must_use]
    pub fn detailed(self, detail: impl fmt::Display) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    /// Turns the record into a denial for this cause.
    #[must_use]
    pub fn denied(self, cause: &Error) -> Self {
        Self { outcome: Outcome::Denied, code: Some(cause.code), detail: Some(cause.detail.clone()), ..self }
    }
}

/// A point in one chain: everything up to record number `seq` hashes to `hash`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The chain, named after the replica that writes it.
    pub chain: String,
    /// How many records it has.
    pub seq: u64,
    /// The hash of the last.
    pub hash: Digest,
}

impl Head {
    /// The head of a chain with no records.
    pub fn start(chain: &str) -> Self {
        Self { chain: chain.into(), seq: 0, hash: Digest::of(&cbor::encode(&("keyvouch/v1/audit", chain))) }
    }

    /// Extends the chain by one record, given as its stored JSON text.
    pub fn append(&mut self, record: &str) {
        self.seq += 1;
        self.hash = Digest::of_parts(&[&self.hash.0, &self.seq.to_be_bytes(), record.as_bytes()]);
    }

    /// Signs this head as a checkpoint. The deployment key signs, so the pin alone can check it.
    pub fn sign(&self, deployment: &SigningKey) -> Bytes {
        sign(deployment, CHECKPOINT_CONTEXT, self)
    }

    /// The head in a checkpoint that was signed under `pin`.
    pub fn verify(checkpoint: &[u8], pin: &Digest) -> Result<Self> {
        verify(checkpoint, pin, CHECKPOINT_CONTEXT)
    }

    /// Signs that the broker itself deleted the records up to here. A checkpoint cannot pass for this.
    pub fn sign_pruned(&self, deployment: &SigningKey) -> Bytes {
        sign(deployment, PRUNED_CONTEXT, self)
    }

    /// Where a chain starts, given what [`Head::sign_pruned`] made, or nothing.
    pub fn after_pruning(chain: &str, pruned: &[u8], pin: &Digest) -> Result<Self> {
        let start = if pruned.is_empty() { Self::start(chain) } else { verify(pruned, pin, PRUNED_CONTEXT)? };
        ensure!(start.chain == chain, AuditBroken, "the start of chain {chain:?} is another chain's");
        Ok(start)
    }

    /// Fails if one of the `known` heads is at this point of this chain, and has another hash.
    pub fn agrees_with<'a>(&self, known: impl IntoIterator<Item = &'a Self>) -> Result<()> {
        let differs =
            |other: &Self| other.seq == self.seq && other.chain == self.chain && other.hash != self.hash;
        ensure!(
            !known.into_iter().any(differs),
            AuditBroken,
            "chain {:?} was rewritten at or before record {}",
            self.chain,
            self.seq
        );
        Ok(())
    }
}

fn sign(deployment: &SigningKey, context: &[u8], statement: &impl Serialize) -> Bytes {
    cose::sign(deployment, &deployment.public().0, context, cbor::encode(statement)).into()
}

fn verify<T: DeserializeOwned>(signed: &[u8], pin: &Digest, context: &[u8]) -> Result<T> {
    let envelope =
        Envelope::parse(signed).map_err(|_| Code::AuditBroken.because("a checkpoint is damaged"))?;
    let key = envelope.kid().try_into().map(VerifyingKey);
    let signed = key.is_ok_and(|key| key.id() == *pin && envelope.signed_by(&key, context));
    ensure!(signed, AuditBroken, "a checkpoint is not signed by this deployment");
    cbor::decode(envelope.unverified_payload())
}
