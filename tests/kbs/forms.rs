//! Hardware Evidence in Trustee's JSON: captured, and from the simulators.

use std::fs;

use keyvouch_client::{Digest, Evidence, evidence_dir};
use keyvouch_evidence::{
    Verifier,
    sim::{Launch, nvidia, snp, tdx},
    trustee::Tee,
};
use keyvouch_protocol::{Clock, kbs::Attestation};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Kbs, administer, base64, refusal, sample};
use crate::support::{
    jose::TeeKey,
    json_vector,
    mock::{self, Response},
    process::Dev,
    vector,
};

const KEY: &str = "default/key/1";

/// `evidence` as a guest of Trustee sends it, with Trustee's name for its TEE.
fn form(evidence: &Evidence, azure_version: u8) -> (&'static str, Value) {
    let part = |name| evidence.part(name).unwrap();
    type Encoding = fn(&[u8]) -> Value;
    let pcrs = |each: Encoding| part("pcrs.bin").chunks(32).map(each).collect::<Vec<_>>();
    let as_hex: Encoding = |bytes| hex::encode(bytes).into();
    let as_list: Encoding = |bytes| bytes.into();
    let url_safe: Encoding = |bytes| base64(bytes).replace('+', "-").replace('/', "_").into();
    let (bytes, binary) = if azure_version == 0 { (as_list, as_list) } else { (url_safe, as_hex) };
    let quote = || json!({ "signature": binary(part("quote.sig")), "message": binary(part("quote.msg")), "pcrs": pcrs(binary) });
    match (evidence.platform.as_str(), azure_version) {
        ("snp", _) => {
            let kinds = [("VCEK", "vcek.der"), ("VLEK", "vlek.der"), ("ASK", "chain.pem")];
            let chain = kinds
                .iter()
                .filter_map(|(kind, file)| Some(json!({ "cert_type": kind, "data": evidence.part(file)? })));
            (
                "snp",
                json!({ "attestation_report": parsed(part("report.bin")), "cert_chain": chain.collect::<Vec<_>>() }),
            )
        }
        ("tdx", _) => (
            "tdx",
            json!({ "quote": base64(part("quote.bin")), "cc_eventlog": evidence.part("ccel.bin").map(base64) }),
        ),
        ("azure-snp", 0) => {
            let vcek = format!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                base64(part("vcek.der"))
            );
            ("az-snp-vtpm", json!({ "quote": quote(), "report": part("hcl-report.bin"), "vcek": vcek }))
        }
        ("azure-snp", _) => (
            "az-snp-vtpm",
            json!({ "version": 1, "tpm_quote": quote(), "hcl_report": bytes(part("hcl-report.bin")), "vcek": bytes(part("vcek.der")) }),
        ),
        ("azure-tdx", _) => (
            "az-tdx-vtpm",
            json!({ "tpm_quote": quote(), "hcl_report": bytes(part("hcl-report.bin")), "td_quote": bytes(part("td-quote.bin")) }),
        ),
        ("tpm", _) => {
            let quote = json!({ "signature": base64(part("quote.sig")), "message": base64(part("quote.msg")), "pcrs": pcrs(as_hex) });
            ("tpm", json!({ "ak_public": base64(part("ak.der")), "tpm_quote": quote }))
        }
        _ => {
            let gpu = json!({ "arch": "HOPPER", "evidence": binary(part("report.bin")), "certificate": base64(part("chain.pem")) });
            ("nvidia", json!({ "device_evidence_list": [gpu] }))
        }
    }
}

