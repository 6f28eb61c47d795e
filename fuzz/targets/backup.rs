//! Root key files, the records of audit exports, and backups.
//!
//! Backups go into an empty SQLite database whose root key is missing, so none may be kept.

#![no_main]
#![allow(clippy::unwrap_used, reason = "the set-up fails by panicking")]

use std::sync::{Arc, LazyLock};

use keyvouch_host::{SystemClock, write_private};
use keyvouch_protocol::{
    Class, Digest, Timestamp,
    audit::{
        Head,
        export::{Heading, Span, Walk},
    },
    crypto::SigningKey,
    json,
};
use keyvouch_storage::{Database, Roots};
use tempfile::TempDir;
use tokio::runtime::Runtime;

static TARGET: LazyLock<(Runtime, Database, Roots, TempDir)> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let dir = TempDir::new().unwrap();
    let database = runtime.block_on(Database::sqlite(&dir.path().join("keyvouch.db"))).unwrap();
    (runtime, database, Roots::new(dir.path().join("root.key"), None, Arc::new(SystemClock)).unwrap(), dir)
});

/// The heading of an audit export with one record, and its pin.
static EXPORT: LazyLock<(String, Digest)> = LazyLock::new(|| {
    let (key, start, mut end) = (SigningKey::generate(), Head::start("a"), Head::start("a"));
    end.append("{}");
    let span = Span { checkpoint: end.sign(&key), start, end };
    (json::encode(&Heading::sign(&key, Timestamp(0), &[span])), key.public().id())
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut walk = Walk::start(&EXPORT.0, &EXPORT.1, &[]).unwrap();
    let is_genuine = text == walk.line_for("{}");
    assert_eq!(walk.step(text).is_ok(), is_genuine);

    let (runtime, database, roots, dir) = &*TARGET;
    if text.contains("root-v") {
        let file = dir.path().join("other.key");
        write_private(&file, text.as_bytes()).unwrap();
        let _ = runtime.block_on(Roots::new(file, None, Arc::new(SystemClock)).unwrap().probe("file"));
    }
    let lines = text.lines().map(|line| Ok(line.into()));
    let error = runtime.block_on(database.restore(roots, lines)).unwrap_err();
    assert!(!error.detail.contains("holds a deployment already"), "an earlier input left rows behind");
    let blames_database = error.code.class() == Class::Unavailable && error.detail.contains("database");
    assert!(!blames_database, "a bad backup reads as an outage");
});
