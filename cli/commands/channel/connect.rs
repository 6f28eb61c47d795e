use std::{path::PathBuf, process::ExitCode, time::Duration};

use clap::Args;
use keyvouch_channel::{
    Mode,
    connect::{self, ConnectOptions, Event},
    peer::{Policy, Refusal, Verifier},
};
use keyvouch_client::{Class, Code, Digest, Endpoint, Model, Namespace, Result, Suite, api::Accept};
use keyvouch_host::read_text;
use keyvouch_protocol::json;

use crate::{
    arguments::{duration, parse},
    commands::audit::comparisons,
    connect::missing,
    output::{Output, advice, note},
    progress::stop_signal,
};

#[derive(Args)]
pub(crate) struct Connect {
    /// Where `keyvouch front` is, or the proxy before it
    #[arg(value_name = "URL")]
    server: String,
    /// The server must match this reference. Repeat the flag to allow several
    #[arg(long, value_name = "REFERENCE", value_delimiter = ',', required = true)]
    allow: Vec<String>,
    /// The address of the local endpoint, such as 127.0.0.1:8000
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// Let that address be off loopback, although what reaches it is plaintext
    #[arg(long)]
    expose: bool,
    /// Relax a gate: software, simulated, debug or tcb:STATUS
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse::<Accept>)]
    accept: Vec<Accept>,
    /// A Rego policy that narrows it further
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The server must attest a model with this hash
    #[arg(long, value_name = "HEX", value_parser = parse::<Digest>)]
    model_hash: Option<Digest>,
    /// Save each receipt, and the Evidence behind it, under this directory
    #[arg(long, value_name = "DIR")]
    receipts: Option<PathBuf>,
    /// For how long one attestation counts. The next challenge goes out half way
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    interval: u64,
    /// ecdhe or tls, as `front` has it
    #[arg(long, default_value = "ecdhe", value_parser = parse::<Mode>)]
    mode: Mode,
    /// The key agreement of the mode ecdhe: hybrid, x25519 or p384
    #[arg(long, default_value = "hybrid", value_parser = parse::<Suite>)]
    suite: Suite,
    /// background-check or passport
    #[arg(long, value_name = "MODEL", default_value = "background-check", value_parser = parse::<Model>)]
    rats_model: Model,
    /// Also trust these authorities, as PEM, for a proxy before the server [default: --ca-cert]
    #[arg(long, value_name = "FILE")]
    proxy_ca_cert: Option<PathBuf>,
    /// For how long outages are retried at the start
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    timeout: u64,
    /// The broker's URL
    #[arg(long, help_heading = "Broker")]
    url: Option<String>,
    /// The broker's pin; give several with commas between them
    #[arg(long, value_name = "HEX", value_delimiter = ',', value_parser = parse::<Digest>, help_heading = "Broker")]
    pin: Vec<Digest>,
    /// Trust only these certificate authorities for the broker, given as PEM
    #[arg(long, value_name = "FILE", help_heading = "Broker")]
    ca_cert: Option<PathBuf>,
    /// The namespace of references that name none
    #[arg(long, default_value = "default", value_parser = parse::<Namespace>, help_heading = "Broker")]
    namespace: Namespace,
}

impl Connect {
    pub(super) async fn run(self, output: Output) -> Result<ExitCode> {
        let verifier = self.verifier()?;
        let mut policy = Policy::new(&self.namespace, &self.allow)?.accepting(self.accept);
        if let Some(file) = &self.policy {
            policy = policy.narrowed_by(&read_text(file)?).map_err(|error| error.about(file.display()))?;
        }
        let mut options = ConnectOptions::new(&self.server);
        (options.mode, options.suite, options.model) = (self.mode, self.suite, self.rats_model);
        (options.interval, options.authorities) =
            (Duration::from_secs(self.interval), self.proxy_ca_cert.or(self.ca_cert));
        (options.model_hash, options.receipts) = (self.model_hash, self.receipts);
        let report =
            move |event: Event| note(if output.json { json::encode(&event) } else { describe(&event) });
        let proxy = connect::Connect::new(verifier, policy, options, report)?;

        let (listener, address) = super::listen(&self.listen, self.expose).await?;
        if let Err(refusal) = proxy.open(Duration::from_secs(self.timeout)).await {
            return Ok(refused(&refusal, output));
        }
        let (stop, url) = (stop_signal()?, format!("http://{address}"));
        output.result(&serde_json::json!({ "url": url }), |_| format!("Listening on {url}"))?;
        proxy.serve(listener, async { _ = stop.await }).await;
        Ok(ExitCode::SUCCESS)
    }

