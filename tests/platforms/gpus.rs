//! GPUs beside a CPU: simulated ones, and a stand-in for NVIDIA's library.

use std::{fs, process::Command};

use keyvouch_client::{
    Code, Digest, Evidence, Timestamp,
    attester::{Attester, Simulated, Simulation},
};
use keyvouch_evidence::{Endorsements, Verifier, sim};

use super::refusal;
use crate::support::process::Dev;

#[test]
fn gpus_are_collected_and_verified_with_their_cpu() {
    let dev = Dev::start();
    let (operator, guest) = (&dev.operator, dev.guest("good").with("SIM_GPU_FIRMWARE", "a,b"));
    guest.ok("evidence collect --out all --sim-gpus 3");
    let devices = operator.json("evidence verify all")["devices"].clone();
    assert_eq!([&devices[2]["platform"], &devices[2]["driver_version"]], ["nvidia", "580.95.05"]);
    assert!(
        devices[0]["firmware"] == devices[2]["firmware"] && devices[0]["firmware"] != devices[1]["firmware"]
    );
    assert_eq!(operator.json("evidence verify all/device-1"), devices[1]);

    operator.write("all/device-1/chain.pem", operator.read("all/device-0/chain.pem"));
    assert_eq!(refusal(operator, "all"), "REPORT_SIGNATURE");
    operator.write("all/device-1/report.bin", operator.read("all/device-0/report.bin"));
    assert_eq!(refusal(operator, "all"), "EVIDENCE_MALFORMED");
    guest.ok("evidence collect --out all --sim-gpus 1");
    assert_eq!(operator.json("evidence verify all")["devices"].as_array().unwrap().len(), 1);
}

#[test]
fn every_device_has_to_be_one_and_answer_the_nonce() {
    let dir = tempfile::tempdir().unwrap();
    sim::generate()
        .iter()
        .for_each(|(name, content)| fs::write(dir.path().join(name), content.expose()).unwrap());
    let (mut verifier, mut simulation) = (Verifier::default(), Simulation::new(dir.path(), "image"));
    verifier.trust_simulator(&fs::read(dir.path().join(sim::ROOTS)).unwrap()).unwrap();
    simulation.gpus = vec!["firmware".into(); 2];
    let (attester, fresh, stale) = (Simulated::tdx(simulation).unwrap(), Digest([1; 32]), Digest([2; 32]));
    let cpu = attester.attest(&fresh).unwrap();
    let verify = |devices: &[&Evidence]| {
        let mut evidence = cpu.clone();
        evidence.devices = devices.iter().copied().cloned().collect();
        verifier.verify(&evidence, &Endorsements::new(), Timestamp(1_800_000_000))
    };
    let (now, before) = (attester.attest_devices(&fresh).unwrap(), attester.attest_devices(&stale).unwrap());
    let claims = verify(&[&now[0], &now[1]]).unwrap();
    assert!(claims.devices_bind(&fresh) && claims.facts().devices.len() == 2);
    assert!(!verify(&[&now[0], &before[1]]).unwrap().devices_bind(&fresh));
    assert_eq!(verify(&[&now[0], &before[0]]).unwrap_err().code, Code::EvidenceMalformed);
    assert_eq!(verify(&[&cpu]).unwrap_err().code, Code::EvidenceUnsupported);
}

#[test]
fn the_library_is_loaded_at_run_time() {
    let dev = Dev::start();
    let (operator, guest) = (&dev.operator, dev.guest("good"));
    let build = |name: &str, defines: &[&str]| {
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/platforms/nvml.c"), "-o"]);
        assert!(cc.arg(operator.path(name)).args(defines).status().unwrap().success());
        format!("evidence collect --out real --nvml ./{name}")
    };
    guest.ok("evidence collect --out simulated --sim-gpus 2");
    guest.ok(&build("on.so", &["-DCONFIDENTIAL=1", "-DDEVELOPER_TOOLS=0"]));
    assert_eq!(
        operator.json("evidence verify real")["devices"],
        operator.json("evidence verify simulated")["devices"]
    );
    assert_eq!(
        hex::encode(operator.read("nonce.bin")),
        operator.json("evidence verify real")["report_data"].as_str().unwrap()[..64]
    );

    guest.fails(&build("off.so", &["-DCONFIDENTIAL=0", "-DDEVELOPER_TOOLS=0"]), 2, "BAD_INPUT");
    guest.fails(&build("tools.so", &["-DCONFIDENTIAL=1", "-DDEVELOPER_TOOLS=1"]), 1, "DEBUG_ENABLED");
    guest.fails("evidence collect --out real --nvml ./absent.so", 2, "BAD_INPUT");
}
