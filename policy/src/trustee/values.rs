//! Trustee's reference values, as references.
//!
//! Trustee keeps a list under each name, and its stock policy takes any combination. So each
//! combination becomes one reference, once a platform has all the names that the stock policy needs.

use std::collections::BTreeMap;

use keyvouch_evidence::platform;
use keyvouch_protocol::{
    Code, Digest, Result, crypto::from_any_base64, ensure, limits, reference::Expectation,
};
use serde_json::Value;

use crate::reference::validate;

/// By name: a value, or a list of values.
pub type Values = BTreeMap<String, Value>;

/// What the values under one name do to a reference.
#[derive(Clone, Copy)]
enum Effect {
    /// Each pins this measurement.
    Pins(&'static str),
    /// The same, written in base64.
    PinsBase64(&'static str),
    /// Each is a TPM's key.
    PinsKey,
    /// The lowest is this component's floor.
    Floor(&'static str),
    /// Each pins this many bits of a measurement, from this one up.
    Bits(&'static str, u32, u32),
}
use Effect::{Bits, Floor, Pins, PinsBase64, PinsKey};

const STOCK: &[(&str, &[(&str, Effect)])] = &[
    (
        "sample",
        &[
            ("launch_digest", Pins("launch_digest")),
            ("svn", Floor("svn")),
            ("major_version", Floor("major_version")),
            ("minimum_minor_version", Floor("minor_version")),
        ],
    ),
    (
        "snp",
        &[
            ("snp_launch_measurement", Pins("measurement")),
            ("snp_bootloader", Floor("bootloader")),
            ("snp_tee_svn", Floor("tee")),
            ("snp_snp_svn", Floor("snp")),
            ("snp_microcode", Floor("microcode")),
            ("snp_guest_abi_minor", Bits("policy", 8, 0)),
            ("snp_guest_abi_major", Bits("policy", 8, 8)),
            ("snp_smt_allowed", Bits("policy", 1, 16)),
            ("snp_single_socket", Bits("policy", 1, 20)),
            ("snp_smt_enabled", Bits("platform_info", 1, 0)),
            ("snp_tsme_enabled", Bits("platform_info", 1, 1)),
        ],
    ),
    (
        "tdx",
        &[
            ("mr_td", Pins("mrtd")),
            ("xfam", Pins("xfam")),
            ("rtmr_1", Pins("rtmr1")),
            ("rtmr_2", Pins("rtmr2")),
        ],
    ),
    (
        "azure-snp",
        &[
            ("measurement", PinsBase64("measurement")),
            ("snp_pcr11", Pins("pcr11")),
            ("tcb_bootloader", Floor("bootloader")),
            ("tcb_tee", Floor("tee")),
            ("tcb_snp", Floor("snp")),
            ("tcb_microcode", Floor("microcode")),
            ("abi_minor", Bits("policy", 8, 0)),
            ("abi_major", Bits("policy", 8, 8)),
            ("smt_allowed", Bits("policy", 1, 16)),
            ("single_socket", Bits("policy", 1, 20)),
            ("smt_enabled", Bits("platform_info", 1, 0)),
            ("tsme_enabled", Bits("platform_info", 1, 1)),
        ],
    ),
    ("azure-tdx", &[("mr_td", Pins("mrtd")), ("xfam", Pins("xfam")), ("tdx_pcr11", Pins("pcr11"))]),
    ("tpm", &[("trusted_aks", PinsKey), ("tpm_pcr11", Pins("pcr11"))]),
];

/// The references that `values` add up to. A value that cannot be read is an error, even before it counts.
pub fn expectations(values: &Values) -> Result<Vec<Expectation>> {
    let mut all = Vec::new();
    for (platform, names) in STOCK {
        let mut combinations = vec![open(platform)?];
        for (name, effect) in *names {
            let Some(value) = values.get(*name) else { continue };
            let mut choices: Vec<_> = value.as_array().map_or(vec![value], |list| list.iter().collect());
            if let Floor(_) = effect {
                choices.sort_by_key(|choice| number(choice));
                choices.truncate(1);
            }
            let most = limits::ALLOWED_REFERENCES;
            ensure!(
                combinations.len() * choices.len() <= most,
                LimitExceeded,
                "the values for {platform} make over {most} combinations"
            );
            let each = combinations
                .iter()
                .flat_map(|expects| choices.iter().map(|choice| effect.apply(expects.clone(), choice)));
            combinations = each.collect::<Result<_>>().map_err(|error| error.about(name))?;
        }
        // On plain SEV-SNP, the stock policy affirms a guest's configuration without these.
        let is_optional = |effect: &Effect| *platform == "snp" && matches!(effect, Bits(..));
        if names.iter().all(|(name, effect)| values.contains_key(*name) || is_optional(effect)) {
            all.extend(combinations);
        }
    }
    Ok(all)
}

/// What the stock policy asks before any value is set.
fn open(name: &str) -> Result<Expectation> {
    let (platform, mut expects) = (platform::named(name)?, Expectation::new(name));
    let identifying = platform.measurements.iter().filter(|field| field.identifies);
    expects.measurements = identifying.map(|field| (field.name.into(), Expectation::ANY.into())).collect();
    expects.tcb =
        platform.tcb.iter().filter(|(_, required)| *required).map(|(name, _)| ((*name).into(), 0)).collect();
    if name.ends_with("snp") {
        // No migration agent, and the guest's most privileged level.
        expects.measurements.extend([("policy".into(), "0x0/0x40000".into()), ("vmpl".into(), "0".into())]);
    }
    Ok(expects)
}

impl Effect {
    fn apply(self, mut expects: Expectation, value: &Value) -> Result<Expectation> {
        let unreadable = || {
            Code::ReferenceInvalid
                .because(format!("{:.80} is not a value that it can have", value.to_string()))
        };
        let text = value.as_str().filter(|text| !text.trim().eq_ignore_ascii_case(Expectation::ANY));
        let decoded = || text.and_then(from_any_base64).ok_or_else(unreadable);
        let (name, pinned) = match self {
            Pins(name) => (name, text.ok_or_else(unreadable)?.into()),
            PinsBase64(name) => (name, hex::encode(decoded()?)),
            PinsKey => ("ak_anchor", Digest::of(&decoded()?).to_string()),
            Bits(name, width, lowest) => {
                let bits = number(value).filter(|bits| bits >> width == 0).ok_or_else(unreadable)?;
                let mut earlier = expects.measurements.get(name).into_iter().flat_map(|text| text.split('/'));
                let mut next =
                    || earlier.next().and_then(|text| u64::from_str_radix(&text[2..], 16).ok()).unwrap_or(0);
                (name, format!("{:#x}/{:#x}", next() | bits << lowest, next() | ((1 << width) - 1) << lowest))
            }
            Floor(name) => {
                expects.tcb.insert(name.into(), number(value).ok_or_else(unreadable)?);
                return Ok(expects);
            }
        };
        expects.measurements.insert(name.into(), pinned);
        validate(expects)
    }
}

/// A number or a flag, either of which Trustee may have as text.
fn number(value: &Value) -> Option<u64> {
    let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
    text.parse().ok().or_else(|| text.parse::<bool>().ok().map(u64::from))
}
