//! ECA's secret factors at rest.

use keyvouch_protocol::{
    Code, Namespace, Result, Secret, cbor, crypto,
    eca::{Factors, ValidatorFactor},
};

/// Bytes in id, BF and IF.
const FACTORS_LEN: usize = 64;

/// Wraps factors so that they open only in the row, an enrolment or an identity, that they were made for.
pub(crate) struct StateKey(Secret);

impl StateKey {
    pub(crate) fn new(key: Secret) -> Self {
        Self(key)
    }

    /// Names `bytes` in a way that lets nobody else test a guess at them.
    pub(crate) fn fingerprint(&self, bytes: &[u8]) -> [u8; 32] {
        crypto::mac(&crypto::derive(&self.0, b"", b"keyvouch/v1/fingerprint"), &[bytes])
    }

    pub(crate) fn wrap(
        &self,
        namespace: &Namespace,
        row: &str,
        factors: &Factors,
        validator: Option<&ValidatorFactor>,
    ) -> Vec<u8> {
        let validator = validator.map_or_else(|| Secret::new(Vec::new()), ValidatorFactor::to_secret);
        crypto::wrap(
            &self.0,
            &place(namespace, row),
            &Secret::joined(&[factors.to_secret().expose(), validator.expose()]),
        )
    }

    pub(super) fn unwrap(
        &self,
        namespace: &Namespace,
        row: &str,
        wrapped: &[u8],
    ) -> Result<(Factors, Option<ValidatorFactor>)> {
        let open = || {
            let joined = crypto::unwrap(&self.0, &place(namespace, row), wrapped)?;
            let (factors, validator) = joined.expose().split_at_checked(FACTORS_LEN)?;
            Some((Factors::from_bytes(factors)?, ValidatorFactor::from_bytes(validator)))
        };
        open().ok_or_else(|| {
            tracing::error!(row, "stored factors do not open");
            Code::Unavailable.because("the broker's record of this guest is damaged")
        })
    }
}

fn place(namespace: &Namespace, row: &str) -> Vec<u8> {
    cbor::encode(&("keyvouch/v1/factors", namespace, row))
}
