//! Whole requests to a dev broker in this process: routes, queries, cookies, tokens, `traceparent` and `X-Forwarded-For`.
//!
//! An input's pieces are a method and a target, the fields, and a body. A dev broker asks no vendor.

#![no_main]
#![allow(clippy::unwrap_used, reason = "the set-up fails by panicking")]

mod cut;

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, LazyLock},
    thread,
};

use keyvouch_broker::{Server, Settings};
use keyvouch_host::SystemClock;
use tempfile::TempDir;
use tokio::runtime::Runtime;

static BROKER: LazyLock<(Server, Runtime, TempDir)> = LazyLock::new(|| {
    // `traceparent` is read only if there is a collector. This one hangs up.
    let (collector, dir) = (TcpListener::bind("127.0.0.1:0").unwrap(), TempDir::new().unwrap());
    let settings = Settings {
        dev: Some(true),
        data_dir: Some(dir.path().join("data")),
        listen: Some("127.0.0.1:0".into()),
        workers: Some(1),
        trusted_proxies: vec!["127.0.0.1".into(), "192.0.2.0/24".into()],
        otlp_endpoint: Some(format!("http://{}", collector.local_addr().unwrap())),
        ..Settings::default()
    };
    thread::spawn(move || collector.incoming().for_each(drop));
    let runtime = Runtime::new().unwrap();
    (runtime.block_on(Server::start(settings, false, Arc::new(SystemClock))).unwrap(), runtime, dir)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [start, fields, body] = cut::pieces(bytes).collect::<Vec<_>>()[..] else { return };
    // With a line of its own the input could leave a request unfinished, and the broker waiting.
    let is_framing = |line: &&[u8]| {
        let line = line.to_ascii_lowercase();
        line.is_empty() || line.contains(&b'\r') || line.starts_with(b"con") || line.starts_with(b"transfer")
    };
    if start.contains(&b'\n') || start.starts_with(b"CONNECT") {
        return;
    }
    let mut request = [start, b" HTTP/1.1\r\nhost: x\r\nconnection: close\r\n"].concat();
    for line in fields.split(|byte| *byte == b'\n').filter(|line| !is_framing(line)) {
        request.extend([line, b"\r\n"].concat());
    }
    request.extend([format!("content-length: {}\r\n\r\n", body.len()).as_bytes(), body].concat());

    let mut stream = TcpStream::connect(BROKER.0.url().trim_start_matches("http://")).unwrap();
    let mut status = [0; 12];
    if stream.write_all(&request).and_then(|()| stream.read_exact(&mut status)).is_ok() {
        assert_ne!(&status[9..], b"500");
    }
});
