use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use keyvouch_channel::{
    Mode,
    front::{self, FrontOptions},
    receipt::ModelInfo,
};
use keyvouch_client::{Code, Result};
use serde_json::json;

use crate::{
    arguments::parse,
    connect::GuestFlags,
    output::{Output, describe, note},
    progress::stop_signal,
};

#[derive(Args)]
pub(crate) struct Front {
    /// The service, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    upstream: String,
    /// The address to listen on, such as 0.0.0.0:8443
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// ecdhe, if TLS ends at a proxy, or tls, to end it here
    #[arg(long, default_value = "ecdhe", value_parser = parse::<Mode>)]
    mode: Mode,
    /// The model's file or directory. Its hash is attested, and each inference gets a receipt
    #[arg(long, value_name = "PATH")]
    model: Option<PathBuf>,
    /// The model's name in receipts [default: the name of the file]
    #[arg(long, value_name = "TEXT", requires = "model")]
    model_id: Option<String>,
    /// The model's version in receipts [default: the start of its hash]
    #[arg(long, value_name = "TEXT", requires = "model")]
    model_version: Option<String>,
    /// Quotes a second for new channels. Live channels get as many again
    #[arg(long, value_name = "N", default_value_t = 20)]
    quotes_per_second: u32,
    #[command(flatten)]
    flags: GuestFlags,
}

impl Front {
    pub(super) async fn run(self, output: Output) -> Result<ExitCode> {
        let mut options = FrontOptions::new(&self.upstream);
        (options.mode, options.quotes_per_second) = (self.mode, self.quotes_per_second);
        options.check()?;
        let (guest, (listener, address)) = (self.flags.connect()?, super::listen(&self.listen, true).await?);
        if let Some(path) = &self.model {
            let mut model = ModelInfo::measure(path)?;
            model.id = self.model_id.unwrap_or(model.id);
            model.version = self.model_version.unwrap_or(model.version);
            options.model = Some(model);
        }
        let model_hash = options.model.as_ref().map(|model| model.hash);
        let front = front::Front::new(guest, options)?;

        let prepared = match front.prepare().await {
            // Each client is told, and the first one after the build is approved gets through.
            Err(error) if error.code == Code::MeasurementRejected => {
                note(format!("{}\nNo client will accept this guest until then.", describe(&error)));
                None
            }
            outcome => Some(outcome?),
        };
        let receipt_key =
            prepared.as_ref().and_then(|prepared| prepared.receipt_key).map(|key| hex::encode(key.0));
        let platform = prepared.map(|prepared| prepared.platform);
        if let (Some(platform), Some(_), None) = (&platform, model_hash, &receipt_key) {
            let name = if platform.ends_with("snp") { "SEV-SNP" } else { platform };
            note(format!(
                "AIR v1 is a closed profile with no type for {name}, so this guest signs no receipts."
            ));
        }

        let stop = stop_signal()?;
        let url = format!("{}://{address}", if self.mode == Mode::Tls { "https" } else { "http" });
        let mut text = format!("Listening on {url}");
        text.extend(model_hash.map(|hash| format!("\nThe model's hash is {hash}")));
        text.extend(receipt_key.as_ref().map(|key| format!("\nReceipts are signed by {key}")));
        let ready =
            json!({ "url": url, "platform": platform, "model_hash": model_hash, "receipt_key": receipt_key });
        output.result(&ready, |_| text)?;
        front.serve(listener, async { _ = stop.await }).await?;
        Ok(ExitCode::SUCCESS)
    }
}
