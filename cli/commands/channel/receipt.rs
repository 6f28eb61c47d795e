use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Args, Subcommand};
use keyvouch_channel::receipt::{
    self, Claims, Expected, Failure, Platform, Provenance, ProvenanceOptions, Reason, VerifyingKey,
};
use keyvouch_client::{
    Bytes, Class, Code, Digest, Result, Timestamp,
    api::{Accept, Basis, Facts},
};
use keyvouch_evidence::{encoding, sim};
use keyvouch_host::{SystemClock, digest_of, read};
use keyvouch_protocol::{Clock, ensure, limits};
use serde_json::{Value, json};

use crate::{
    arguments::{duration, parse},
    output::{Output, fields},
};

#[derive(Subcommand)]
pub(crate) enum Receipt {
    /// Check an AIR v1 receipt offline, and say which level it reached. The status is 1 if it is invalid
    Verify(Box<Verify>),
}

#[derive(Args)]
pub(crate) struct Verify {
    /// The receipt: raw, hex or base64
    file: PathBuf,
    /// The Ed25519 key that should have signed it [default: the one in --evidence]
    #[arg(long, value_name = "HEX", value_parser = parse::<Digest>, required_unless_present = "evidence")]
    key: Option<Digest>,
    /// Refuse a receipt that is older than this
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    max_age: Option<u64>,
    /// The nonce that it must have
    #[arg(long, value_name = "HEX", value_parser = nonce)]
    nonce: Option<Bytes>,
    /// The model's hash that it must have
    #[arg(long, value_name = "HEX", value_parser = parse::<Digest>)]
    model_hash: Option<Digest>,
    /// The model's name that it must have
    #[arg(long, value_name = "TEXT")]
    model_id: Option<String>,
    /// The platform that it must have: nitro-pcr or tdx-mrtd-rtmr
    #[arg(long, value_name = "TYPE", value_parser = parse::<Platform>)]
    platform: Option<Platform>,
    /// The body of the request that it must be for
    #[arg(long, value_name = "FILE")]
    request: Option<PathBuf>,
    /// The body of the response that it must be for
    #[arg(long, value_name = "FILE")]
    response: Option<PathBuf>,
    /// Refuse a receipt that says `evaluation`
    #[arg(long)]
    production: bool,
    /// Judge its age and the certificates at this time [default: now]
    #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
    at: Option<Timestamp>,
    /// Go on to the Evidence: the evidence.cbor that `connect --receipts` saved
    #[arg(long, value_name = "FILE", help_heading = "Evidence")]
    evidence: Option<PathBuf>,
    /// Intel's collateral, in place of any in the Evidence
    #[arg(long, value_name = "FILE", requires = "evidence", help_heading = "Evidence")]
    collateral: Option<PathBuf>,
    /// Overlook debug or tcb:STATUS
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse::<Accept>, help_heading = "Evidence")]
    accept: Vec<Accept>,
    /// Also trust the simulator in this directory, which dev.env names
    #[arg(long, value_name = "DIR", help_heading = "Evidence")]
    sim_dir: Option<PathBuf>,
}

