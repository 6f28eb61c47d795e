//! From a receipt to the hardware, offline.

use keyvouch_evidence::{Verifier, nitro, tdx};
use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Timestamp,
    admin::Accept,
    air::{self, Measurements, SecurityMode, Verified},
    appraisal::Facts,
    cbor,
    challenge::Evidence,
    crypto::VerifyingKey,
    eca::renewal::{Proof, ReceivedRenewal, Terms},
    ensure,
    key_binding::Usage,
};
use serde::{Deserialize, Serialize};

use super::MODEL;

const VERSION: u32 = 1;

/// The Evidence behind a receipt key, as `connect` saves it. Nobody has checked it yet.
#[derive(Debug)]
pub struct Provenance {
    pin: Digest,
    opened: Opened,
}

/// What to trust besides the vendors' roots, and what to overlook.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ProvenanceOptions {
    /// A simulator's roots.
    pub simulator_roots: Option<Vec<u8>>,
    /// Intel's collateral, in place of any that the guest's host supplied.
    pub collateral: Option<Vec<u8>>,
    /// Debug guests, or TCBs with a given rating.
    pub accept: Vec<Accept>,
}

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    /// The Verifier's pin is a part of what the report binds. It is not trusted here.
    pin: Digest,
    evidence: Bytes,
}

#[derive(Debug)]
pub(super) struct Opened {
    terms: Terms,
    evidence: Evidence,
    key: VerifyingKey,
    pub(super) document: Digest,
}

impl Provenance {
    /// Reads a saved file.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let Versioned { version } = cbor::decode(bytes)?;
        ensure!(version == VERSION, UnsupportedVersion, "the saved Evidence has format version {version}");
        let File { pin, evidence, .. } = cbor::decode(bytes)?;
        Ok(Self { pin, opened: open(&evidence)? })
    }

    pub(crate) fn file(pin: Digest, evidence: &[u8]) -> Vec<u8> {
        cbor::encode(&File { version: VERSION, pin, evidence: evidence.into() })
    }

    /// The receipt key that it claims to vouch for.
    pub fn key(&self) -> VerifyingKey {
        self.opened.key
    }

    /// The hash of its raw quote or Nitro document.
    pub fn document(&self) -> Digest {
        self.opened.document
    }

    /// Checks that the receipt came from the guest that this Evidence describes, and returns the description.
    /// Whether those measurements are a build that you trust is for you to say.
    pub fn check(&self, receipt: &Verified, options: &ProvenanceOptions, at: Timestamp) -> Result<Facts> {
        let (Opened { terms, evidence, key, document }, claims) = (&self.opened, receipt.claims());
        ensure!(claims.attestation_doc_hash == *document, ReceiptInvalid, "the receipt names other Evidence");

        let (mut verifier, mut endorsed) = (Verifier::default(), evidence.clone());
        if let Some(roots) = &options.simulator_roots {
            verifier.trust_simulator(roots).map_err(|error| error.as_code(Code::BadInput))?;
        }
        if let Some(collateral) = &options.collateral {
            endorsed = endorsed.with(tdx::COLLATERAL, collateral.clone());
        }
        let (genuine, challenge) = (verifier.verify_alone(endorsed, at)?, terms.challenge(&self.pin));
        let bound = genuine.binds(&challenge.report_data(&evidence.devices))
            && genuine.devices_bind(&challenge.device_nonce());
        ensure!(
            bound,
            BindingInvalid,
            "the report is authentic, but it does not vouch for this key and model"
        );
        ensure!(receipt.key() == key, KeyMismatch, "the Evidence vouches for another receipt key");
        let same_model = terms.extensions.get(MODEL).is_some_and(|model| **model == claims.model_hash.0);
        ensure!(same_model, ReceiptInvalid, "the Evidence vouches for another model");

        let facts = genuine.facts();
        let same_registers = Measurements::of(facts).as_ref() == Some(&claims.measurements);
        ensure!(same_registers, ReceiptInvalid, "the receipt's registers are not those in the Evidence");
        let same_mode = claims.security_mode == SecurityMode::of(facts);
        ensure!(same_mode, ReceiptInvalid, "the receipt's security mode does not follow from the Evidence");
        let accepted = |exception| options.accept.contains(&exception);
        ensure!(!facts.debug || accepted(Accept::Debug), DebugEnabled, "the guest allowed debugging");
        if let Some(status) = facts.tcb_problem() {
            ensure!(accepted(Accept::Tcb(status.into())), TcbOutOfDate, "the vendor rates its TCB {status}");
        }
        Ok(facts.clone())
    }
}

/// Takes signed renewal Evidence apart. Its signature says nothing here: only the hardware's counts.
pub(super) fn open(renewal: &[u8]) -> Result<Opened> {
    let renewal = ReceivedRenewal::parse(renewal)?.renewal;
    let unfit = || Code::Malformed.because("this is not TDX or Nitro Evidence that binds a receipt key");
    let Proof::Hardware(evidence) = renewal.proof else { return Err(unfit()) };
    let document = match evidence.platform.as_str() {
        "tdx" => evidence.part(tdx::QUOTE),
        "nitro" => evidence.part(nitro::DOCUMENT),
        _ => None,
    };
    let document = Digest::of(document.ok_or_else(unfit)?);
    let claim = renewal.terms.key_bindings.iter().find(|claim| claim.usage == Usage::RECEIPT);
    let key = air::key_from_cose(claim.and_then(|claim| claim.value.as_deref()).ok_or_else(unfit)?)?;
    Ok(Opened { terms: renewal.terms, evidence, key, document })
}
