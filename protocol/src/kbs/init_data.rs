//! Init-data: a TOML document whose digest a guest was launched with.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{Code, Error, Result, ensure, json};

/// The document, as a guest sends it.
#[derive(Debug, Deserialize)]
pub struct InitData {
    format: String,
    body: String,
}

#[derive(Deserialize)]
struct Document {
    algorithm: String,
    #[serde(default)]
    data: BTreeMap<String, String>,
}

impl InitData {
    /// The digest of `bytes` under the hash that a document names.
    pub fn digest(algorithm: &str, bytes: &[u8]) -> Result<Vec<u8>> {
        let algorithm = match algorithm.to_ascii_lowercase().replace('-', "").as_str() {
            "sha256" => &SHA256,
            "sha384" => &SHA384,
            "sha512" => &SHA512,
            _ => return Err(Code::BadInput.because("algorithm must be sha256, sha384 or sha512")),
        };
        Ok(digest(algorithm, bytes).as_ref().into())
    }

    /// Its digest, and its `[data]` as Trustee's policies see that. Nothing has vouched for either yet.
    pub fn read(&self) -> Result<(Vec<u8>, Value)> {
        ensure!(self.format == "toml", Malformed, "init-data has the format {:.20?}, not toml", self.format);
        let document: Document = toml::from_str(&self.body).map_err(malformed)?;
        let mut claims = Map::new();
        for (name, text) in document.data {
            let (name, value) = match name.as_str() {
                "aa.toml" | "cdh.toml" => (name, toml::from_str(&text).map_err(malformed)?),
                "policy.rego" => policy_data(&text)
                    .map_or((name, text.into()), |data| ("agent_policy_claims".into(), data)),
                _ => (name, text.into()),
            };
            claims.insert(name, value);
        }
        // The claims are stored, and have to be read again.
        let claims = json::decode(json::encode(&claims).as_bytes())?;
        Ok((Self::digest(&document.algorithm, self.body.as_bytes())?, claims))
    }
}

/// The object that a Kata agent's policy ends with.
fn policy_data(policy: &str) -> Option<Value> {
    json::decode(policy.rsplit_once("policy_data :=")?.1.as_bytes()).ok()
}

fn malformed(error: toml::de::Error) -> Error {
    Code::Malformed.because(format!("init-data: {:.200}", error.message()))
}