    fn verifier(&self) -> Result<Verifier> {
        let endpoint =
            Endpoint::new(self.url.as_deref().ok_or_else(|| missing("the broker's URL", "KEYVOUCH_URL"))?)?;
        if self.pin.is_empty() {
            return Err(missing("the broker's pin", "KEYVOUCH_PIN"));
        }
        let endpoint = match &self.ca_cert {
            Some(file) => endpoint.trusting(file)?,
            None => endpoint,
        };
        Verifier::new(endpoint, self.pin.clone())
    }
}

/// As [`Output::failure`], with the comparisons.
fn refused(refusal: &Refusal, output: Output) -> ExitCode {
    if output.json {
        let Refusal { error, checks, .. } = refusal;
        note(serde_json::json!({
            "code": error.code, "detail": error.detail, "id": error.id, "next": next_step(refusal), "checks": checks,
        }));
    } else {
        note(format!("error: {}", explain(refusal)));
    }
    ExitCode::from(match refusal.error.code.class() {
        Class::Refused => 1,
        Class::BadInput => 2,
        Class::Unavailable => 3,
    })
}

fn describe(event: &Event) -> String {
    match event {
        Event::Opened { identity, platform, basis, references, receipt_key, .. } => {
            let receipts =
                receipt_key.as_ref().map_or("no receipts".into(), |key| format!("receipts under {key}"));
            format!(
                "attested: {identity:.16}, {platform} ({basis}), matching {}; {receipts}",
                references.join(", ")
            )
        }
        Event::Refused(refusal) => format!("no channel: {}", explain(refusal)),
        Event::Closed(refusal) => format!("channel closed: {}", explain(refusal)),
        Event::Failed(error) => format!("request failed: {error}"),
        Event::Saved { file, .. } => format!("saved {file}"),
        other => json::encode(other),
    }
}

fn explain(refusal: &Refusal) -> String {
    let mut text = format!("{}\n{}next: {}", refusal.error, comparisons(&refusal.checks), next_step(refusal));
    text.extend(
        refusal.error.id.as_ref().map(|id| format!("\nwhy: an operator can run `keyvouch explain {id}`")),
    );
    text
}

/// The usual advice for these codes speaks of keys and of the broker.
fn next_step(refusal: &Refusal) -> String {
    match refusal.error.code {
        Code::ReferenceNotAllowed | Code::NamespaceMismatch => "If you trust that build, name it in --allow.",
        Code::HardwareRequired | Code::DebugEnabled | Code::TcbOutOfDate => {
            "Tell the server's operator, or make an exception with --accept."
        }
        Code::PolicyDenied | Code::PolicyError => "Look at the file given as --policy.",
        Code::AudienceMismatch
        | Code::SessionMismatch
        | Code::NonceMismatch
        | Code::KeyMismatch
        | Code::UsageMismatch
        | Code::BindingInvalid => {
            "This is not the server that you asked for, or something on the way alters its answers."
        }
        Code::HandshakeInvalid if refusal.error.id.is_some() => "Tell the server's operator.",
        Code::ReceiptInvalid => "Use a server that signs receipts, or leave out --receipts.",
        Code::TlsInvalid => {
            "Give the authority with --proxy-ca-cert, or with --ca-cert if it is the broker's. A `front --mode tls` needs that mode here too."
        }
        Code::UpstreamUnavailable => "Check the URL, and that `keyvouch front` and the broker are running.",
        code => return advice(code, refusal.error.id.as_deref()),
    }
    .into()
}
