//! Reading the resources in a Trustee file store.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use keyvouch_protocol::{Code, Name, Result, ensure, limits};

/// How newer stores write the slashes of a resource's path, to keep it in one file name.
const SLASH: &str = "\\x2F";

/// Each resource's name and file. `dir` is the store's `repository`, or the directory that holds that.
///
/// It fails if any file is not a resource, so that an import is never half of what was meant.
pub fn resources(dir: &Path) -> Result<BTreeMap<Name, PathBuf>> {
    let nested = dir.join("repository");
    let dir = if nested.is_dir() { &nested } else { dir };
    // Kubernetes mounts a Secret as links into a directory whose name starts with a dot.
    let is_shown = |entry: &walkdir::DirEntry| {
        entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
    };
    let mut found = BTreeMap::new();
    for entry in walkdir::WalkDir::new(dir).follow_links(true).into_iter().filter_entry(is_shown) {
        let entry =
            entry.map_err(|error| Code::BadInput.because(format!("cannot read the store: {error}")))?;
        if entry.file_type().is_dir() {
            continue;
        }
        let file = entry.path();
        let name =
            name_of(file.strip_prefix(dir).unwrap_or(file)).map_err(|error| error.about(file.display()))?;
        let fits =
            entry.metadata().is_ok_and(|about| about.is_file() && about.len() <= limits::SECRET as u64);
        ensure!(fits, LimitExceeded, "{} is not a file of at most {} bytes", file.display(), limits::SECRET);
        let twin = found.insert(name.clone(), file.into());
        ensure!(twin.is_none(), BadInput, "the store has {name} twice, in both of Trustee's layouts");
    }
    ensure!(!found.is_empty(), BadInput, "{} holds no resource", dir.display());
    Ok(found)
}

fn name_of(relative: &Path) -> Result<Name> {
    let path = relative.to_string_lossy().replace(SLASH, "/");
    ensure!(path.split('/').count() == 3, BadInput, "its path is not repo/type/tag");
    path.parse()
}
