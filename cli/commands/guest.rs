//! Secrets and data keys, in the guest.

use std::path::PathBuf;

use base64::{Engine, engine::general_purpose::STANDARD};
use clap::{Args, Subcommand};
use keyvouch_client::{Code, Context, Guest, Result, Secret, api::SecretText};
use keyvouch_evidence::encoding;
use keyvouch_host::{read, write_private};
use keyvouch_protocol::{ensure, limits};

use crate::{connect::GuestFlags, output::Output};

#[derive(Args)]
pub(crate) struct Fetch {
    /// The secret
    name: String,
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
}

#[derive(Args)]
pub(crate) struct ContextFlags {
    /// An encryption context, which opening must repeat. It is not secret. Give the flag once for each pair
    #[arg(long, value_name = "NAME=VALUE")]
    context: Vec<String>,
}

impl Fetch {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let secret = self.flags.connect()?.fetch_secret(&self.name).await?;
        if output.json { print_base64(output, "secret", &secret, None) } else { output.raw(secret.expose()) }
    }
}

impl Datakey {
    pub(crate) async fn run(self, guest: &Guest, output: Output) -> Result<()> {
        match self {
            Self::New { name, edek_out, context } => {
                let key = guest.new_data_key(&name, &context.parse()?).await?;
                edek_out.map(|path| write_private(&path, &key.edek)).transpose()?;
                print_base64(output, "dek", &key.dek, Some(&key.edek))
            }
            Self::Open { edek_file, context } => {
                let edek = encoding::binary(read(&edek_file, 8 * limits::EDEK)?);
                print_base64(output, "dek", &guest.open_data_key(&edek, &context.parse()?).await?, None)
            }
        }
    }
}

impl ContextFlags {
    fn parse(self) -> Result<Context> {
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