/// An SNP report, parsed as the guest's library does.
fn parsed(report: &[u8]) -> Value {
    let bytes = |at: usize, len: usize| &report[at..at + len];
    let number = |at, len| bytes(at, len).iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
    let since = |version, at, len| (report[0] >= version).then(|| number(at, len));
    let tcb = |at: usize| match (report[0x188], bytes(at, 8)) {
        (0x1A, tcb) => {
            json!({ "fmc": tcb[0], "bootloader": tcb[1], "tee": tcb[2], "snp": tcb[3], "microcode": tcb[7] })
        }
        (_, tcb) => {
            json!({ "fmc": null, "bootloader": tcb[0], "tee": tcb[1], "snp": tcb[6], "microcode": tcb[7] })
        }
    };
    let firmware =
        |at: usize| json!({ "build": report[at], "minor": report[at + 1], "major": report[at + 2] });
    json!({
        "version": number(0, 4), "guest_svn": number(4, 4), "policy": number(8, 8),
        "family_id": bytes(0x10, 16), "image_id": bytes(0x20, 16), "vmpl": number(0x30, 4), "sig_algo": number(0x34, 4),
        "current_tcb": tcb(0x38), "plat_info": number(0x40, 8), "key_info": number(0x48, 4),
        "report_data": bytes(0x50, 64), "measurement": bytes(0x90, 48), "host_data": bytes(0xC0, 32),
        "id_key_digest": bytes(0xE0, 48), "author_key_digest": bytes(0x110, 48),
        "report_id": bytes(0x140, 32), "report_id_ma": bytes(0x160, 32), "reported_tcb": tcb(0x180),
        "cpuid_fam_id": since(3, 0x188, 1), "cpuid_mod_id": since(3, 0x189, 1), "cpuid_step": since(3, 0x18A, 1),
        "chip_id": bytes(0x1A0, 64), "committed_tcb": tcb(0x1E0), "current": firmware(0x1E8), "committed": firmware(0x1EC),
        "launch_tcb": tcb(0x1F0), "launch_mit_vector": since(5, 0x1F8, 8), "current_mit_vector": since(5, 0x200, 8),
        "signature": { "r": bytes(0x2A0, 72), "s": bytes(0x2E8, 72) },
    })
}

