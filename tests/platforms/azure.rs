//! Azure's attester, on stand-ins: swtpm for the vTPM, a simulator for the hardware, and a metadata service on loopback.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    thread,
};

use keyvouch_client::{Digest, Evidence};
use keyvouch_evidence::sim::{Launch, snp, tdx};
use keyvouch_protocol::crypto::{b64u, from_b64u};
use serde_json::{Value, json};

use super::swtpm::Swtpm;
use crate::support::process::{Dev, Shell};

/// Answers requests on loopback, given each one's first line and body, until the tests end.
fn metadata_service(answer: impl Fn(&str, &[u8]) -> Value + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let head: Vec<_> =
                stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            assert!(head.iter().any(|line| line == "metadata: true"));
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
            stream.read_exact(&mut body).unwrap();
            write!(
                stream.get_mut(),
                "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{}",
                answer(&head[0], &body)
            )
            .unwrap();
        }
    });
    url
}

/// A vTPM as a paravisor leaves it. `hardware` gives the report over the runtime data's digest.
fn provisioned(shell: &Shell, report_type: u32, hardware: impl FnOnce([u8; 64]) -> Vec<u8>) -> Swtpm {
    let tpm = Swtpm::start(shell, "vtpm");
    tpm.make_key("0x81000003", "rsa2048:rsassa-sha256");
    let modulus = &shell.read("ak.der")[33..][..256];
    let data =
        json!({ "keys": [{ "kid": "HCLAkPub", "kty": "RSA", "e": "AQAB", "n": b64u(modulus) }] }).to_string();
    let mut report = [
        &b"HCLA\x02"[..],
        &[0; 27],
        &hardware([Digest::of(data.as_bytes()).0, [0; 32]].concat().try_into().unwrap()),
    ]
    .concat();
    report.resize(1216, 0);
    report.extend([0, 1, report_type, 1, data.len() as u32].map(u32::to_le_bytes).concat());
    report.extend(data.bytes());
    shell.write("hcl", &report);
    tpm.run(&format!("nvdefine -C o -s {} -a ownerread|ownerwrite 0x01400001", report.len()));
    tpm.run("nvwrite -C o -i hcl 0x01400001");
    tpm
}

fn is_released_until_a_pcr_changes(dev: &Dev, tpm: &Swtpm, guest: &Shell, platform: &str) {
    dev.approve("vm", guest);
    assert_eq!(dev.operator.json("evidence verify evidence")["platform"], platform);
    dev.secret("s", "--allow vm");
    assert_eq!(guest.ok("fetch s"), "s");
    tpm.extend(4);
    guest.fails("fetch s", 1, "MEASUREMENT_REJECTED");
}

#[test]
#[ignore = "needs swtpm"]
fn a_key_is_released_to_a_vm_on_snp() {
    let dev = Dev::start();
    let simulator = snp::Simulator::load(&dev.operator.read("data/sim/snp.sim")).unwrap();
    let attest = |data| simulator.attest(&Launch::default(), &data);
    let tpm = provisioned(&dev.operator, 2, |data| attest(data).parts["report.bin"].to_vec());
    let Evidence { parts, .. } = attest([0; 64]);
    let url = metadata_service(move |request, _| {
        assert_eq!(request, "GET /metadata/THIM/amd/certification HTTP/1.1");
        let vcek = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, &parts["vcek.der"][..]);
        json!({
            "vcekCert": format!("-----BEGIN CERTIFICATE-----\n{vcek}\n-----END CERTIFICATE-----\n"),
            "certificateChain": str::from_utf8(&parts["chain.pem"]).unwrap(),
        })
    });
    let guest = tpm.guest(&dev.guest("vm"), "azure").with("AZURE_METADATA_URL", url);
    is_released_until_a_pcr_changes(&dev, &tpm, &guest, "azure-snp");
}

#[test]
#[ignore = "needs swtpm"]
fn a_key_is_released_to_a_vm_on_tdx() {
    let dev = Dev::start();
    let simulator = tdx::Simulator::load(&dev.operator.read("data/sim/tdx.sim")).unwrap();
    let attest = move |data: &[u8]| simulator.attest(&Launch::default(), data.try_into().unwrap()).parts;
    dev.operator.write("held/collateral.json", &attest(&[0; 64])["collateral.json"][..]);
    let tpm = provisioned(&dev.operator, 4, |data| [&[0; 128][..], &data].concat());
    let url = metadata_service(move |request, body| {
        let report =
            from_b64u(serde_json::from_slice::<Value>(body).unwrap()["report"].as_str().unwrap()).unwrap();
        assert_eq!((request, report.len()), ("POST /acc/tdquote HTTP/1.1", 1024));
        json!({ "quote": b64u(&attest(&report[128..192])["quote.bin"]) })
    });
    let guest =
        tpm.guest(&dev.guest("vm"), "azure").with("AZURE_METADATA_URL", url).with("CERTIFICATES", "held");
    is_released_until_a_pcr_changes(&dev, &tpm, &guest, "azure-tdx");
}
