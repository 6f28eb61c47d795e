//! The two ends of a call between workloads.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_channel::wimse::{
    self, Call, Caller, CallerOptions, GuardOptions, GuardServer, ProofKind, Proxy,
};
use keyvouch_client::{Class, Code, Digest, Guest, Model, Name, Result, api::Accept};
use keyvouch_host::{read, read_text};
use serde_json::{Map, json};
use tokio::net::TcpListener;

use super::IdentityFlag;
use crate::{
    arguments::{duration, parse},
    connect::{BrokerFlags, missing},
    output::{Output, note},
    progress::stop_signal,
};

/// Bytes in a body to sign, which is as much as a guard checks.
const BODY_LIMIT: usize = 16 << 20;

#[derive(Subcommand)]
pub(crate) enum Wimse {
    /// Print the fields for one request, as a JSON object
    Headers {
        /// The URL to call
        #[arg(value_name = "URL")]
        target: String,
        /// passport or background-check
        #[arg(long, default_value = "passport", value_parser = parse::<Model>)]
        model: Model,
        /// wpt, authorization (a WPT in that field) or signature
        #[arg(long, value_name = "KIND", default_value = "wpt", value_parser = parse::<ProofKind>)]
        proof: ProofKind,
        /// The request's method
        #[arg(long, default_value = "GET")]
        method: String,
        /// A field for the proof to cover, as any Content-Type, Authorization or Txn-Token must be. Repeat the flag for several
        #[arg(long, value_name = "NAME: VALUE")]
        header: Vec<String>,
        /// The request's body, for a signature to cover
        #[arg(long, value_name = "FILE")]
        body: Option<PathBuf>,
        #[command(flatten)]
        name: IdentityFlag,
    },
}

impl Wimse {
    pub(crate) async fn run(self, guest: Guest, output: Output) -> Result<()> {
        let Self::Headers { target, model, proof, method, header, body, name } = self;
        let mut call = Call::new(&method, &target)?;
        for line in header {
            let (name, value) =
                line.split_once(':').ok_or_else(|| Code::BadInput.because("--header is NAME: VALUE"))?;
            call = call.field(name.trim(), value);
        }
        if let Some(file) = body {
            call = call.body(&read(&file, BODY_LIMIT)?);
        }
        let mut options = CallerOptions::default();
        (options.identity, options.model, options.proof) = (name.identity, model, proof);
        let fields = Caller::new(guest, options)?.fields(&call).await?;
        let fields: Map<_, _> = fields.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        output.result(&fields, |fields| json!(fields))
    }
}

#[derive(Args)]
pub(crate) struct Guard {
    /// The backend, such as http://127.0.0.1:8000. Nothing else may be able to reach it. Give this or --forward-auth
    #[arg(long, value_name = "URL", required_unless_present = "forward_auth")]
    upstream: Option<String>,
    /// Forward nothing, and answer the checks of this proxy: nginx or envoy
    #[arg(long, value_name = "PROXY", conflicts_with = "upstream", value_parser = parse::<Proxy>)]
    forward_auth: Option<Proxy>,
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// The backend's URL as callers know it
    #[arg(long, value_name = "URL")]
    origin: String,
    /// A reference whose guests may call. Repeat the flag for several
    #[arg(long, required = true, value_name = "REFERENCE", value_delimiter = ',')]
    allow: Vec<String>,
    /// Relax a built-in gate: software, simulated, debug or tcb:STATUS
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse::<Accept>)]
    accept: Vec<Accept>,
    /// A Rego policy that narrows access further
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Refuse an Attestation Result that is older than this [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    max_age: Option<u64>,
    /// The broker's pin; give several with commas between them
    #[arg(long, value_name = "HEX", value_delimiter = ',', value_parser = parse::<Digest>)]
    pin: Vec<Digest>,
    #[command(flatten)]
    broker: BrokerFlags,
}

impl Guard {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (endpoint, home) = (self.broker.endpoint(None)?, self.broker.namespace.unwrap_or_default());
        if self.pin.is_empty() {
            return Err(missing("the broker's pin", "KEYVOUCH_PIN"));
        }
        let allow = self.allow.iter().map(|name| Name::resolve(name.trim(), &home)).collect::<Result<_>>()?;
        let mut options = GuardOptions::new(self.pin, &self.origin, allow);
        (options.accept, options.max_age) = (self.accept, self.max_age.unwrap_or(options.max_age));
        options.policy = self.policy.as_deref().map(read_text).transpose()?;
        let guard = wimse::Guard::new(endpoint, options)?;
        let server = match self.forward_auth {
            Some(proxy) => GuardServer::forward_auth(guard, proxy),
            None => GuardServer::reverse_proxy(guard, &self.upstream.unwrap_or_default())?,
        };
        match server.guard().ready().await {
            Err(outage) if outage.code.class() == Class::Unavailable => {
                note(format!("Callers get 503 until the broker answers: {outage}"))
            }
            outcome => outcome?,
        }

        let cannot_listen =
            |error| Code::BadInput.because(format!("cannot listen on {}: {error}", self.listen));
        let (listener, stop) =
            (TcpListener::bind(self.listen.trim()).await.map_err(cannot_listen)?, stop_signal()?);
        let url = format!("http://{}", listener.local_addr().map_err(cannot_listen)?);
        output.result(&json!({ "url": url }), |_| format!("Listening on {url}"))?;
        server.serve(listener, async { _ = stop.await }).await;
        Ok(())
    }
}
