//! Keys that sign and decrypt.

use std::process::Command;

use jsonwebtoken::{Algorithm, DecodingKey, jwk::Jwk};
use keyvouch_protocol::{Digest, crypto::b64u};
use serde_json::Value;

use super::rig::{Rig, denial, guest};
use crate::support::process::Shell;

const PSS: &str = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:32";

#[track_caller]
fn openssl(shell: &Shell, line: &str) -> String {
    let output =
        Command::new("openssl").args(line.split_whitespace()).current_dir(shell.path("")).output().unwrap();
    assert!(output.status.success(), "openssl {line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command whose output is binary, and saves that.
fn save(shell: &Shell, line: &str, file: &str) {
    shell.write(file, shell.run(line).exits(0).stdout);
}

#[test]
#[ignore = "needs openssl"]
fn openssl_verifies_our_signatures_and_encrypts_to_our_keys() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    operator.write("message", "a message");
    for (kind, digest) in
        [("ed25519", ""), ("ecdsa-p256", "-sha256"), ("ecdsa-p384", "-sha384"), ("rsa-pss-3072", "-sha256")]
    {
        operator.ok(&format!("key create {kind} --type {kind} --allow good"));
        save(operator, &format!("key public {kind}"), "public.pem");
        save(&guest, &format!("sign {kind} message"), "signature");
        if digest.is_empty() {
            openssl(
                operator,
                "pkeyutl -verify -rawin -pubin -inkey public.pem -in message -sigfile signature",
            );
            continue;
        }
        let padding = if kind.starts_with("rsa") { PSS } else { "" };
        let verify = format!("dgst {digest} {padding} -verify public.pem -signature signature message");
        openssl(operator, &verify);
        openssl(operator, &format!("dgst {digest} -binary -out digest message"));
        save(&guest, &format!("sign {kind} digest --prehashed"), "signature");
        openssl(operator, &verify);
    }

    operator.ok("key create box --type rsa-oaep-2048 --allow good");
    save(operator, "key public box", "public.pem");
    let options = "-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_oaep_label:6c";
    openssl(
        operator,
        &format!("pkeyutl -encrypt -pubin -inkey public.pem {options} -in message -out ciphertext"),
    );
    assert_eq!(guest.ok("decrypt box ciphertext --label l"), "a message");
}

#[test]
#[ignore = "needs openssl"]
fn a_key_that_openssl_made_is_imported_with_the_same_public_half() {
    let rig = Rig::start(|_, _| {});
    let operator = &rig.operator;
    for (kind, other, generate) in [
        ("ed25519", "hpke-x25519", "genpkey -algorithm ed25519 -out private"),
        ("hpke-x25519", "ed25519", "genpkey -algorithm x25519 -outform DER -out private"),
        ("ecdsa-p256", "ecdsa-p384", "ecparam -name prime256v1 -genkey -out private"),
        ("ecdsa-p384", "ecdsa-p256", "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out private"),
        ("hpke-p384", "ecdsa-p256", "ecparam -name secp384r1 -genkey -out private"),
        ("rsa-pss-2048", "rsa-pss-4096", "genrsa -traditional -out private 2048"),
        ("rsa-oaep-2048", "ed25519", "genrsa -out private 2048"),
    ] {
        openssl(operator, generate);
        operator.fails(&format!("key import wrong private --type {other} --allow good"), 2, "BAD_INPUT");
        operator.ok(&format!("key import {kind} private --type {kind} --allow good"));
        assert_eq!(
            operator.ok(&format!("key public {kind}")),
            openssl(operator, "pkey -in private -pubout"),
            "{kind}"
        );
    }
}

#[test]
fn a_jwk_verifies_the_signatures_of_its_version() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    operator.write("message", "a message");
    for (kind, algorithm) in [
        ("ed25519", Algorithm::EdDSA),
        ("ecdsa-p256", Algorithm::ES256),
        ("ecdsa-p384", Algorithm::ES384),
        ("rsa-pss-2048", Algorithm::PS256),
    ] {
        operator.ok(&format!("key create {kind} --type {kind} --allow good"));
        operator.ok(&format!("key rotate {kind}"));
        let signature = guest.run(&format!("sign {kind} message --key-version 1")).exits(0).stdout;
        let signature = match algorithm {
            Algorithm::ES256 => fixed_width(&signature, 32),
            Algorithm::ES384 => fixed_width(&signature, 48),
            _ => signature,
        };
        let verifies = |version| {
            let jwk: Jwk = serde_json::from_value(
                operator.json(&format!("key public {kind} --jwk --key-version {version}")),
            )
            .unwrap();
            jsonwebtoken::crypto::verify(
                &b64u(&signature),
                b"a message",
                &DecodingKey::from_jwk(&jwk).unwrap(),
                algorithm,
            )
            .unwrap()
        };
        assert_eq!([1, 2].map(verifies), [true, false], "{kind}");
    }
    let record = operator.rows("audit list --outcome released").remove(0);
    assert_eq!(record["detail"], format!("over sha256:{}", Digest::of(b"a message")));
    guest.fails("sign ecdsa-p256 message --prehashed", 2, "BAD_INPUT");
}

/// A DER signature's two integers, as JOSE writes them.
fn fixed_width(der: &[u8], width: usize) -> Vec<u8> {
    let (r, rest) = der[4..].split_at(der[3].into());
    let pad = |integer: &[u8]| [&vec![0; width][..], integer].concat().split_off(integer.len());
    [pad(r), pad(&rest[2..])].concat()
}

#[test]
fn only_the_right_ciphertext_label_and_version_decrypt() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    operator.write("message", "a message");
    for kind in ["hpke-x25519", "hpke-p384", "rsa-oaep-2048"] {
        operator.ok(&format!("key create {kind} --type {kind} --allow good"));
        save(operator, &format!("key encrypt {kind} message --label l"), "ciphertext");
        operator.write("cut", &operator.read("ciphertext")[1..]);
        operator.ok(&format!("key rotate {kind}"));
        assert_eq!(guest.ok(&format!("decrypt {kind} ciphertext --label l --key-version 1")), "a message");
        let details: Vec<Value> = [
            "ciphertext --label l",
            "ciphertext --key-version 1",
            "cut --label l --key-version 1",
            "message",
        ]
        .map(|words| {
            guest.fails(&format!("decrypt {kind} {words}"), 1, "CIPHERTEXT_INVALID")["detail"].clone()
        })
        .into();
        assert!(details.iter().all(|detail| *detail == details[0]));
    }
}

#[test]
fn a_private_half_serves_one_operation_and_policy_sees_which() {
    let rig = Rig::start(|_, _| {});
    let operator = &rig.operator;
    operator.write("p.rego", "package keyvouch\nallow if input.operation == \"sign\"\n");
    operator.ok("key create signer --type ed25519 --allow good --policy p.rego");
    operator.ok("key create box --type hpke-x25519 --allow good --policy p.rego");
    guest(operator).run("sign signer p.rego").exits(0);
    assert_eq!(denial(operator, "decrypt box p.rego"), "POLICY_DENIED");
    for line in
        ["fetch signer", "fetch box", "datakey new signer", "decrypt signer p.rego", "sign box p.rego"]
    {
        assert_eq!(denial(operator, line), "WRONG_KEY_TYPE", "{line}");
    }
    operator.fails("seal --key box p.rego sealed", 1, "WRONG_KEY_TYPE");
}
