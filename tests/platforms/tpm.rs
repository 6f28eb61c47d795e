//! The TPM attester, live against swtpm.

use super::{refusal, swtpm::Swtpm};
use crate::support::process::{Dev, Shell};

#[test]
#[ignore = "needs swtpm"]
fn a_key_is_released_until_a_boot_pcr_is_extended() {
    let dev = Dev::start();
    let (tpm, stranger) = (Swtpm::start(&dev.operator, "tpm"), Swtpm::start(&dev.operator, "stranger"));
    let guest = tpm.guest(&dev.guest("tpm"), "tpm");
    dev.approve("machine", &guest);
    dev.secret("s", "--allow machine");
    assert_eq!(guest.ok("fetch s"), "s");
    // The same PCRs, under a key that nobody pinned.
    stranger.guest(&dev.guest("stranger"), "tpm").fails("fetch s", 1, "AK_UNTRUSTED");
    tpm.extend(10);
    assert_eq!(guest.ok("fetch s"), "s");
    tpm.extend(7);
    guest.fails("fetch s", 1, "MEASUREMENT_REJECTED");
}

#[test]
#[ignore = "needs swtpm"]
fn the_derived_key_is_stable_and_tpm2_tools_accept_its_quotes() {
    let dir = tempfile::tempdir().unwrap();
    let tpm = Swtpm::start(&Shell::new(&dir), "tpm");
    let guest = tpm.guest(&Shell::new(&dir), "tpm");
    // More often than the TPM has room for keys that are left loaded.
    let anchors = [(); 5].map(|()| {
        guest.ok("evidence collect --out out");
        guest.json("evidence verify out")["ak_anchor"].clone()
    });
    assert!(anchors.iter().all(|anchor| *anchor == anchors[0]));
    let nonce = guest.json("evidence verify out")["tpm"]["nonce"].as_str().unwrap().to_owned();
    let key = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, guest.read("out/ak.der"));
    guest.write("ak.pem", format!("-----BEGIN PUBLIC KEY-----\n{key}\n-----END PUBLIC KEY-----\n"));
    tpm.run("loadexternal -G ecc -u ak.pem -c public.ctx");
    tpm.run("verifysignature -c public.ctx -g sha256 -m out/quote.msg -s out/quote.sig");
    assert!(hex::encode(guest.read("out/quote.msg")).contains(&nonce));
}

#[test]
#[ignore = "needs swtpm"]
fn each_kind_of_key_quotes_each_bank() {
    let dir = tempfile::tempdir().unwrap();
    let tpm = Swtpm::start(&Shell::new(&dir), "tpm");
    let guest = tpm.guest(&Shell::new(&dir), "tpm");
    tpm.extend(4);
    let kinds =
        ["rsa2048:rsassa-sha256", "rsa2048:rsapss-sha384", "ecc256:ecdsa-sha256", "ecc384:ecdsa-sha384"];
    for (index, kind) in kinds.into_iter().enumerate() {
        let handle = format!("0x8101000{index}");
        tpm.make_key(&handle, kind);
        for bank in ["sha256", "sha384"] {
            guest.ok(&format!("evidence collect --out out --tpm-key {handle} --tpm-bank {bank}"));
            assert_eq!(guest.read("out/ak.der"), guest.read("ak.der"), "{kind}");
            let quote = &guest.json("evidence verify out")["tpm"];
            assert_eq!([&quote["pcr_bank"], &quote["signature_hash"]], [bank, &kind[kind.len() - 6..]]);
        }
    }
}

#[test]
#[ignore = "needs swtpm"]
fn only_the_pcrs_that_a_quote_selects_become_claims() {
    let dir = tempfile::tempdir().unwrap();
    let (shell, tpm) = (Shell::new(&dir), Swtpm::start(&Shell::new(&dir), "tpm"));
    tpm.make_key("0x81010002", "ecc256:ecdsa-sha256");
    tpm.extend(7);
    tpm.run("quote -c 0x81010002 -l sha256:all -q 01 -m quote.msg -s quote.sig -o pcrs.bin");
    assert_eq!(shell.json("evidence verify .")["tpm"]["pcrs"].as_object().unwrap().len(), 24);
    tpm.run("quote -c 0x81010002 -l sha256:0,7 -q 01 -m quote.msg -s quote.sig -f plain");
    for read in ["sha256:0,7", "sha256:all"] {
        tpm.run(&format!("pcrread {read} -o pcrs.bin"));
        let claims = shell.json("evidence verify .");
        assert_eq!(claims["tpm"]["pcrs"].as_object().unwrap().keys().collect::<Vec<_>>(), ["0", "7"]);
    }
    tpm.extend(7);
    tpm.run("pcrread sha256:all -o pcrs.bin");
    assert_eq!(refusal(&shell, "."), "PCR_MISMATCH");
}

#[test]
fn a_tpm_is_a_device_or_a_local_socket() {
    let dir = tempfile::tempdir().unwrap();
    let guest = Shell::new(&dir).with("ATTESTER", "tpm");
    guest.write("notes", "keep");
    for tpm in ["notes", "absent"] {
        guest.fails(&format!("evidence collect --out out --tpm {tpm}"), 2, "BAD_INPUT");
    }
    assert_eq!(guest.read("notes"), b"keep");
}

#[test]
#[ignore = "needs swtpm and openssl"]
fn a_certified_key_matches_a_reference_to_its_root_and_one_to_itself() {
    let dir = tempfile::tempdir().unwrap();
    let (shell, tpm) = (Shell::new(&dir), Swtpm::start(&Shell::new(&dir), "tpm"));
    tpm.guest(&shell, "tpm").ok("evidence collect --out lone");
    std::fs::create_dir(shell.path("certified")).unwrap();
    for line in [
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=root -keyout root.key -out root.pem",
        "x509 -new -subj /CN=ak -force_pubkey lone/ak.der -CA root.pem -CAkey root.key -out certified/ak-cert.pem",
    ] {
        let mut openssl = std::process::Command::new("openssl");
        assert!(openssl.args(line.split(' ')).current_dir(&dir).output().unwrap().status.success(), "{line}");
    }
    let dev = Dev::start_with(&format!("--tpm-roots {}", shell.path("root.pem").display()));
    let guest = tpm.guest(&dev.guest("tpm"), "tpm").with("CERTIFICATES", shell.path("certified").display());
    dev.approve("fleet", &guest);
    dev.operator.ok(&format!("reference add one --from-evidence {}", shell.path("lone").display()));
    for name in ["fleet", "one"] {
        dev.secret(name, &format!("--allow {name}"));
        assert_eq!(guest.ok(&format!("fetch {name}")), name);
        dev.operator.ok(&format!("evidence diff evidence --reference {name}"));
    }
    dev.operator.ok("reference revoke one");
    assert_eq!(guest.ok("fetch fleet"), "fleet");
}