fn padded(digest: &[u8]) -> [u8; 64] {
    [digest, &[0; 16]].concat().try_into().unwrap()
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn each_capture_gives_the_same_verdict_in_trustees_form() {
    let (mut verifier, mut accepted) = (Verifier::default(), 0);
    verifier.trust_sample();
    let platforms = ["snp", "tdx", "azure-snp", "azure-tdx", "tpm", "nvidia"];
    for dir in platforms.iter().flat_map(|name| fs::read_dir(vector(&format!("hardware/{name}"))).unwrap()) {
        let dir = dir.unwrap().path();
        let about: Value = serde_json::from_slice(&fs::read(dir.join("case.json")).unwrap()).unwrap();
        let (native, at) =
            (evidence_dir::load(&dir).unwrap(), about["verify_at"].as_str().unwrap().parse().unwrap());
        for version in [0, 1] {
            let (tee, primary, devices) = match form(&native, version) {
                ("nvidia", _) if version == 0 => continue,
                ("nvidia", gpus) => ("sample", sample(&[]), json!({ "nvidia": gpus }).to_string()),
                (tee, primary) => (tee, primary, String::new()),
            };
            let attestation: Attestation = serde_json::from_value(json!({
                "runtime-data": { "nonce": "", "tee-pubkey": TeeKey::generate().jwk() },
                "tee-evidence": { "primary_evidence": primary, "additional_evidence": devices },
            }))
            .unwrap();
            // No guest of Trustee sends collateral, and a reference pins its TPM's key.
            let (tee, mut held) = (Tee::named(tee).unwrap(), native.parts.clone());
            held.retain(|name, _| ["collateral.json", "ak.der"].contains(&&**name));
            let evidence = tee.evidence(&attestation).unwrap();
            match (verifier.verify(&evidence, &held, at), verifier.verify(&native, &held, at)) {
                (Ok(adapted), Ok(direct)) => {
                    let compared = adapted.devices().first().unwrap_or(&adapted);
                    // Trustee's form has no place for the certificate of a TPM's key.
                    let [mut ours, mut theirs] =
                        [compared, &direct].map(|claims| claims.facts().measurements.clone());
                    assert_eq!(ours.remove("ak_anchor").is_some(), theirs.remove("ak_anchor").is_some());
                    assert_eq!(ours, theirs, "{dir:?}");
                    assert_eq!(
                        tee.bound(&adapted, &evidence, &attestation).unwrap_err().code.as_str(),
                        "BINDING_INVALID"
                    );
                    accepted += 1;
                }
                (adapted, direct) => {
                    assert_eq!(adapted.unwrap_err().code, direct.unwrap_err().code, "{dir:?}")
                }
            }
        }
    }
    assert_eq!(accepted, 34);
}

#[tokio::test]
#[ignore = "needs KEYVOUCH_VECTORS"]
async fn a_captured_report_is_authentic_and_made_for_another_session() {
    let dev = Dev::start();
    let kbs = Kbs::auth(&dev.serving.url, "snp").await;
    let (_, report) = form(&evidence_dir::load(&vector("hardware/snp/turin-v5-vcek")).unwrap(), 1);
    assert_eq!(refusal(kbs.attest(&kbs.attestation("", |_| report)).await), "BINDING_INVALID");
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn captured_handshakes_give_the_claims_that_trustee_gave() {
    let mut verifier = Verifier::default();
    verifier.trust_sample();
    for name in ["p256", "p521", "rsa", "device-initdata"] {
        let exchange = &json_vector(&format!("kbs-wire/rcar-{name}.json"))["exchanges"][2];
        let attestation: Attestation = serde_json::from_value(exchange["request"]["body"].clone()).unwrap();
        attestation.runtime_data.tee_pubkey.recipient().unwrap();
        let tee = Tee::named("sample").unwrap();
        let evidence = tee.evidence(&attestation).unwrap();
        let claims = verifier.verify(&evidence, &Default::default(), Default::default()).unwrap();
        let token =
            keyvouch_protocol::jws::Jws::parse(exchange["response"]["body"]["token"].as_str().unwrap())
                .unwrap();
        let theirs: Value = serde_json::from_slice(token.unverified_payload()).unwrap();
        let theirs = theirs["submods"]
            .as_object()
            .unwrap()
            .values()
            .map(|submod| submod["ear.veraison.annotated-evidence"].clone());
        assert_eq!(
            tee.bound(&claims, &evidence, &attestation).unwrap(),
            theirs.collect::<Vec<_>>(),
            "{name}"
        );
    }
}

#[tokio::test]
async fn an_snp_guest_with_a_gpu_is_approved_from_its_denial_and_its_init_data_is_checked() {
    let dev = Dev::start();
    let load = |file| dev.operator.read(&format!("data/sim/{file}"));
    let cpu = snp::Simulator::load(&load(snp::FILE)).unwrap();
    let gpu = nvidia::Simulator::load(&load(nvidia::FILE)).unwrap().gpu("firmware");
    let init_data = "algorithm = \"sha256\"\n[data]\nrole = \"web\"\n";
    let attest = async |sent: &str, debug| {
        let kbs = Kbs::auth(&dev.serving.url, "snp").await;
        let launch = Launch {
            image: "pod".into(),
            debug,
            host_data: Digest::of(init_data.as_bytes()).0.into(),
            ..Launch::default()
        };
        let devices =
            json!({ "nvidia": form(&gpu.attest(&Digest(kbs.digest(None)[..32].try_into().unwrap())), 1).1 });
        let mut attestation =
            kbs.attestation(&devices.to_string(), |digest| form(&cpu.attest(&launch, &padded(digest)), 1).1);
        attestation["init-data"] = json!({ "format": "toml", "body": sent });
        (kbs.attest(&attestation).await, kbs)
    };
    assert_eq!(refusal(attest(&init_data.replace("web", "db"), false).await.0), "INIT_DATA_MISMATCH");

    dev.secret(KEY, "--allow * --accept kbs");
    let (_, kbs) = attest(init_data, false).await;
    let id = kbs.get(KEY).await.1["id"].as_str().unwrap().to_owned();
    assert_eq!(
        dev.operator.json(&format!("reference add pod --from-denial {id}"))["expects"]["gpus"]["count"],
        1
    );
    let rules = r#"package policy
        seen := input.submods.cpu0["ear.veraison.annotated-evidence"]
        allow if { seen.snp.reported_tcb_snp == 24; seen.snp.policy_debug_allowed == false; input.submods.gpu0["ear.status"] == "affirming" }"#;
    administer(
        &dev,
        dev.operator.get("TOKEN"),
        Method::POST,
        "resource-policy",
        json!({ "policy": base64(rules) }),
    )
    .await;
    assert_eq!(kbs.fetch(KEY).await, KEY);
    assert_eq!(attest(init_data, true).await.1.denial(&dev, KEY).await, "DEBUG_ENABLED");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tdx_guest_is_rated_by_collateral_from_a_pccs_and_approved_by_trustees_values() {
    let vendor = std::sync::Arc::new(std::sync::OnceLock::<tdx::Simulator>::new());
    let (shared, now) = (vendor.clone(), keyvouch_host::SystemClock.now());
    let pccs = mock::serve(move |request| {
        let answer =
            shared.get().and_then(|vendor| vendor.answer(&request.target, (now.minus(60), now.plus(86_400))));
        std::future::ready(answer.map_or(Response::new(404, ""), |found| Response {
            status: 200,
            headers: found.headers.into_iter().collect(),
            body: found.body,
        }))
    });
    let dev = Dev::start_with(&format!("--intel-pcs-url {pccs}"));
    let cpu = vendor.get_or_init(|| {
        tdx::Simulator::load(&dev.operator.read(&format!("data/sim/{}", tdx::FILE))).unwrap()
    });
    let attest = async |updates_behind| loop {
        let (kbs, launch) =
            (Kbs::auth(&dev.serving.url, "tdx").await, Launch { updates_behind, ..Launch::default() });
        let (status, reply) =
            kbs.attest(&kbs.attestation("", |digest| form(&cpu.attest(&launch, &padded(digest)), 1).1)).await;
        if status != 503 || now.plus(60) < keyvouch_host::SystemClock.now() {
            assert_eq!(status, 200, "{reply}");
            break (kbs, reply["token"].as_str().unwrap().to_owned());
        }
    };
    let (kbs, token) = attest(0).await;
    let claims: Value =
        serde_json::from_slice(keyvouch_protocol::jws::Jws::parse(&token).unwrap().unverified_payload())
            .unwrap();
    let seen = &claims["submods"]["cpu0"]["ear.veraison.annotated-evidence"]["tdx"];
    assert_eq!(
        (&seen["quote"]["header"]["tee_type"], &seen["tcb_status"]),
        (&json!("81000000"), &json!("UpToDate"))
    );
    assert_eq!(seen["td_attributes"]["septve_disable"], true);

    dev.secret(KEY, "--allow * --accept kbs");
    for name in ["mr_td", "xfam", "rtmr_1", "rtmr_2"] {
        let payload = base64(json!({ name: [seen["quote"]["body"][name]] }).to_string());
        administer(
            &dev,
            dev.operator.get("TOKEN"),
            Method::POST,
            "reference-value",
            json!({ "type": "sample", "payload": payload }),
        )
        .await;
    }
    assert_eq!(kbs.fetch(KEY).await, KEY);

    let (unpatched, _) = attest(1).await;
    for (until, status) in [(now.minus(1), 401), (now.plus(86_400), 200)] {
        dev.operator.ok(&format!("key update {KEY} --accept tcb:OutOfDate@{until}"));
        assert_eq!(unpatched.get(KEY).await.0, status);
    }
}
