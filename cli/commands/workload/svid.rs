use std::path::PathBuf;

use clap::Subcommand;
use keyvouch_client::{Guest, Result, Secret};
use keyvouch_host::{read, write_private};
use keyvouch_protocol::limits;

use super::IdentityFlag;
use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Svid {
    /// Print a JWT-SVID
    Jwt {
        /// The service that is to accept it
        #[arg(long)]
        audience: String,
        #[command(flatten)]
        name: IdentityFlag,
    },
    /// Print an X.509-SVID, as PEM
    X509 {
        /// A certificate request for a key made in this guest, as PEM or DER, or - for standard input
        csr: PathBuf,
        /// Also write the trust domain's roots to this file
        #[arg(long, value_name = "FILE")]
        bundle_out: Option<PathBuf>,
        #[command(flatten)]
        name: IdentityFlag,
    },
}

impl Svid {
    pub(crate) async fn run(self, guest: &Guest, output: Output) -> Result<()> {
        match self {
            Self::Jwt { audience, name } => {
                // Assembled by hand, so that the only copy is one that is wiped. A JWT needs no escaping.
                let token = guest.jwt_svid(name.identity.as_deref(), &audience).await?;
                let [before, after] = if output.json { ["{\"token\":\"", "\"}\n"] } else { ["", "\n"] };
                output.raw(Secret::joined(&[before.as_bytes(), token.expose(), after.as_bytes()]).expose())
            }
            Self::X509 { csr, bundle_out, name } => {
                let svid = guest.x509_svid(name.identity.as_deref(), &read(&csr, limits::BODY)?).await?;
                bundle_out.map(|path| write_private(&path, svid.bundle.as_bytes())).transpose()?;
                output.result(&svid, |svid| svid.certificate.clone())
            }
        }
    }
}
