//! `import trustee`.

use std::path::PathBuf;

use clap::Subcommand;
use keyvouch_client::{
    Code, Result,
    api::{Accept, PutSecret, Rules},
    trustee_store,
};
use keyvouch_host::read_secret;
use keyvouch_protocol::limits;
use serde_json::json;

use crate::{connect::Operator, output::Output};

#[derive(Subcommand)]
pub(crate) enum Import {
    /// Store each resource of a Trustee file store as a secret that accepts kbs
    Trustee {
        /// The store's `repository` directory, or the one above it
        dir: PathBuf,
        /// A reference whose guests may fetch them, in each one's namespace [default: any active one]
        #[arg(long, value_name = "REFERENCE", value_delimiter = ',', default_value = Rules::ANY, hide_default_value = true)]
        allow: Vec<String>,
        /// Give the secrets that exist a new version and these rules, in place of keeping them
        #[arg(long)]
        replace: bool,
        /// Only show what would be done
        #[arg(long)]
        dry_run: bool,
    },
}

impl Import {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let Self::Trustee { dir, allow, replace, dry_run } = self;
        for (name, file) in trustee_store::resources(&dir)? {
            let exists = match operator.admin.key(&name).await {
                Err(error) if error.code == Code::NotFound => false,
                found => found.map(|_| true).map_err(|error| error.about(&name))?,
            };
            let outcome = match (exists && !replace, dry_run) {
                (true, _) => "kept",
                (false, true) => "would import",
                (false, false) => {
                    let mut request =
                        PutSecret::new(name.clone(), &read_secret(&file, limits::SECRET)?, allow.clone());
                    request.accept.push(Accept::Kbs);
                    operator.admin.put_secret(&request).await.map_err(|error| error.about(&name))?;
                    "imported"
                }
            };
            output.result(&json!({ "key": name, "outcome": outcome }), |_| format!("{outcome} {name}"))?;
        }
        Ok(())
    }
}
