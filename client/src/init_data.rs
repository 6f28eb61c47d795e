//! Configuration that the host passes in, checked against what the hardware measured.

use std::{collections::BTreeMap, path::Path};

use keyvouch_host::{parse_toml, read};
use keyvouch_protocol::{Code, Digest, Namespace, Result, ensure, kbs, limits, text};
use serde::Deserialize;

use crate::attester::Attester;

/// Settings from an init-data file whose digest is in this guest's reports, and so in its reference.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InitData {
    /// `keyvouch.pin`: one pin, or several with commas between them.
    pub pins: Vec<Digest>,
    /// `keyvouch.namespace`, or `default`.
    pub namespace: Namespace,
    /// `keyvouch.url`.
    pub url: Option<String>,
}

#[derive(Deserialize)]
struct Document {
    algorithm: String,
    data: BTreeMap<String, String>,
}

impl InitData {
    /// Reads a file in the init-data format of Confidential Containers, and refuses one that the guest was not launched with.
    pub fn load(path: &Path, attester: &dyn Attester) -> Result<Self> {
        let launched_with = keyvouch_evidence::own_launch_data(&attester.attest(&Digest::default())?)?;
        Self::parse(&read(path, limits::BODY)?, &launched_with).map_err(|error| error.about(path.display()))
    }

    fn parse(bytes: &[u8], launched_with: &[u8]) -> Result<Self> {
        let Document { algorithm, mut data } = parse_toml(&text::decode(bytes)?)?;
        let mut digest = kbs::InitData::digest(&algorithm, bytes)?;
        digest.resize(launched_with.len(), 0);
        ensure!(
            digest == launched_with,
            InitDataMismatch,
            "its digest is {}, and the guest was launched with {}",
            hex::encode(digest),
            hex::encode(launched_with)
        );
        let pins = data
            .remove("keyvouch.pin")
            .ok_or_else(|| Code::BadInput.because("[data] has no \"keyvouch.pin\""))?;
        Ok(Self {
            pins: pins
                .split(',')
                .map(str::parse)
                .collect::<Result<_>>()
                .map_err(|error| error.about("keyvouch.pin"))?,
            namespace: data
                .remove("keyvouch.namespace")
                .map(|name| name.parse())
                .transpose()?
                .unwrap_or_default(),
            url: data.remove("keyvouch.url"),
        })
    }
}
