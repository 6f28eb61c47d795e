//! The floor under a native release: its public-key operations alone, on short messages.

use std::time::Instant;

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{
        ECDSA_P384_SHA384_FIXED, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
        ParsedPublicKey,
    },
};
use keyvouch_client::{Code, Result, Secret, Suite};
use keyvouch_protocol::{crypto::SigningKey, ensure, hpke::PrivateKey};
use serde_json::json;

use crate::output::{Output, fields};

const ROUNDS: u32 = 2000;
const MESSAGE: [u8; 672] = [7; 672];

pub(super) fn run(output: Output) -> Result<()> {
    let prepare = || {
        let chip = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).ok()?;
        let report = chip.sign(&SystemRandom::new(), &MESSAGE).ok()?;
        Some((
            ParsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, chip.public_key()).ok()?,
            report,
            Ed25519KeyPair::generate().ok()?,
        ))
    };
    let (chip, report, signer) = prepare().ok_or_else(|| Code::Unavailable.because("cannot make a key"))?;
    let (guest, recipient, secret) =
        (SigningKey::generate(), PrivateKey::generate(Suite::Hybrid), Secret::random(32));
    let signature = guest.sign(&MESSAGE);

    // The report; the Renewal Factor, the renewal and the request; the result and the reply; the key.
    let parts = [
        ("p384_verify", 1, time(|| chip.verify_sig(&MESSAGE, report.as_ref()).is_ok())?),
        ("ed25519_verify", 3, time(|| guest.public().signed(&MESSAGE, &signature))?),
        ("ed25519_sign", 2, time(|| signer.try_sign(&MESSAGE).is_ok())?),
        ("hybrid_seal", 1, time(|| recipient.public().seal(b"", [(&secret, &b""[..])]).is_ok())?),
    ];
    let sum: f64 = parts.iter().map(|(_, count, each)| f64::from(*count) * each).sum();
    let mut report = json!({ "sum_us": sum.round() });
    parts.iter().for_each(|(name, _, each)| report[format!("{name}_us")] = each.round().into());
    output.result(&report, |_| {
        let lines = parts.map(|(name, count, each)| (name, format!("{count} × {each:.0} µs")));
        fields(lines.into_iter().chain([("sum", format!("{sum:.0} µs"))]))
    })
}

/// Microseconds for each call.
fn time(operation: impl Fn() -> bool) -> Result<f64> {
    let started = Instant::now();
    ensure!((0..ROUNDS).all(|_| operation()), Unavailable, "a primitive failed");
    Ok(started.elapsed().as_secs_f64() * 1e6 / f64::from(ROUNDS))
}
