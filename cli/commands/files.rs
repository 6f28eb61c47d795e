use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::HumanBytes;
use keyvouch_client::{
    Admin, Context, Digest, Guest, Name, Result,
    sealed::{Expect, Sealing, Summary, Unsealing},
};
use keyvouch_protocol::json;

use crate::{
    arguments::parse,
    connect::{AdminFlags, GuestFlags},
    output::{Output, note},
    progress::{tidily, with_bar},
};

#[derive(Args)]
pub(crate) struct Seal {
    /// The key to seal it under
    #[arg(long, value_name = "NAME")]
    key: String,
    /// A file, a directory, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Where to write it, or - for standard output
    #[arg(value_name = "OUT")]
    destination: PathBuf,
    #[command(flatten)]
    flags: AdminFlags,
}

#[derive(Args)]
pub(crate) struct Unseal {
    /// A sealed file or directory, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Where to write it, or - for standard output
    #[arg(value_name = "OUT")]
    destination: PathBuf,
    /// Refuse anything that is sealed under another key
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Refuse anything but the file for which `seal` printed this digest
    #[arg(long, value_name = "DIGEST", value_parser = parse::<Digest>)]
    expect_digest: Option<Digest>,
    #[command(flatten)]
    flags: GuestFlags,
}

impl Seal {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let operator = self.flags.connect()?;
        let (key, sealing) = (operator.name(&self.key)?, Sealing::prepare(&self.input, &self.destination)?);
        let summary = tidily(sealing.staging().map(Into::into), seal(&operator.admin, &key, sealing)).await?;
        report(
            output,
            &self.destination,
            &summary,
            &format!("Sealed {} under {key}. Its digest, for --expect-digest:", amount(&summary)),
        )
    }
}

impl Unseal {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let guest = self.flags.connect()?;
        let mut expect = Expect::default();
        (expect.key, expect.digest) = (self.key.map(|key| guest.name(&key)).transpose()?, self.expect_digest);
        let unsealing = Unsealing::prepare(&self.input, &self.destination, &expect)?;
        let mut summary = tidily(unsealing.staging().map(Into::into), unseal(&guest, unsealing)).await?;
        summary.digest = None;
        report(output, &self.destination, &summary, &format!("Unsealed {}.", amount(&summary)))
    }
}

pub(super) async fn seal(admin: &Admin, key: &Name, sealing: Sealing) -> Result<Summary> {
    let data_key = admin.sealing_key(key).await?;
    with_bar(sealing.size(), move |progress| sealing.run(&data_key, progress)).await
}

pub(super) async fn unseal(guest: &Guest, unsealing: Unsealing) -> Result<Summary> {
    let dek = guest.open_data_key(unsealing.edek(), &Context::new()).await?;
    with_bar(unsealing.size(), move |progress| unsealing.run(&dek, progress)).await
}

fn amount(summary: &Summary) -> String {
    format!(
        "{} in {} file{}",
        HumanBytes(summary.bytes),
        summary.files,
        if summary.files == 1 { "" } else { "s" }
    )
}

/// When the data itself goes to standard output, the summary must not.
fn report(output: Output, destination: &Path, summary: &Summary, message: &str) -> Result<()> {
    if !output.json {
        note(message);
    }
    let Some(result) = (if output.json {
        Some(json::encode(summary))
    } else {
        summary.digest.map(|digest| digest.to_string())
    }) else {
        return Ok(());
    };
    if ["-", "/dev/stdout"].map(Path::new).contains(&destination) {
        note(result);
        return Ok(());
    }
    output.raw(format!("{result}\n").as_bytes())
}
