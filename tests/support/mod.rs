//! What the tests share.

pub(crate) mod background;
pub(crate) mod jose;
pub(crate) mod mock;
pub(crate) mod process;
pub(crate) mod wire;

use std::{env, fs, path::PathBuf};

/// A path in the folder of public test vectors.
pub(crate) fn vector(path: &str) -> PathBuf {
    let folder =
        env::var_os("KEYVOUCH_VECTORS").expect("KEYVOUCH_VECTORS must name the folder of test vectors");
    fs::canonicalize(PathBuf::from(folder).join(path)).unwrap()
}

pub(crate) fn json_vector(path: &str) -> serde_json::Value {
    serde_json::from_slice(&fs::read(vector(path)).unwrap()).unwrap()
}
