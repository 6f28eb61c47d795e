//! From what Keyvouch knows about a guest to what AIR can say about it.

use std::{collections::BTreeMap, str::FromStr};

use serde::{Deserialize, Serialize};

use super::SecurityMode;
use crate::{
    Bytes, Code, Error, Result,
    appraisal::{Appraisal, Basis, Facts},
    cbor::{Labelled, Value},
    cose::Envelope,
    crypto::VerifyingKey,
};

/// The claim of an Attestation Result that holds the appraisal.
const APPRAISAL: i64 = -70_003;

/// `measurement_type`. AIR v1 has these two and cannot be extended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Platform {
    /// AWS Nitro Enclaves.
    #[serde(rename = "nitro-pcr")]
    Nitro,
    /// Intel TDX.
    #[serde(rename = "tdx-mrtd-rtmr")]
    Tdx,
}

impl Platform {
    /// So many of the first registers are in every receipt.
    pub(super) const REQUIRED_REGISTERS: usize = 3;

    /// Each register's name in a receipt, and in [`Facts`].
    pub(super) fn registers(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Nitro => &[
                ("pcr0", "pcr0"),
                ("pcr1", "pcr1"),
                ("pcr2", "pcr2"),
                ("pcr3", "pcr3"),
                ("pcr4", "pcr4"),
                ("pcr8", "pcr8"),
            ],
            Self::Tdx => &[
                ("pcr0", "mrtd"),
                ("pcr1", "rtmr0"),
                ("pcr2", "rtmr1"),
                ("pcr3", "rtmr2"),
                ("pcr4", "rtmr3"),
            ],
        }
    }
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = |_| Code::BadInput.because("AIR's platforms are nitro-pcr and tdx-mrtd-rtmr");
        Value::from(text).deserialized().map_err(unknown)
    }
}

/// `enclave_measurements`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Measurements {
    /// The platform.
    pub platform: Platform,
    /// Its registers of 48 bytes, from `pcr0` on.
    pub registers: BTreeMap<String, Bytes>,
}

impl Measurements {
    /// Every register of this guest that AIR has a place for, or `None` if it has no type for the platform.
    #[doc(hidden)]
    pub fn of(facts: &Facts) -> Option<Self> {
        let platform = match facts.platform.as_str() {
            "nitro" => Platform::Nitro,
            "tdx" => Platform::Tdx,
            _ => return None,
        };
        let register = |(name, fact): &(&str, &str)| {
            Some(((*name).into(), hex::decode(facts.measurements.get(*fact)?).ok()?.into()))
        };
        Some(Self { platform, registers: platform.registers().iter().filter_map(register).collect() })
    }
}

impl SecurityMode {
    /// The best mode that this guest may claim.
    #[doc(hidden)]
    pub fn of(facts: &Facts) -> Self {
        if facts.basis == Basis::Hardware && !facts.debug { Self::Production } else { Self::Evaluation }
    }
}

/// A receipt key as the COSE_Key that a result binds: OKP on Ed25519.
pub fn cose_key(key: &VerifyingKey) -> Bytes {
    Labelled::default().with(1, &1).with(-1, &6).with(-2, key).encode().into()
}

/// The inverse of [`cose_key`].
pub fn key_from_cose(bytes: &[u8]) -> Result<VerifyingKey> {
    let key = Labelled::decode(bytes).and_then(|key| key.required(-2)).ok();
    key.filter(|key| *cose_key(key) == *bytes)
        .ok_or_else(|| Code::KeyClaimInvalid.because("the receipt key is not an Ed25519 COSE_Key"))
}

/// What the Verifier said about this very guest, from a result that its own client has checked under the pin.
/// No signature is checked here, so this is no way to judge a peer.
pub fn own_appraisal(result: &[u8]) -> Result<Appraisal> {
    Labelled::decode(Envelope::parse(result)?.unverified_payload())?.required(APPRAISAL)
}