impl Receipt {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let Self::Verify(verify) = self;
        let verdict = verify.verdict()?;
        output.result(&verdict, as_text)?;
        Ok(if verdict["valid"] == true { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

impl Verify {
    fn verdict(&self) -> Result<Value> {
        let now = self.at.unwrap_or_else(|| SystemClock.now());
        let provenance = self.evidence.as_deref().map(read_provenance).transpose()?;
        let key = self.key.map(|key| VerifyingKey(key.0)).or(provenance.as_ref().map(Provenance::key));
        let key = key.ok_or_else(|| Code::BadInput.because("give --key or --evidence"))?;
        let expected = self.expected(provenance.as_ref())?;
        let verified = match read(&self.file, limits::BODY) {
            Err(error) if error.code == Code::LimitExceeded => {
                Err(Reason::ReceiptTooLarge.because(error.detail))
            }
            bytes => receipt::verify(&encoding::binary(bytes?), &key, &expected, now),
        };
        let verified = match verified {
            Ok(verified) => verified,
            Err(Failure { reason, detail, .. }) => {
                let (code, layer) = (reason.as_str(), reason.layer());
                return Ok(
                    json!({ "valid": false, "level": "none", "code": code, "layer": layer, "reason": detail }),
                );
            }
        };
        let Some(provenance) = provenance else { return Ok(valid(verified.claims(), None)) };
        match provenance.check(&verified, &self.provenance_options()?, now) {
            Ok(facts) => Ok(valid(verified.claims(), Some(&facts))),
            Err(error) if error.code.class() == Class::Refused => {
                Ok(json!({ "valid": false, "level": "receipt", "code": error.code, "reason": error.detail }))
            }
            // Offline, waiting brings nothing.
            Err(error) if error.code == Code::EndorsementMissing => {
                Err(error.as_code(Code::BadInput).about("give --collateral"))
            }
            Err(error) => Err(error),
        }
    }

    fn expected(&self, provenance: Option<&Provenance>) -> Result<Expected> {
        let mut expected = Expected::default();
        (expected.max_age, expected.nonce) = (self.max_age, self.nonce.clone());
        (expected.model_hash, expected.model_id) = (self.model_hash, self.model_id.clone());
        (expected.platform, expected.production) = (self.platform, self.production);
        expected.request_hash = self.request.as_deref().map(digest_of).transpose()?;
        expected.response_hash = self.response.as_deref().map(digest_of).transpose()?;
        expected.attestation_doc_hash = provenance.map(Provenance::document);
        Ok(expected)
    }

    fn provenance_options(&self) -> Result<ProvenanceOptions> {
        let mut options = ProvenanceOptions::default();
        options.simulator_roots =
            self.sim_dir.as_ref().map(|dir| read(&dir.join(sim::ROOTS), limits::BODY)).transpose()?;
        options.collateral = self.collateral.as_deref().map(read_collateral).transpose()?;
        options.accept.clone_from(&self.accept);
        Ok(options)
    }
}

fn read_provenance(file: &Path) -> Result<Provenance> {
    Provenance::parse(&read(file, 2 * limits::BODY)?).map_err(|error| {
        if error.code == Code::UnsupportedVersion {
            return error.about(file.display());
        }
        Code::BadInput.because(format!(
            "{} is not an evidence.cbor that `connect --receipts` saved: {}",
            file.display(),
            error.detail
        ))
    })
}

fn read_collateral(file: &Path) -> Result<Vec<u8>> {
    let bytes = read(file, limits::BODY)?;
    let text = keyvouch_protocol::text::decode(&bytes).unwrap_or_default();
    let is_object = serde_json::from_str::<Value>(&text).is_ok_and(|value| value.is_object());
    ensure!(is_object, BadInput, "{} is not Intel's collateral in JSON", file.display());
    Ok(bytes)
}

fn nonce(text: &str) -> Result<Bytes, String> {
    let nonce = hex::decode(text.trim()).ok().filter(|nonce| !nonce.is_empty());
    nonce.map(Bytes).ok_or_else(|| "expected pairs of hexadecimal digits".into())
}

fn valid(claims: &Claims, facts: Option<&Facts>) -> Value {
    let mut verdict = json!({
        "valid": true,
        "level": if facts.is_some() { "evidence" } else { "receipt" },
        "security_mode": claims.security_mode,
        "platform": claims.measurements.platform,
        "id": hex::encode(claims.id),
        "issuer": claims.issuer,
        "issued_at": claims.issued_at,
        "nonce": claims.nonce.as_deref().map(hex::encode),
        "model_id": claims.model_id,
        "model_version": claims.model_version,
        "model_hash": claims.model_hash,
        "model_hash_scheme": claims.model_hash_scheme,
        "request_hash": claims.request_hash,
        "response_hash": claims.response_hash,
        "attestation_doc_hash": claims.attestation_doc_hash,
        "policy_version": claims.policy_version,
        "sequence_number": claims.sequence_number,
        "execution_time_ms": claims.execution_time_ms,
        "memory_peak_mb": claims.memory_peak_mb,
    });
    for (name, value) in &claims.measurements.registers {
        verdict[name] = hex::encode(&value[..]).into();
    }
    if let Some(facts) = facts {
        verdict["simulated"] = (facts.basis == Basis::Simulated).into();
        verdict["debug"] = facts.debug.into();
        verdict["tcb_status"] = json!(facts.tcb_status);
    }
    verdict
}

fn as_text(verdict: &Value) -> String {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    let members = verdict.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let meaning = match (verdict["valid"] == true, verdict["level"] == "evidence") {
        (false, _) => "The receipt is not valid.",
        (true, false) => {
            "This key signed these claims. That shows nothing about a TEE: --evidence goes on to it."
        }
        (true, true) if verdict["simulated"] == true => {
            "A simulator held the key. That shows nothing about a TEE."
        }
        (true, true) => {
            "A guest with these registers held the key. Compare them with a build that you trust."
        }
    };
    format!("{}\n{meaning}", fields(members.map(|(name, value)| (name.as_str(), plain(value)))))
}
