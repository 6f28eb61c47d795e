//! What a service manager does to a broker.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use crate::support::{
    background::{terminate, until},
    process::{Dev, Serving, Shell},
};

#[test]
fn a_request_under_way_finishes_when_the_broker_is_stopped() {
    let mut dev = Dev::start();
    let address = dev.serving.url.trim_start_matches("http://").to_owned();
    let body = r#"{"name":"late","allow":["good"]}"#;
    let mut stream = TcpStream::connect(&address).unwrap();
    let (token, length) = (dev.operator.get("TOKEN"), body.len());
    write!(
        stream,
        "POST /v1/admin/keys HTTP/1.1\r\nhost: {address}\r\nauthorization: Bearer {token}\r\n\
         expect: 100-continue\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n"
    )
    .unwrap();
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();

    terminate(&dev.serving.child);
    until(|| TcpStream::connect(&address).is_err());
    stream.write_all(body.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    assert!(dev.serving.child.wait().unwrap().success());

    let again = Serving::start(&dev.operator, "--dev --data-dir data");
    dev.operator.with("URL", &again.url).ok("key show late");
}

#[tokio::test]
async fn a_draining_broker_is_not_ready_and_still_serves() {
    let dev = Dev::start_with("--drain-delay 300");
    dev.secret("s", "--allow good");
    terminate(&dev.serving.child);
    let ready = format!("{}/readyz", dev.serving.url);
    while crate::support::mock::send(&ready, vec![]).await.status != 503 {}
    assert_eq!(dev.guest("good").ok("fetch s"), "s");
}

#[test]
fn a_renewed_certificate_is_served_without_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    let [old, new] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    for (name, text) in
        [("old.pem", old.cert.pem()), ("new.pem", new.cert.pem()), ("cert.pem", old.cert.pem())]
    {
        shell.write(name, text);
    }
    shell.write("key.pem", old.signing_key.serialize_pem());
    let serving = Serving::start(&shell, "--data-dir data --tls-cert cert.pem --tls-key key.pem");
    let operator =
        shell.with("URL", &serving.url).with("PIN", &serving.pin).with("TOKEN_FILE", "data/admin.token");

    shell.write("cert.pem", new.cert.pem());
    until(|| String::from_utf8_lossy(&shell.read("serve.log")).contains("stays in use"));
    operator.ok("status --ca-cert old.pem");
    shell.write("key.pem", new.signing_key.serialize_pem());
    until(|| operator.run("status --ca-cert new.pem").status == Some(0));
    operator.fails("status --ca-cert old.pem", 1, "TLS_INVALID");
}
