//! Secrets, data keys, signatures and plaintexts, in the guest.

use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::STANDARD};
use clap::{Args, Subcommand};
use keyvouch_client::{Code, Context, Guest, Operation, Released, Result, Secret, agent, api::SecretText};
use keyvouch_evidence::encoding;
use keyvouch_host::{read, write_private};
use keyvouch_protocol::{ensure, limits};
use serde_json::json;

use super::key::Versioned;
use crate::{
    connect::GuestFlags,
    output::{Output, note},
};

#[derive(Args)]
pub(crate) struct Fetch {
    /// The secret
    name: String,
    /// Ask the agent on this socket, and not the broker
    #[arg(long, value_name = "PATH")]
    agent_socket: Option<PathBuf>,
    #[command(flatten)]
    flags: GuestFlags,
}

#[derive(Args)]
pub(crate) struct Sign {
    #[command(flatten)]
    which: Versioned,
    /// The message, of at most 512 KiB, or - for standard input
    file: PathBuf,
    /// The file holds the message's digest, as raw bytes or hex: SHA-384 for ecdsa-p384, and otherwise SHA-256
    #[arg(long)]
    prehashed: bool,
    #[command(flatten)]
    flags: GuestFlags,
}

#[derive(Args)]
pub(crate) struct Decrypt {
    #[command(flatten)]
    which: Versioned,
    /// The ciphertext, as raw bytes or base64, or - for standard input
    file: PathBuf,
    /// The OAEP label or HPKE's info, which decrypting must repeat
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,
    #[command(flatten)]
    flags: GuestFlags,
}

#[derive(Subcommand)]
pub(crate) enum Datakey {
    /// Print a fresh DEK and its EDEK, in base64
    New {
        /// The key that wraps it
        name: String,
        /// Also write the EDEK's raw bytes to this file
        #[arg(long, value_name = "FILE")]
        edek_out: Option<PathBuf>,
        #[command(flatten)]
        context: ContextFlags,
    },
    /// Print the DEK inside an EDEK, in base64
    Open {
        /// The EDEK, as raw bytes or base64, or - for standard input
        edek_file: PathBuf,
        #[command(flatten)]
        context: ContextFlags,
    },
    /// Print an EDEK for the same DEK under its key's newest version, in base64
    Rewrap {
        /// The EDEK, as raw bytes or base64, or - for standard input
        edek_file: PathBuf,
        #[command(flatten)]
        context: ContextFlags,
    },
}

#[derive(Args)]
pub(crate) struct ContextFlags {
    /// An encryption context, which opening must repeat. It is not secret. Give the flag once for each pair
    #[arg(long, value_name = "NAME=VALUE")]
    context: Vec<String>,
}

impl Fetch {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let secret = match self.agent_socket {
            None => self.flags.connect()?.fetch_secret(&self.name).await?,
            Some(socket) => {
                let value =
                    agent::ask(&socket, &agent::Request::Secret(self.name)).await?.value.from_base64();
                value.ok_or_else(|| Code::ReplyInvalid.because("the agent's answer is not base64"))?
            }
        };
        if output.json { print_base64(output, "secret", &secret, None) } else { output.raw(secret.expose()) }
    }
}

impl Sign {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (guest, message) = (self.flags.connect()?, read(&self.file, limits::MESSAGE)?);
        let (key, version, prehashed) =
            (guest.name(&self.which.name)?, self.which.key_version, self.prehashed);
        let message = if prehashed { encoding::binary(message) } else { message }.into();
        let signed = guest.one(Operation::Sign { key, version, message, prehashed }).await?;
        if output.json {
            let signature = SecretText::base64(&signed.secret);
            return output.result(
                &json!({ "key": signed.key, "version": signed.version, "signature": signature }),
                |_| "",
            );
        }
        note(format!("Signed with version {} of {}.", signed.version, signed.key));
        output.raw(signed.secret.expose())
    }
}

impl Decrypt {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (guest, ciphertext) =
            (self.flags.connect()?, encoding::binary(read(&self.file, limits::MESSAGE)?).into());
        let (key, label) =
            (guest.name(&self.which.name)?, self.label.unwrap_or_default().into_bytes().into());
        let plaintext = guest
            .one(Operation::Decrypt { key, version: self.which.key_version, ciphertext, label })
            .await?
            .secret;
        if output.json {
            print_base64(output, "plaintext", &plaintext, None)
        } else {
            output.raw(plaintext.expose())
        }
    }
}

impl Datakey {
    pub(crate) async fn run(self, guest: &Guest, output: Output) -> Result<()> {
        match self {
            Self::New { name, edek_out, context } => {
                if let Some(path) = edek_out.as_deref().filter(|path| path.exists()) {
                    let cause =
                        format!("{} exists, and may be the only way to another data key", path.display());
                    return Err(keyvouch_client::Code::BadInput.because(cause));
                }
                let key = guest.new_data_key(&name, &context.parse()?).await?;
                edek_out.map(|path| write_private(&path, &key.edek)).transpose()?;
                print_base64(output, "dek", &key.dek, Some(&key.edek))
            }
            Self::Open { edek_file, context } => {
                let edek = encoding::binary(read(&edek_file, 8 * limits::EDEK)?);
                print_base64(output, "dek", &guest.open_data_key(&edek, &context.parse()?).await?, None)
            }
            Self::Rewrap { edek_file, context } => {
                let edek = encoding::binary(read(&edek_file, 8 * limits::EDEK)?).into();
                let Released { edek, version, .. } =
                    guest.one(Operation::Rewrap { edek, context: context.parse()? }).await?;
                output.result(&json!({ "edek": edek, "version": version }), |_| {
                    STANDARD.encode(edek.unwrap_or_default().0)
                })
            }
        }
    }
}

impl ContextFlags {
    pub(super) fn parse(self) -> Result<Context> {
        let mut context = Context::new();
        for pair in self.context {
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| Code::BadInput.because(format!("--context {pair:?} is not NAME=VALUE")))?;
            ensure!(
                context.insert(name.into(), value.into()).is_none(),
                BadInput,
                "--context names {name:?} twice"
            );
        }
        Ok(context)
    }
}

/// Assembled by hand, so that the only copy of the text is one that is wiped. Base64 needs no escaping.
fn print_base64(output: Output, name: &str, secret: &Secret, edek: Option<&[u8]>) -> Result<()> {
    let (before, after) = match (output.json, edek.map(|edek| STANDARD.encode(edek))) {
        (true, Some(edek)) => (format!(r#"{{"{name}":""#), format!(r#"","edek":"{edek}"}}"#)),
        (true, None) => (format!(r#"{{"{name}":""#), r#""}"#.into()),
        (false, Some(edek)) => (format!("{name}   "), format!("\nedek  {edek}")),
        (false, None) => (String::new(), String::new()),
    };
    output.raw(
        Secret::joined(&[before.as_bytes(), SecretText::base64(secret).0.expose(), after.as_bytes(), b"\n"])
            .expose(),
    )
}
