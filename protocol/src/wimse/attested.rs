//! Ties an Attestation Result to the request that it came with, or was obtained for.

use serde::Deserialize;

use super::{Proven, TrustDomain, WorkloadKey};
use crate::{
    Code, Name, Namespace, Result, Timestamp,
    appraisal::{Appraisal, Facts, Matched},
    ear::SignedEar,
    ensure,
};

/// A caller whose WIT, proof and result are about one key and one request. Only [`bind_result`] makes one.
///
/// Nothing has judged its appraisal yet.
#[derive(Debug)]
pub struct Attested {
    subject: String,
    identity: String,
    namespace: Namespace,
    appraisal: Appraisal,
}

#[derive(Deserialize)]
struct VerifierClaims {
    namespace: Namespace,
    references: Vec<Matched>,
}

/// Section 9.2, steps 3 to 6, with what the draft leaves out: the audience, and a result of at most `max_age` seconds.
pub fn bind_result(
    proven: Proven,
    ear: &SignedEar,
    domain: &TrustDomain,
    origin: &str,
    max_age: u64,
    now: Timestamp,
) -> Result<Attested> {
    let (ear, wit) = (ear.claims(), proven.wit());
    ear.check_current(now)?;
    ensure!(now <= Timestamp(ear.iat).plus(max_age), ResultExpired, "the EAR is over {max_age} seconds old");
    ensure!(ear.aud == [origin], AudienceMismatch, "the EAR is not for {origin}");

    // The key, the nonce and the verdict have to come from one and the same appraisal.
    let ([guest], Some(identity)) = (&ear.submods.values().collect::<Vec<_>>()[..], &ear.sub) else {
        return Err(Code::ResultInvalid.because("the EAR is not about one guest"));
    };
    let key = guest.attester_key().ok_or_else(|| Code::KeyMismatch.because("the EAR has no attester key"))?;
    ensure!(WorkloadKey::from_der(&key)? == *wit.key(), KeyMismatch, "the EAR's key is not the WIT's");
    ensure!(guest.nonces == [proven.id()], NonceMismatch, "the EAR was made for another jti");

    let (Ok(facts), Ok(VerifierClaims { namespace, references })) =
        (Facts::deserialize(&guest.attester_claims), VerifierClaims::deserialize(&guest.verifier_claims))
    else {
        return Err(Code::ResultInvalid.because("the EAR lacks Keyvouch's claims"));
    };
    // Otherwise a guest that two tenants approve could use one's name with the other's approval.
    let name = domain.path_of(wit.subject()).and_then(|path| path.parse::<Name>().ok());
    ensure!(
        name.is_some_and(|name| *name.namespace() == namespace),
        NamespaceMismatch,
        "the WIT's name is not under the attested namespace, {namespace}"
    );
    let appraisal = Appraisal { vector: guest.vector.clone(), facts, references };
    Ok(Attested { subject: wit.subject().into(), identity: identity.clone(), namespace, appraisal })
}

impl Attested {
    /// Its SPIFFE ID.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Its ECA identity.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// Its namespace.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// What the Verifier found.
    pub fn appraisal(&self) -> &Appraisal {
        &self.appraisal
    }
}
