//! Moving sealed files and EDEKs to their key's newest version.

use std::{
    fs,
    path::{Path, PathBuf},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use clap::Args;
use keyvouch_client::{Admin, Context, Result, api::Rewrapped, sealed::Rewrapping};
use keyvouch_evidence::encoding;
use keyvouch_host::{cannot, read, write_private};
use keyvouch_protocol::{edek::Edek, ensure, limits};
use serde_json::json;

use super::guest::ContextFlags;
use crate::{connect::AdminFlags, output::Output};

#[derive(Args)]
pub(crate) struct Rewrap {
    /// Sealed files, sealed directories, or files that hold an EDEK. Each is changed in place
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    context: ContextFlags,
    #[command(flatten)]
    flags: AdminFlags,
}

impl Rewrap {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (admin, context) = (self.flags.connect()?.admin, self.context.parse()?);
        for path in self.paths {
            let Rewrapped { key, version, .. } = match Rewrapping::prepare(&path)? {
                Some(sealed) => {
                    let rewrapped = admin
                        .rewrap(sealed.edek(), &Context::new())
                        .await
                        .map_err(|error| error.about(path.display()))?;
                    sealed.run(rewrapped.edek.clone()).map(|()| rewrapped)?
                }
                None => rewrap_edek_file(&admin, &path, &context).await?,
            };
            let done = json!({ "path": path.to_string_lossy(), "key": key, "version": version });
            output.result(&done, |_| format!("{} is under version {version} of {key}", path.display()))?;
        }
        Ok(())
    }
}

/// The file keeps its mode, and stays raw, hex or base64.
async fn rewrap_edek_file(admin: &Admin, path: &Path, context: &Context) -> Result<Rewrapped> {
    let saved = read(path, 8 * limits::EDEK).unwrap_or_default();
    let edek = encoding::binary(saved.clone());
    ensure!(
        Edek::from_bytes(&edek).is_ok(),
        BadInput,
        "{} is neither a sealed file nor an EDEK",
        path.display()
    );
    let rewrapped = admin.rewrap(&edek, context).await.map_err(|error| error.about(path.display()))?;
    let content = if saved == edek {
        rewrapped.edek.to_vec()
    } else if saved.trim_ascii().iter().all(u8::is_ascii_hexdigit) {
        (hex::encode(&*rewrapped.edek) + "\n").into_bytes()
    } else {
        (STANDARD.encode(&*rewrapped.edek) + "\n").into_bytes()
    };
    let path = &fs::canonicalize(path).map_err(cannot("find", path))?;
    let mode = fs::metadata(path).map_err(cannot("read", path))?.permissions();
    write_private(path, &content)?;
    fs::set_permissions(path, mode).map_err(cannot("write", path)).map(|()| rewrapped)
}
