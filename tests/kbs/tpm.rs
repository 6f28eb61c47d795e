//! A TPM's attestation key, which nothing but a reference vouches for.

use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair},
};
use keyvouch_client::Digest;
use serde_json::json;

use super::{Kbs, base64, refusal};
use crate::support::process::Dev;

#[tokio::test]
async fn a_key_counts_only_in_the_namespace_that_pinned_it() {
    let (dev, key) = (Dev::start(), EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap());
    let public = key.public_key().as_der().unwrap();
    let attest = async || {
        let kbs = Kbs::auth(&dev.serving.url, "tpm").await;
        let quote = |digest: &[u8]| {
            let all_pcrs = [0, 0, 0, 1, 0, 0x0B, 3, 0xFF, 0xFF, 0xFF, 0, 32];
            let message = [
                &b"\xFFTCG\x80\x18\0\0\0\x20"[..],
                &digest[..32],
                &[0; 25],
                &all_pcrs,
                &Digest::of(&[0; 24 * 32]).0,
            ]
            .concat();
            let signature = key.sign(&SystemRandom::new(), &message).unwrap();
            json!({ "ak_public": base64(public.as_ref()), "tpm_quote": {
                "message": base64(message), "signature": base64(signature), "pcrs": vec!["00".repeat(32); 24],
            } })
        };
        (kbs.attest(&kbs.attestation("", quote)).await, kbs)
    };
    let approve = |namespace: &str, anchor: String| {
        let pcrs: String = (0..16).map(|index| format!("pcr{index} = '{}'\n", "00".repeat(32))).collect();
        let reference =
            format!("platform = 'tpm'\n[measurements]\nak_anchor = '{anchor}'\npcr_bank = 'sha256'\n{pcrs}");
        dev.operator.write("reference", reference);
        dev.operator.ok(&format!("reference add {namespace}/tpm --file reference"));
        dev.secret(&format!("{namespace}/key/1"), "--allow tpm --accept kbs");
    };

    approve("open", "any".into());
    assert_eq!(refusal(attest().await.0), "AK_UNTRUSTED");
    approve("pinning", Digest::of(public.as_ref()).to_string());
    let (_, kbs) = attest().await;
    assert_eq!(kbs.fetch("pinning/key/1").await, "pinning/key/1");
    assert_eq!(kbs.denial(&dev, "open/key/1").await, "MEASUREMENT_REJECTED");
}
