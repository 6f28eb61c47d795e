//! A channel's handshakes and records, TLS authenticators, and receipts.

#![no_main]
#![allow(clippy::unwrap_used, reason = "the set-up fails by panicking")]

use std::sync::{Arc, LazyLock};

use aws_lc_rs::{digest, hmac};
use keyvouch_channel::{
    agreement::{Initiator, Responder},
    authenticator::{Challenge, Identity, Prover},
    peer::Attestation,
    receipt::{self, Expected, Provenance, SigningKey},
};
use keyvouch_client::Model;
use keyvouch_protocol::{
    Bytes, Secret, Timestamp,
    agreement::{Offer, Schedule, Side},
    cbor::{self, Value},
    hpke::Suite,
};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

static KEY: LazyLock<SigningKey> = LazyLock::new(SigningKey::generate);
static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());
static SCHEDULE: LazyLock<Schedule> = LazyLock::new(|| {
    let offer = Offer::parse(&Initiator::new(Suite::X25519, Model::Passport).1).unwrap();
    Schedule::new(Secret::random(32), &offer, &Bytes::default(), &Bytes::default())
});
thread_local!(static TLS: (ClientConnection, ServerConnection) = connect());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (Responder::new(bytes), Attestation::from_cmw(bytes), Provenance::parse(bytes));
    let mut opener = SCHEDULE.opener(Side::Client, 0);
    assert!(bytes.chunks(7).all(|mut piece| !matches!(opener.open(&mut piece), Ok(Some(_)))));
    let verify = |receipt| receipt::verify(receipt, &KEY.public(), &Expected::default(), Timestamp(1 << 31));
    assert!(verify(bytes).is_err());
    let signed = cbor::check(bytes).map(|()| as_receipt(bytes)).unwrap_or_default();
    if !signed.is_empty() {
        let _ = (verify(&signed), Initiator::new(Suite::X25519, Model::Passport).0.receive(bytes));
    }
    TLS.with(|(client, server)| {
        let _ = Prover::new(server, bytes, &IDENTITY);
        assert!(Challenge::new(client).unwrap().0.verify(bytes).is_err());
        let (challenge, request) = Challenge::new(client).unwrap();
        assert!(challenge.verify(&as_authenticator(server, &request, bytes)).is_err());
    });
});

/// A well-signed receipt with these claims.
fn as_receipt(claims: &[u8]) -> Vec<u8> {
    let protected = || Value::Bytes(vec![0xa2, 0x01, 0x27, 0x03, 0x18, 0x3d]);
    let covered = cbor::encode(&["Signature1".into(), protected(), Value::Bytes(Vec::new()), claims.into()]);
    let parts = vec![protected(), Value::Map(Vec::new()), claims.into(), KEY.sign(&covered).into()];
    cbor::encode(&Value::Tag(18, Value::Array(parts).into()))
}

/// An authenticator with a good Finished. The first eight bytes are its CertificateVerify, and the rest its certificates.
fn as_authenticator(server: &ServerConnection, request: &[u8], bytes: &[u8]) -> Vec<u8> {
    let message = |kind, body: &[u8]| [&[kind], &(body.len() as u32).to_be_bytes()[1..], body].concat();
    let export = |what| {
        let label = format!("EXPORTER-server authenticator {what}");
        server.export_keying_material([0; 48], label.as_bytes(), Some(&[])).unwrap()
    };
    let (verify, certificates) = bytes.split_at(bytes.len().min(8));
    let covered = [message(11, &[&request[4..37], certificates].concat()), message(15, verify)].concat();
    let transcript = [&export("handshake context"), request, &covered].concat();
    let key = hmac::Key::new(hmac::HMAC_SHA384, &export("finished key"));
    let finished = hmac::sign(&key, digest::digest(&digest::SHA384, &transcript).as_ref());
    [covered, message(20, finished.as_ref())].concat()
}

fn connect() -> (ClientConnection, ServerConnection) {
    let (made, mut roots) =
        (rcgen::generate_simple_self_signed(["fuzz".into()]).unwrap(), RootCertStore::empty());
    let provider = || Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    roots.add(made.cert.der().clone()).unwrap();
    let client = Arc::new(
        ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth(),
    );
    let server = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let server =
        server.with_single_cert(vec![made.cert.into()], made.signing_key.serialize_der().try_into().unwrap());
    let mut client = ClientConnection::new(client, "fuzz".try_into().unwrap()).unwrap();
    let mut server = ServerConnection::new(server.unwrap().into()).unwrap();
    let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| server.complete_io(&mut &far).unwrap());
        client.complete_io(&mut &near).unwrap();
    });
    (client, server)
}
