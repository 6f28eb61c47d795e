//! Renewal Evidence. ECA gives it no byte format, so this one is ours.

use serde::{Deserialize, Serialize};

use super::BindingFactor;
use crate::{
    Bytes, Digest, Namespace, Result, Timestamp, cbor,
    challenge::{Challenge, DEVICES, Evidence, Extensions},
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey},
    ensure,
    key_binding::KeyBinding,
    limits,
};

const CONTEXT: &str = "keyvouch/v1/renewal";

/// Everything that a renewal binds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// The identity's namespace.
    pub namespace: Namespace,
    /// The Relying Party that the result is for.
    pub audience: String,
    /// BF.
    pub binding_factor: BindingFactor,
    /// RF: any unexpired result of this identity.
    pub renewal_factor: Bytes,
    /// The Relying Party's session, which the Verifier only echoes.
    pub session_id: Bytes,
    /// The Relying Party's nonce, likewise.
    pub nonce: Bytes,
    /// The key that signs this renewal, and that the result will confirm.
    pub cnf: VerifyingKey,
    /// The keys to bind.
    pub key_bindings: Vec<KeyBinding>,
    /// Whatever else the Relying Party wants bound.
    #[serde(default, skip_serializing_if = "Extensions::is_empty")]
    pub extensions: Extensions,
}

impl Terms {
    /// The context that the Evidence must vouch for, before the Verifier with this pin.
    pub fn challenge(&self, verifier: &Digest) -> Challenge {
        Challenge::new(&(
            CONTEXT,
            verifier,
            &self.namespace,
            &self.audience,
            self.binding_factor,
            Digest::of(&self.renewal_factor),
            &self.session_id,
            &self.nonce,
            self.cnf,
            &self.key_bindings,
        ))
        .extended(&self.extensions)
    }
}

/// How the guest proves its present state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Proof {
    /// A fresh report over the challenge.
    Hardware(Evidence),
    /// A MAC over the `procedure_id`, under the IF.
    Software(Bytes),
}

/// The bootstrap key's one statement: that the `cnf` key speaks for the identity from now on.
///
/// The Verifier can derive the bootstrap key, and so can whoever learns the IF later. It is
/// therefore believed only until the first renewal has pinned a key that the guest made itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handover {
    key: VerifyingKey,
    signature: Bytes,
}

impl Handover {
    /// Consumes, and so wipes, the bootstrap key.
    pub fn new(bootstrap_key: SigningKey, cnf: &VerifyingKey) -> Self {
        Self { key: bootstrap_key.public(), signature: bootstrap_key.sign(&Self::statement(cnf)).into() }
    }

    /// Whether the bootstrap key of `identity` named `cnf`.
    pub fn names(&self, identity: &str, cnf: &VerifyingKey) -> bool {
        self.key.id().to_string() == identity && self.key.signed(&Self::statement(cnf), &self.signature)
    }

    fn statement(cnf: &VerifyingKey) -> Vec<u8> {
        cbor::encode(&("keyvouch/v1/handover", cnf))
    }
}

/// The payload of renewal Evidence.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Renewal {
    /// What it binds.
    pub terms: Terms,
    /// The guest's present state.
    pub proof: Proof,
    /// The guest's time.
    pub timestamp: Timestamp,
    /// Needed until a renewal has succeeded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<Handover>,
}

impl Renewal {
    /// Signs the Evidence with the `cnf` key.
    pub fn sign(&self, cnf: &SigningKey) -> Bytes {
        cose::sign(cnf, &cnf.public().0, CONTEXT.as_bytes(), cbor::encode(self)).into()
    }
}

/// Renewal Evidence within its limits, which no gate has seen yet.
#[derive(Debug)]
pub struct ReceivedRenewal {
    envelope: Envelope,
    /// What it says.
    pub renewal: Renewal,
}

impl ReceivedRenewal {
    /// Parses signed renewal Evidence.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let envelope = Envelope::parse(bytes)?;
        let renewal: Renewal = cbor::decode(envelope.unverified_payload())?;
        let terms = &renewal.terms;
        ensure!(
            [terms.audience.len(), terms.session_id.len(), terms.nonce.len()]
                .iter()
                .all(|len| *len <= limits::OPAQUE),
            LimitExceeded,
            "an audience, session id or nonce has over {} bytes",
            limits::OPAQUE
        );
        ensure!(
            terms.key_bindings.len() <= limits::KEY_BINDINGS,
            LimitExceeded,
            "a renewal binds at most {} keys",
            limits::KEY_BINDINGS
        );
        ensure!(
            terms.extensions.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
                <= limits::EXTENSIONS,
            LimitExceeded,
            "a renewal's extensions have at most {} bytes",
            limits::EXTENSIONS
        );
        ensure!(!terms.extensions.contains_key(DEVICES), Malformed, "the extension {DEVICES} is never sent");
        if let Proof::Hardware(evidence) = &renewal.proof {
            evidence.check_limits()?;
        }
        Ok(Self { envelope, renewal })
    }

    /// Whether the `cnf` key in the terms signed the Evidence.
    pub fn signed_by_cnf(&self) -> bool {
        self.envelope.signed_by(&self.renewal.terms.cnf, CONTEXT.as_bytes())
    }
}

/// The form that a result comes in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A COSE_Sign1 CWT, which can serve as the next Renewal Factor.
    #[default]
    Cwt,
    /// A short-lived EAR JWT.
    Ear,
}

/// The body of `POST /v1/renew`. Anyone may submit it, which is the background-check model.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RenewRequest {
    /// Signed renewal Evidence.
    pub evidence: Bytes,
    /// The form to return the result in.
    #[serde(default)]
    pub format: Format,
}
