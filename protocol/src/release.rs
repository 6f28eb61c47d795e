//! The request for keys, and the reply that carries them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Digest, Name, Result, cbor,
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey},
    edek::{self, Context, Edek},
    ensure, hpke, limits,
    session::Session,
    wimse::Form,
};

const CONTEXT: &[u8] = b"keyvouch/v1/release";

/// One thing that a guest asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Operation {
    /// A fresh DEK and its EDEK.
    NewDataKey {
        /// The key that wraps it.
        key: Name,
        /// What the EDEK authenticates.
        #[serde(default)]
        context: Context,
    },
    /// The DEK inside an EDEK.
    OpenDataKey {
        /// The EDEK, which names its key.
        edek: Bytes,
        /// The context that the EDEK was made with.
        #[serde(default)]
        context: Context,
    },
    /// A secret's bytes.
    FetchSecret {
        /// The secret.
        key: Name,
    },
    /// An EDEK under the newest version of its key. The DEK is not released.
    Rewrap {
        /// The EDEK, which names its key.
        edek: Bytes,
        /// The context that the EDEK was made with.
        #[serde(default)]
        context: Context,
    },
    /// A signature.
    Sign {
        /// The key pair.
        key: Name,
        /// Its version; the newest if it is left out.
        #[serde(default)]
        version: Option<u32>,
        /// What to sign.
        message: Bytes,
        /// Whether `message` is already the digest. Ed25519 cannot sign one.
        #[serde(default)]
        prehashed: bool,
    },
    /// The plaintext of what was encrypted to a public key.
    Decrypt {
        /// The key pair.
        key: Name,
        /// Its version; the newest if it is left out.
        #[serde(default)]
        version: Option<u32>,
        /// For HPKE, the encapsulated key and then the ciphertext.
        ciphertext: Bytes,
        /// The OAEP label, or HPKE's `info`.
        #[serde(default)]
        label: Bytes,
    },
    /// A short-lived credential that names the guest.
    Issue {
        /// The identity, which is a key of that type.
        key: Name,
        /// The kind of credential.
        form: Form,
    },
}

impl Operation {
    /// The name that policy and the audit log know it by.
    pub fn label(&self) -> &'static str {
        match self {
            Self::NewDataKey { .. } => "new-data-key",
            Self::OpenDataKey { .. } => "open-data-key",
            Self::FetchSecret { .. } => "fetch-secret",
            Self::Rewrap { .. } => "rewrap",
            Self::Sign { .. } => "sign",
            Self::Decrypt { .. } => "decrypt",
            Self::Issue { form, .. } => form.label(),
        }
    }

    /// The key that it uses, and the version if it needs a particular one.
    pub fn target(&self) -> Result<(Name, Option<u32>)> {
        match self {
            Self::NewDataKey { key, .. } | Self::FetchSecret { key } | Self::Issue { key, .. } => {
                Ok((key.clone(), None))
            }
            Self::Sign { key, version, .. } | Self::Decrypt { key, version, .. } => {
                Ok((key.clone(), *version))
            }
            Self::OpenDataKey { edek, .. } | Self::Rewrap { edek, .. } => {
                Edek::from_bytes(edek).map(|edek| (edek.key, Some(edek.version)))
            }
        }
    }

    /// Its encryption context, which may be empty.
    pub fn context(&self) -> &Context {
        static NONE: Context = Context::new();
        match self {
            Self::NewDataKey { context, .. }
            | Self::OpenDataKey { context, .. }
            | Self::Rewrap { context, .. } => context,
            Self::FetchSecret { .. } | Self::Sign { .. } | Self::Decrypt { .. } | Self::Issue { .. } => &NONE,
        }
    }

    /// What policy and the audit log see as its context.
    pub(crate) fn particulars(&self) -> Context {
        match self {
            Self::Issue { form, .. } => form.particulars(),
            _ => self.context().clone(),
        }
    }
}

/// Checks the size of a batch and the form of each operation.
pub fn check_operations(operations: &[Operation]) -> Result<()> {
    ensure!(!operations.is_empty(), Malformed, "the request has no operation");
    ensure!(
        operations.len() <= limits::BATCH,
        LimitExceeded,
        "a request holds at most {} operations",
        limits::BATCH
    );
    operations.iter().try_for_each(|operation| match operation {
        Operation::Issue { form, .. } => form.check_limits(),
        _ => operation.target().and(edek::check_context(operation.context())),
    })
}

/// How the request shows that its sender is attested.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Attestation {
    /// The passport model: a result that the guest obtained.
    Result(Bytes),
    /// The background-check model: renewal Evidence, for the broker to have appraised.
    Evidence(Bytes),
    /// The passport model with an outside issuer: an EAR, as a JWT or a COSE_Sign1.
    Ear(Bytes),
}

/// The payload of `POST /v1/release`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReleaseRequest {
    /// The session that this request spends.
    pub session_id: Bytes,
    /// The result, or the Evidence for one.
    pub attestation: Attestation,
    /// The hash of the bound key that the reply is to be sealed to.
    pub recipient: Digest,
    /// What is asked for. All of it is released, or none.
    pub operations: Vec<Operation>,
}

impl ReleaseRequest {
    /// Signs the request with the `cnf` key, without which a result is useless.
    pub fn sign(&self, cnf: &SigningKey) -> Vec<u8> {
        cose::sign(cnf, &cnf.public().0, CONTEXT, cbor::encode(self))
    }
}

/// A request within its limits, whose signature is still to be checked.
#[derive(Debug)]
pub struct ReceivedRequest {
    envelope: Envelope,
    /// What it says.
    pub request: ReleaseRequest,
}

impl ReceivedRequest {
    /// Parses a request body.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let envelope = Envelope::parse(bytes)?;
        let request: ReleaseRequest = cbor::decode(envelope.unverified_payload())?;
        check_operations(&request.operations)?;
        Ok(Self { envelope, request })
    }

    pub(crate) fn signed_by(&self, cnf: &VerifyingKey) -> bool {
        self.envelope.signed_by(cnf, CONTEXT)
    }
}

/// The public part of one operation's answer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Item {
    /// The key that was used.
    pub key: Name,
    /// Its version.
    pub version: u32,
    /// The key's revision, for watching it.
    #[serde(default)]
    pub revision: u32,
    /// The EDEK of a new or rewrapped data key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub edek: Option<Bytes>,
    /// The audit record of this release.
    pub id: String,
}

/// Key material on its way out: one item and one ciphertext for each operation.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Delivery {
    /// What each ciphertext holds.
    pub items: Vec<Item>,
    /// The secrets, sealed to the recipient.
    pub sealed: hpke::Sealed,
}

/// The reply to `POST /v1/release`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReleaseReply {
    /// The keys.
    pub delivery: Delivery,
    /// In the background-check model, the new result: the guest's next Renewal Factor.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<Bytes>,
    /// A session for the next request.
    pub next_session: Session,
}
