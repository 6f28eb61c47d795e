//! Azure's confidential VMs: the paravisor's report from the vTPM's memory, and a quote by the key that it names.

use std::{path::Path, sync::Arc, thread, time::Duration};

use keyvouch_evidence::{
    azure::{self, HCL_REPORT, Hcl, TD_QUOTE},
    snp,
    tpm::Hash,
};
use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence, crypto, json, limits};
use reqwest::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Attester, Hardware,
    tpm::{self, Address, Tpm},
};

const REPORT_INDEX: u32 = 0x0140_0001;
const ATTESTATION_KEY: u32 = 0x8100_0003;
const METADATA_URL: &str = "http://169.254.169.254";
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct Azure {
    tpm: Address,
    banks: Vec<Hash>,
    metadata_url: String,
}

#[derive(Serialize)]
struct QuoteRequest {
    report: String,
}

#[derive(Deserialize)]
struct QuoteAnswer {
    quote: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Certificates {
    vcek_cert: String,
    certificate_chain: String,
}

/// The attester, if the TPM holds a confidential VM's report. Azure's other VMs have another kind there.
pub(super) fn open(hardware: &Hardware, root: &Path) -> Result<Option<Arc<dyn Attester>>> {
    let Some(tpm) = Address::find(hardware.tpm.as_deref(), root)? else { return Ok(None) };
    if Tpm::connect(&tpm)?.read_nv(REPORT_INDEX)?.is_none_or(|report| Hcl::parse(&report).is_err()) {
        return Ok(None);
    }
    let metadata_url = hardware.metadata_url.as_deref().unwrap_or(METADATA_URL).trim_end_matches('/').into();
    Ok(Some(Arc::new(Azure { tpm, banks: tpm::banks(hardware)?, metadata_url })))
}

impl Attester for Azure {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        let mut tpm = Tpm::connect(&self.tpm)?;
        let report = tpm
            .read_nv(REPORT_INDEX)?
            .ok_or_else(|| Code::Unavailable.because("the vTPM holds no report"))?;
        let evidence = match Hcl::parse(&report)?.td_report() {
            Some(td_report) => Evidence::new(azure::TDX.name).with(TD_QUOTE, self.td_quote(td_report)?),
            None => self.with_certificates(Evidence::new(azure::SNP.name)),
        };
        tpm::quote(&mut tpm, ATTESTATION_KEY, &self.banks, report_data, evidence.with(HCL_REPORT, report))
    }
}

impl Azure {
    fn td_quote(&self, td_report: &[u8]) -> Result<Vec<u8>> {
        let request = json::encode(&QuoteRequest { report: crypto::b64u(td_report) });
        let QuoteAnswer { quote } = self.ask("/acc/tdquote", Some(request))?;
        crypto::from_b64u(quote.trim_end_matches('=')).ok_or_else(|| {
            Code::Unavailable.because("Azure's metadata service gave a quote that is not base64url")
        })
    }

    /// Without them the broker asks AMD, so a failure here is not one.
    fn with_certificates(&self, evidence: Evidence) -> Evidence {
        match self.ask("/metadata/THIM/amd/certification", None) {
            Ok(Certificates { vcek_cert, certificate_chain }) => evidence
                .with(snp::VCEK, vcek_cert.into_bytes())
                .with(snp::CHAIN, certificate_chain.into_bytes()),
            Err(_) => evidence,
        }
    }

    /// The service is the host's. All that it says is checked by the verifier.
    fn ask<T: DeserializeOwned>(&self, path: &str, body: Option<String>) -> Result<T> {
        let url = format!("{}{path}", self.metadata_url);
        let fetch = async {
            let builder = reqwest::Client::builder()
                .no_proxy()
                .tls_certs_only([])
                .redirect(reqwest::redirect::Policy::none());
            let client = builder.timeout(PATIENCE).build()?;
            let request = match body {
                Some(body) => client.post(&url).header(CONTENT_TYPE, "application/json").body(body),
                None => client.get(&url),
            };
            let (mut response, mut answer) =
                (request.header("Metadata", "true").send().await?.error_for_status()?, Vec::new());
            while let Some(chunk) = response.chunk().await?.filter(|_| answer.len() < limits::BODY) {
                answer.extend(chunk);
            }
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(answer)
        };
        // The caller may be inside a runtime already, where another cannot start.
        let run = || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(fetch);
        let answer = thread::scope(|scope| scope.spawn(run).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let failed = |cause: &dyn std::fmt::Display| {
            Code::Unavailable.because(format!("Azure's metadata service at {url}: {cause}"))
        };
        json::decode(&answer.map_err(|error| failed(&error))?).map_err(|error| failed(&error.detail))
    }
}
