//! Hardware Evidence, and what it must vouch for.
//!
//! A bare nonce can be relayed to another guest. So the hardware signs a digest of the whole
//! context: who is asked, in which session, and for which keys.

use std::{collections::BTreeMap, sync::OnceLock};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Digest, Result,
    cbor::{self, Value},
    ensure, limits,
};

/// What one platform produced, and nobody has checked yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Evidence {
    /// The platform, such as `snp`.
    pub platform: String,
    /// Reports and certificates, under the names that they have in an evidence directory.
    pub parts: BTreeMap<String, Bytes>,
    /// Evidence of devices, such as GPUs, that attest beside this CPU.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub devices: Vec<Evidence>,
}

impl Evidence {
    /// Evidence with no parts yet.
    pub fn new(platform: &str) -> Self {
        Self { platform: platform.into(), parts: BTreeMap::new(), devices: Vec::new() }
    }

    /// Adds or replaces a part.
    #[must_use]
    pub fn with(mut self, name: &str, bytes: impl Into<Bytes>) -> Self {
        self.parts.insert(name.into(), bytes.into());
        self
    }

    /// The part with this name.
    pub fn part(&self, name: &str) -> Option<&[u8]> {
        self.parts.get(name).map(|bytes| &bytes[..])
    }

    /// Checks the counts, before any part is parsed.
    pub fn check_limits(&self) -> Result<()> {
        ensure!(
            self.devices.len() <= limits::DEVICES,
            LimitExceeded,
            "more than {} devices",
            limits::DEVICES
        );
        ensure!(
            self.devices.iter().all(|device| device.devices.is_empty()),
            Malformed,
            "a device has devices"
        );
        let few = |evidence: &Self| evidence.parts.len() <= limits::EVIDENCE_PARTS;
        ensure!(
            few(self) && self.devices.iter().all(few),
            LimitExceeded,
            "Evidence has more than {} parts",
            limits::EVIDENCE_PARTS
        );
        Ok(())
    }
}

/// The context of one enrolment or renewal.
#[derive(Clone, Debug)]
pub struct Challenge {
    fields: Vec<Value>,
    extensions: Extensions,
    /// The `procedure_id` before any device has attested.
    bare_id: OnceLock<Digest>,
}

/// More that a renewal binds, by name, such as a TLS exporter. The Verifier echoes them in its result.
pub type Extensions = BTreeMap<String, Bytes>;

/// The extension that is computed and never sent.
pub(crate) const DEVICES: &str = "devices";

impl Challenge {
    pub(crate) fn new(fields: &impl Serialize) -> Self {
        let fields = cbor::value(fields).into_array().expect("a context is a tuple");
        Self { fields, extensions: Extensions::new(), bare_id: OnceLock::new() }
    }

    pub(crate) fn extended(self, extensions: &Extensions) -> Self {
        Self { fields: self.fields, extensions: extensions.clone(), bare_id: OnceLock::new() }
    }

    /// ECA's `procedure_id`. Device Evidence enters it as the extension `devices`.
    pub fn procedure_id(&self, devices: &[Evidence]) -> Digest {
        if devices.is_empty() {
            return *self.bare_id.get_or_init(|| self.id_with(&self.extensions));
        }
        let mut extensions = self.extensions.clone();
        extensions.insert(DEVICES.into(), Digest::of(&cbor::encode(&devices)).0.to_vec().into());
        self.id_with(&extensions)
    }

    fn id_with(&self, extensions: &Extensions) -> Digest {
        let extensions = cbor::value(extensions);
        Digest::of(&cbor::encode(&self.fields.iter().chain([&extensions]).collect::<Vec<_>>()))
    }

    /// The REPORTDATA of the CPU's report, before zero padding. It covers the devices' Evidence.
    pub fn report_data(&self, devices: &[Evidence]) -> Digest {
        Digest::of(&self.procedure_id(devices).0)
    }

    /// The nonce for devices, which attest first.
    pub fn device_nonce(&self) -> Digest {
        Digest::of_parts(&[b"keyvouch/v1/device", &self.procedure_id(&[]).0])
    }
}
