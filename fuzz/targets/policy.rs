//! What an administrator uploads: CoRIMs, reference files, Trustee's reference values, and Rego.

#![no_main]

use keyvouch_host::parse_toml;
use keyvouch_policy::{
    Policy, from_corim, reference,
    trustee::{Kind, expectations},
};
use keyvouch_protocol::{Timestamp, admin::Corim, json};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut corim = Corim::default();
    corim.file = bytes.into();
    (corim.entry, corim.product, corim.any_machine) = (Some(1), Some("Milan".into()), true);
    let _ = from_corim(&corim, Timestamp(1_750_000_000));
    let _ = json::decode(bytes).and_then(reference::validate);
    let _ = json::decode(bytes).and_then(|values| expectations(&values));

    let Ok(text) = str::from_utf8(bytes) else { return };
    let _ = parse_toml(text).and_then(reference::validate);
    if text.contains("package") {
        let _ = (Policy::compile(text), Kind::Resource.compile(text));
    }
});
