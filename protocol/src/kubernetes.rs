//! Pattern B with no operator: a pod trades its projected service-account token for a credential.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Bytes, Code, Error, Name, Result, Secret, cbor, ensure, error::serde_as_text, hpke};

/// The body of `POST /v1/enrol/kubernetes`. The reply is an `EnrolReply` that seals a credential's text.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PodRequest {
    /// The reference to enrol as.
    pub reference: Name,
    /// The session that this request spends.
    pub session_id: Bytes,
    /// A one-time HPKE key, as a COSE_Key.
    pub key: Bytes,
    /// Whoever reads the token can enrol, and TLS may end at a proxy. So it is sealed to the broker,
    /// in the context of the other members.
    token: hpke::Sealed,
}

impl PodRequest {
    /// Seals `token` to the key set's `enrolment_key`.
    pub fn new(
        reference: Name,
        session_id: Bytes,
        key: Bytes,
        token: &Secret,
        broker: &[u8],
    ) -> Result<Self> {
        let token = hpke::PublicKey::from_cose(broker)?
            .seal(&info(&reference, &session_id, &key), [(token, &[][..])])?;
        Ok(Self { reference, session_id, key, token })
    }

    /// The token, if it was sealed to `key` for this very request.
    pub fn open(&self, key: &hpke::PrivateKey) -> Option<Secret> {
        (self.token.ciphertexts.len() == 1).then_some(())?;
        key.open(&info(&self.reference, &self.session_id, &self.key), &self.token, |_| Vec::new()).ok()?.pop()
    }
}

fn info(reference: &Name, session_id: &Bytes, key: &Bytes) -> Vec<u8> {
    cbor::encode(&("keyvouch/v1/service-account", reference, session_id, key))
}

/// A service account, written `NAMESPACE:NAME` with Kubernetes's own namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceAccount(String);

impl ServiceAccount {
    /// The one that a token's `sub` names.
    pub fn of_subject(subject: &str) -> Result<Self> {
        let account = subject.strip_prefix("system:serviceaccount:").and_then(|rest| rest.parse().ok());
        account.ok_or_else(|| Code::ServiceAccountInvalid.because("the token is not a service account's"))
    }
}

impl FromStr for ServiceAccount {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_name = |part: &str| {
            (1..=253).contains(&part.len())
                && part.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
        };
        ensure!(
            text.split_once(':').is_some_and(|(namespace, name)| is_name(namespace) && is_name(name)),
            BadInput,
            "a service account is written NAMESPACE:NAME, such as payments:api"
        );
        Ok(Self(text.into()))
    }
}

impl fmt::Display for ServiceAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(ServiceAccount);
