//! The whole story, with a real broker on loopback and simulated guests.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use clap::Args;
use indicatif::HumanBytes;
use keyvouch_broker::{Server, Settings};
use keyvouch_client::{
    Admin, Code, Digest, Endpoint, Guest, GuestOptions, Name, Result,
    api::{CreateKey, NewReference, ReferenceSource, VerifyAudit},
    attester::{Attester, Simulated, Simulation},
    sealed::{Expect, Sealing, Unsealing},
};
use keyvouch_host::{SystemClock, cannot, digest_of, read_token};
use keyvouch_protocol::{crypto, ensure};
use serde_json::json;

use super::{audit, files};
use crate::{
    output::{Output, note},
    progress::tidily,
};

#[derive(Args)]
pub(crate) struct Demo {
    /// A file or directory to seal. It is only read [default: 16 MiB of made-up weights]
    file: Option<PathBuf>,
}

impl Demo {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let scratch = tempfile::Builder::new()
            .prefix("keyvouch-demo-")
            .tempdir()
            .map_err(cannot("write to", &std::env::temp_dir()))?;
        let dir = scratch.path();
        let model = match self.file {
            Some(file) => file,
            None => {
                let path = dir.join("model.bin");
                fs::write(&path, crypto::random::<4096>().repeat(4096)).map_err(cannot("write", &path))?;
                path
            }
        };
        ensure!(
            model.is_file() || model.is_dir(),
            BadInput,
            "{} is not a file or a directory",
            model.display()
        );
        let sealing = Sealing::prepare(&model, &dir.join("sealed"))?;
        let settings = Settings {
            dev: Some(true),
            data_dir: Some(dir.join("broker")),
            listen: Some("127.0.0.1:0".into()),
            ..Settings::default()
        };
        let server = Server::start(settings, false, Arc::new(SystemClock)).await?;
        let story = Story { server: &server, dir, output };
        let outcome = tidily(Some(dir.into()), story.tell(&model, sealing)).await;
        server.stop().await.and(outcome)
    }
}

struct Story<'a> {
    server: &'a Server,
    dir: &'a Path,
    output: Output,
}

impl Story<'_> {
    async fn tell(&self, model: &Path, sealing: Sealing) -> Result<()> {
        let (url, sealed) = (self.server.url(), self.dir.join("sealed"));
        self.say(format!("1. A dev broker listens on {url}. Guests pin it as\n   {}", self.server.pin()))?;

        let admin = Admin::new(Endpoint::new(url)?, &read_token(&self.server.token_file())?)?;
        let evidence = self.attester("inference-v1")?.attest(&Digest::default())?;
        let reference = admin
            .add_reference(&NewReference::new("inference".parse()?, ReferenceSource::Evidence(evidence)))
            .await?;
        let key: Name = "model".parse()?;
        admin.create_key(&CreateKey::new(key.clone(), vec!["inference".into()])).await?;
        let measurement = reference.expects.measurements.get("measurement").cloned().unwrap_or_default();
        self.say(format!(
            "2. The operator approves one simulated SEV-SNP build for the key {key}:\n   {measurement}"
        ))?;

        let summary = files::seal(&admin, &key, sealing).await?;
        let digest = summary.digest.unwrap_or_default();
        self.say(format!(
            "3. The owner seals {} under that key. Its digest is\n   {digest}",
            HumanBytes(summary.bytes)
        ))?;

        let mut expect = Expect::default();
        (expect.key, expect.digest) = (Some(key), Some(digest));
        let unsealed = self.dir.join("unsealed");
        files::unseal(&self.guest("inference-v1")?, Unsealing::prepare(&sealed, &unsealed, &expect)?).await?;
        ensure!(
            identical(model, &unsealed)?,
            SealedFileInvalid,
            "the unsealed model differs from the original"
        );
        self.say(
            "4. A guest running that build enrols, bootstraps an identity with ECA, renews it with fresh\n   \
            Evidence, and gets the key sealed to its own ML-KEM-768 + X25519 key. It unseals the model,\n   \
            which is identical to the original.",
        )?;

        let attempt = Unsealing::prepare(&sealed, &self.dir.join("stolen"), &expect)?;
        let refusal = files::unseal(&self.guest("inference-v1 with a back door")?, attempt).await.err();
        let refusal = refusal.ok_or_else(|| {
            Code::AccessDenied.because("a tampered guest should have been refused, and was not")
        })?;
        let Some(id) = &refusal.id else { return Err(refusal) };
        self.say(format!("5. A guest running a tampered build asks too, and gets nothing:\n   {refusal}"))?;

        let record = admin.audit_record(id).await?;
        let explanation: String =
            audit::explanation(&record).lines().map(|line| format!("\n   {line}")).collect();
        self.say(format!("6. The operator asks why, with `keyvouch explain {id}`:\n{explanation}"))?;

        let records: u64 =
            admin.verify_audit(&VerifyAudit::default()).await?.chains.iter().map(|chain| chain.records).sum();
        let result = json!({ "sealed": summary, "denial": record, "audit_records": records });
        self.output.result(&result, |_| {
            format!("7. The audit log's {records} records verify against its signed head.")
        })?;
        note("\nTo do each step yourself, follow docs/quick-start.md.");
        Ok(())
    }

    fn say(&self, step: impl std::fmt::Display) -> Result<()> {
        if self.output.json { Ok(()) } else { self.output.raw(format!("{step}\n\n").as_bytes()) }
    }

    fn attester(&self, image: &str) -> Result<Simulated> {
        Simulated::snp(Simulation::new(self.dir.join("broker/sim"), image))
    }

    fn guest(&self, image: &str) -> Result<Guest> {
        let mut options = GuestOptions::new(vec![self.server.pin()]);
        options.attester = Some(Arc::new(self.attester(image)?));
        options.state_dir = self.dir.join(image);
        Guest::new(Endpoint::new(self.server.url())?, options)
    }
}

fn identical(original: &Path, copy: &Path) -> Result<bool> {
    if !original.is_dir() {
        return Ok(digest_of(original)? == digest_of(copy)?);
    }
    for entry in fs::read_dir(original).map_err(cannot("read", original))? {
        let name = entry.map_err(cannot("read", original))?.file_name();
        if !identical(&original.join(&name), &copy.join(&name))? {
            return Ok(false);
        }
    }
    Ok(copy.is_dir())
}
