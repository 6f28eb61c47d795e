//! More than the broker can take.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use futures_util::future::select_all;
use reqwest::Response;
use sqlx::{Connection, SqliteConnection};

use super::guest;
use crate::support::{
    background::until,
    mock,
    process::{Dev, Serving, Shell},
};

async fn get(dev: &Dev, path: &str, forwarded: &str) -> Response {
    mock::http()
        .get(format!("{}{path}", dev.serving.url))
        .header("x-forwarded-for", forwarded)
        .send()
        .await
        .unwrap()
}

/// Asks until it is refused, with whatever `forwarded` gives each time.
async fn exhaust(dev: &Dev, forwarded: impl Fn(u8) -> String) {
    for attempt in 0..=u8::MAX {
        let response = get(dev, "/console", &forwarded(attempt)).await;
        if response.status() == 429 {
            return assert!(response.headers().contains_key("retry-after"));
        }
    }
    panic!("it was never limited");
}

#[tokio::test]
async fn a_forwarded_address_counts_only_from_a_configured_proxy() {
    let direct = Dev::start_with("--rate-limit 1 --trusted-proxies 192.0.2.0/24");
    exhaust(&direct, |attempt| format!("198.51.100.{attempt}")).await;
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(get(&direct, path, "").await.status(), 200, "{path}");
    }

    let proxied = Dev::start_with("--rate-limit 1 --trusted-proxies 127.0.0.1,192.0.2.0/24");
    exhaust(&proxied, |attempt| format!("198.51.100.{attempt}, 203.0.113.1, 192.0.2.{attempt}")).await;
    exhaust(&proxied, |attempt| format!("2001:db8::{attempt}")).await;
    for other in ["203.0.113.2", "203.0.113.1, 203.0.113.3:80", "2001:db8:1::1"] {
        assert_eq!(get(&proxied, "/console", other).await.status(), 200, "{other}");
    }
}

#[tokio::test]
async fn past_its_capacity_it_sheds_guests_and_still_answers_monitors_and_operators() {
    let dev = Dev::start_with("--max-requests 1");
    dev.secret("s", "--allow good");
    let guests = ["a", "b"].map(|name| guest(&dev, &dev.serving.url, "good", name, name));
    for guest in &guests {
        guest.fetch_secret("s").await.unwrap();
    }
    // While this holds the write lock, no release can finish.
    let database = format!("sqlite:{}", dev.operator.path("data/keyvouch.db").display());
    let mut connection = SqliteConnection::connect(&database).await.unwrap();
    let lock = connection.begin_with("BEGIN IMMEDIATE").await.unwrap();

    let (shed, _, mut admitted) =
        select_all(guests.iter().map(|guest| Box::pin(guest.fetch_secret("s")))).await;
    assert_eq!(shed.unwrap_err().code, keyvouch_client::Code::Overloaded);
    let response = get(&dev, "/kbs/v0/resource/default/key/1", "").await;
    assert!(response.status() == 503 && response.headers().contains_key("retry-after"));
    assert_eq!(get(&dev, "/healthz", "").await.status(), 200);
    dev.operator.ok("key list");
    lock.rollback().await.unwrap();
    assert_eq!(admitted.remove(0).await.unwrap().expose(), b"s");
}

fn begin(dev: &Dev, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(dev.serving.url.trim_start_matches("http://")).unwrap();
    // The bound only keeps a failure from hanging.
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    // The broker may hang up half way.
    let _ = stream.write_all(bytes);
    stream
}

#[tokio::test]
async fn slow_clients_are_dropped_and_their_bodies_share_a_bounded_memory() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let head = "POST /v1/release HTTP/1.1\r\nhost: x\r\ncontent-length: 1048576\r\n\r\n";
    let dawdlers = ["", "GET /hea", "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\nGET /hea", head];
    let dawdlers = dawdlers.map(|start| (start, begin(&dev, start.as_bytes())));
    assert_eq!(dev.guest("good").ok("fetch s"), "s");

    let nearly_whole = [head.as_bytes(), &vec![0; (1 << 20) - 1]].concat();
    let hoarders: Vec<_> = (0..40).map(|_| begin(&dev, &nearly_whole)).collect();
    let shed = r#"keyvouch_unrecorded_refusals_total{code="OVERLOADED"}"#;
    until(|| {
        let mut metrics = String::new();
        begin(&dev, b"GET /metrics HTTP/1.0\r\n\r\n").read_to_string(&mut metrics).unwrap();
        metrics.contains(shed)
    });
    for (start, mut stream) in dawdlers {
        assert!(stream.read_to_end(&mut Vec::new()).is_ok(), "{start:?} was never dropped");
    }
    drop(hoarders);
    assert_eq!(dev.guest("good").ok("fetch s"), "s");
}

#[test]
fn one_address_holds_only_so_many_connections_unless_it_is_a_proxy() {
    // Whether a new connection is answered. It then waits for a body, and so stays open.
    let hold = |dev: &Dev| {
        let head =
            "POST /v1/release HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: 1\r\n\r\n";
        let mut stream = begin(dev, head.as_bytes());
        stream.read_exact(&mut [0]).ok().map(|()| stream)
    };
    let dev = Dev::start_with("--rate-limit 2");
    let mut held: Vec<_> = (0..5).map_while(|_| hold(&dev)).collect();
    assert_eq!(held.len(), 4);
    held.pop();
    until(|| hold(&dev).is_some());

    let proxied = Dev::start_with("--rate-limit 2 --trusted-proxies 127.0.0.1");
    assert_eq!((0..5).map_while(|_| hold(&proxied)).collect::<Vec<_>>().len(), 5);
}

#[test]
fn connections_are_counted_under_tls_too() {
    let (dir, runtime) = (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
    let (shell, made) = (Shell::new(&dir), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    shell.write("cert.pem", made.cert.pem());
    shell.write("key.pem", made.signing_key.serialize_pem());
    let serving =
        Serving::start(&shell, "--data-dir data --tls-cert cert.pem --tls-key key.pem --rate-limit 1");
    // A client keeps its connection, and no rate limits this route.
    let hold = || {
        let trusted = reqwest::Certificate::from_der(made.cert.der()).unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();
        let answer = runtime
            .block_on(async { client.get(format!("{}/healthz", serving.url)).send().await?.text().await });
        answer.ok().map(|_| client)
    };
    until(|| [hold(), hold(), hold()].each_ref().map(Option::is_some) == [true, true, false]);
}

#[test]
fn a_client_that_never_reads_is_dropped_and_makes_room_for_the_next() {
    let dev = Dev::start_with("--workers 1 --max-connections 1");
    dev.operator.fails("serve --listen 127.0.0.1:0 --max-connections 0", 2, "BAD_INPUT");
    let mut deaf = begin(&dev, "GET /openapi.json HTTP/1.1\r\nhost: x\r\n\r\n".repeat(200).as_bytes());
    deaf.read_exact(&mut [0]).unwrap();
    let mut answer = String::new();
    begin(&dev, b"GET /healthz HTTP/1.0\r\n\r\n").read_to_string(&mut answer).unwrap();
    assert!(answer.contains(" 200 "), "{answer}");
    let rest = deaf.read_to_end(&mut Vec::new());
    assert_eq!(rest.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
