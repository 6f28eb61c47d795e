//! What a guest reads: its TPM's answers, its host's certificates, its state file, and the requests to its agent.
//!
//! An input's pieces are the bodies of the TPM's answers, in order. Private parsers are compiled in from their files.

#![no_main]
#![allow(clippy::unwrap_used, reason = "the set-up fails by panicking")]

mod cut;
#[path = "../../client/src/attester/snp_table.rs"]
mod snp_table;
#[path = "../../client/src/guest/state.rs"]
#[allow(dead_code, reason = "nothing here takes the lock")]
mod state;

use std::{
    fs,
    io::{Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    sync::{LazyLock, Mutex},
    thread,
};

use keyvouch_client::{
    Code, Digest, GuestOptions, agent,
    attester::{self, Hardware},
};
use keyvouch_protocol::json;
use tempfile::TempDir;

static DIR: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());
static ANSWERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
static HARDWARE: LazyLock<Hardware> = LazyLock::new(|| {
    let (socket, mut hardware) = (DIR.path().join("tpm"), Hardware::default());
    let listener = UnixListener::bind(&socket).unwrap();
    thread::spawn(move || listener.incoming().for_each(|stream| play_tpm(stream.unwrap())));
    hardware.tpm = Some(socket.display().to_string());
    // Azure's attester is only opened, which asks no service. It must not know the real one all the same.
    hardware.metadata_url = Some("http://127.0.0.1:0".into());
    hardware
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (json::decode::<agent::Request>(bytes), json::decode::<agent::Reply>(bytes));
    assert!(snp_table::evidence(Vec::new(), bytes).check_limits().is_ok());
    if bytes.starts_with(b"KVG") {
        state_file(bytes);
    }
    let answers: Vec<_> = cut::pieces(bytes).map(Vec::from).collect();
    if !answers.is_empty() {
        let open = |name| {
            ANSWERS.lock().unwrap().clone_from(&answers);
            attester::named(name, &HARDWARE, || Err(Code::BadInput.because("no simulator")))
        };
        let _ = (open("azure"), open("tpm").unwrap().attest(&Digest::default()));
    }
});

/// Whatever loads can be saved, and loads again as the same identity.
fn state_file(bytes: &[u8]) {
    let mut options = GuestOptions::new(Vec::new());
    options.state_dir = DIR.path().join("state");
    let slot = state::Slot::new(&options, &Digest::default()).unwrap();
    fs::write(options.state_dir.join("default.0000000000000000.identity"), bytes).unwrap();
    if let Ok(Some(identity)) = slot.load() {
        slot.save(&identity).unwrap();
        let again = slot.load().unwrap().unwrap();
        assert!(again.public.id == identity.public.id && again.cnf.public() == identity.cnf.public());
    }
}

/// Answers each command with the next piece, as a success. A piece that has its own tag goes as it is, and is the last.
fn play_tpm(mut stream: UnixStream) {
    let answers = ANSWERS.lock().unwrap().clone();
    for body in answers {
        if !matches!(stream.read(&mut [0; 4096]), Ok(1..)) {
            return;
        }
        if body.starts_with(&[0x80, 1]) {
            // A code that says "busy" would make the client sleep.
            return drop(body.get(8).filter(|code| **code != 9).map(|_| stream.write_all(&body)));
        }
        let size = (10 + body.len()) as u32;
        let _ = stream.write_all(&[&[0x80, 1][..], &size.to_be_bytes(), &[0; 4], &body].concat());
        // What is left of an overlong answer would have the client wait out its timeout.
        if size > 4096 {
            return;
        }
    }
}
