//! Enrolment: how the Verifier and one instance come to share an Instance Factor.

use std::str::FromStr;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Code, Digest, Error, Namespace, Result, Secret,
    challenge::{Challenge, Evidence},
    crypto,
    eca::{EnrolmentId, Factors},
    ensure, hpke,
    session::Session,
};

/// The body of `POST /v1/enrol`: pattern A.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EnrolRequest {
    /// The namespace to join.
    pub namespace: Namespace,
    /// The session that this request spends.
    pub session_id: Bytes,
    /// A one-time HPKE key, as a COSE_Key.
    pub key: Bytes,
    /// Hardware Evidence over [`challenge`].
    pub evidence: Evidence,
    /// For a reference that also demands a credential.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential: Option<CredentialProof>,
}

/// Shows a credential without revealing it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CredentialProof {
    /// The credential's id.
    pub id: EnrolmentId,
    /// [`Factors::prove`] over the enrolment's `procedure_id`.
    pub mac: Bytes,
}

/// The reply to an enrolment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EnrolReply {
    /// A fresh id, BF and IF, sealed to the one-time key.
    pub sealed: hpke::Sealed,
    /// A session for the next request.
    pub next_session: Session,
}

/// The context that enrolment Evidence must vouch for.
pub fn challenge(
    verifier: &Digest,
    namespace: &Namespace,
    session: &Session,
    key: &Bytes,
    credential: Option<EnrolmentId>,
) -> Challenge {
    Challenge::new(&("keyvouch/v1/enrol", verifier, namespace, &session.id, &session.nonce, key, credential))
}

const PREFIX: &str = "kvc1.";
const WITH_HARDWARE: u8 = 1;
const WITH_ARTIFACT: u8 = 2;
const CHECKSUM_LEN: usize = 4;

/// A one-use credential that an orchestrator hands to an instance: patterns B and C.
#[derive(Debug)]
pub struct Credential {
    /// The namespace that it enrols in.
    pub namespace: Namespace,
    /// The factors, before any artifact is mixed in.
    pub factors: Factors,
    /// Whether it only accompanies hardware Evidence. The host has seen it, so it is then no IF.
    pub with_hardware: bool,
    /// Whether the instance must also hold an artifact.
    pub with_artifact: bool,
}

impl Credential {
    /// The credential as one line of ASCII.
    pub fn to_text(&self) -> Secret {
        let flags =
            [u8::from(self.with_hardware) * WITH_HARDWARE + u8::from(self.with_artifact) * WITH_ARTIFACT];
        let body =
            Secret::joined(&[&flags, self.factors.to_secret().expose(), self.namespace.as_str().as_bytes()]);
        // A bad MAC spends the credential, so a slip in copying it has to be caught before that.
        let checked = Secret::joined(&[body.expose(), &Digest::of(body.expose()).0[..CHECKSUM_LEN]]);
        let encoded = Secret::new(URL_SAFE_NO_PAD.encode(checked.expose()).into_bytes());
        Secret::joined(&[PREFIX.as_bytes(), encoded.expose()])
    }

    /// The factors that the Verifier holds for this credential.
    pub fn factors(&self, artifact: Option<&Digest>) -> Result<Factors> {
        let Factors { id, binding, instance } = &self.factors;
        let factors = Factors { id: *id, binding: *binding, instance: Secret::joined(&[instance.expose()]) };
        ensure!(
            self.with_artifact == artifact.is_some(),
            BadInput,
            "the credential was made {} an artifact, so KEYVOUCH_ARTIFACT must {}",
            if self.with_artifact { "with" } else { "without" },
            if self.with_artifact { "name that file" } else { "not be set" }
        );
        Ok(match artifact {
            Some(artifact) => factors.with_artifact(artifact),
            None => factors,
        })
    }
}

impl FromStr for Credential {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let checked = Secret::new(crypto::from_b64u(text.trim().strip_prefix(PREFIX)?)?);
            let (body, checksum) = checked.expose().split_last_chunk::<CHECKSUM_LEN>()?;
            crypto::same(&Digest::of(body).0[..CHECKSUM_LEN], checksum).then_some(())?;
            let (flags, rest) = body.split_first()?;
            let (factors, namespace) = rest.split_first_chunk::<64>()?;
            Some(Self {
                namespace: str::from_utf8(namespace).ok()?.parse().ok()?,
                factors: Factors::from_bytes(factors)?,
                with_hardware: flags & WITH_HARDWARE != 0,
                with_artifact: flags & WITH_ARTIFACT != 0,
            })
        };
        parse().ok_or_else(|| {
            Code::BadInput.because("the credential is not the whole line that `keyvouch enrol` printed")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_survives_a_newline_but_not_a_slip() {
        let (namespace, factors) = ("team".parse().unwrap(), Factors::generate());
        let made = Credential { namespace, factors, with_hardware: false, with_artifact: true };
        let text = String::from_utf8(made.to_text().expose().to_vec()).unwrap();
        let read: Credential = format!("{text}\r\n").parse().unwrap();
        assert_eq!(read.to_text(), made.to_text());
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert!(format!("{}{other}{}", &text[..at], &text[at + 1..]).parse::<Credential>().is_err());
        }
    }
}
