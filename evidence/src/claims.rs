use keyvouch_protocol::{Digest, appraisal::Facts, crypto};
use serde_json::{Map, Value};

/// What authentic Evidence says. Only [`Verifier::verify`](crate::Verifier::verify) makes one.
#[derive(Debug)]
pub struct Claims {
    pub(crate) facts: Facts,
    /// The bytes that the guest chose: REPORTDATA, or a quote's nonce.
    pub(crate) report_data: Vec<u8>,
    pub(crate) instance: Option<Digest>,
    pub(crate) details: Map<String, Value>,
    pub(crate) devices: Vec<Claims>,
}

impl Claims {
    /// Claims whose details start as their measurements.
    pub(crate) fn new(facts: Facts, report_data: &[u8]) -> Self {
        let details =
            facts.measurements.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect();
        Self { facts, report_data: report_data.into(), instance: None, details, devices: Vec::new() }
    }

    /// Adds the members of a JSON object to the details.
    pub(crate) fn add_details(&mut self, object: Value) {
        if let Value::Object(members) = object {
            self.details.extend(members);
        }
    }

    /// The claims that policy judges.
    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    /// Whether the guest put `expected`, and nothing else, in its report.
    pub fn binds(&self, expected: &Digest) -> bool {
        self.binds_bytes(&expected.0)
    }

    pub(crate) fn binds_bytes(&self, expected: &[u8]) -> bool {
        let parts = self.report_data.split_at_checked(expected.len());
        parts.is_some_and(|(digest, padding)| {
            crypto::same(digest, expected) && crate::reader::all_zero(padding)
        })
    }

    /// Whether every device beside the CPU answered `nonce`.
    pub fn devices_bind(&self, nonce: &Digest) -> bool {
        self.devices.iter().all(|device| device.binds(nonce))
    }

    /// The claims of the devices beside the CPU.
    pub fn devices(&self) -> &[Claims] {
        &self.devices
    }

    /// What tells this running instance from others, where the platform has such a thing.
    pub fn instance(&self) -> Option<Digest> {
        self.instance
    }

    /// Every parsed field, hardware identifiers included. For `evidence verify`, never for results.
    pub fn details(&self) -> &Map<String, Value> {
        &self.details
    }
}
