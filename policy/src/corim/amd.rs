//! AMD's SEV-SNP profile, with the measurement keys that Veraison's tools write.

use std::collections::BTreeMap;

use keyvouch_evidence::snp;
use keyvouch_protocol::{Result, admin::Corim, cbor::Value, ensure, reference::Expectation};

use super::{Map, invalid, number, tagged};

pub(super) const PROFILE: &str = "tag:amd.com,2024:snp-corim-profile";
/// 1.3.6.1.4.1.3704.3, which 1 follows for a VCEK and 2 for a VLEK.
const CLASSES: &[u8] = b"\x2b\x06\x01\x04\x01\x9c\x78\x03";
const SHA384: u64 = 7;

const GUEST_SVN: u64 = 1;
const MEASUREMENT: u64 = 641;
const REPORTED_TCB: u64 = 647;
const CPU_FAMILY: u64 = 648;
const CPU_MODEL: u64 = 649;
/// Raw values that are big-endian numbers, and those that are byte strings.
const NUMBERS: &[(u64, &str)] = &[(2, "policy"), (5, "vmpl"), (7, "platform_info")];
const STRINGS: &[(u64, &str)] = &[
    (3, "family_id"),
    (4, "image_id"),
    (642, "host_data"),
    (643, "id_key_digest"),
    (644, "author_key_digest"),
];
/// Values of the one machine and boot that the CoRIM was made on.
const OF_ONE_MACHINE: &[(u64, &str)] = &[
    (0, "report version"),
    (6, "current TCB"),
    (640, "report data"),
    (645, "report id"),
    (646, "migration agent's report id"),
    (650, "CPU stepping"),
    (3328, "chip id"),
    (3329, "committed TCB"),
    (3330, "current firmware"),
    (3936, "committed firmware"),
    (3968, "launch TCB"),
];

pub(super) fn expectation(triple: &Value, roots: &[Value], source: &Corim) -> Result<Expectation> {
    let Some([environment, Value::Array(measurements)]) = triple.as_array().map(Vec::as_slice) else {
        return Err(invalid("a reference triple is not an environment and its measurements"));
    };
    let environment = Map::of("an environment", environment)?.only(&[0, 1])?;
    let mut values = by_key(measurements)?;
    let mut expects = Expectation::new(snp::PLATFORM.name);
    let mut pin = |name: &str, value: String| expects.measurements.insert(name.into(), value);

    pin("signing_key", signing_key(environment)?.into());
    pin(
        "measurement",
        digest(values.remove(&MEASUREMENT).ok_or_else(|| invalid("there is no launch digest (mkey 641)"))?)?,
    );
    // The tools leave HOST_DATA out when it is zero, so its absence must not mean any.
    pin("host_data", hex::encode([0; 32]));
    for (key, name) in NUMBERS.iter().chain(STRINGS) {
        let Some(bytes) = values.remove(key).map(raw).transpose()? else { continue };
        pin(name, format!("0x{}", hex::encode(bytes)));
    }
    let product = product([CPU_FAMILY, CPU_MODEL].map(|key| values.remove(&key)), roots, source)?;
    pin("product", product.into());

    // A version that the profile calls exact becomes a floor too, as it does from Evidence.
    let reported =
        svn(values.remove(&REPORTED_TCB).ok_or_else(|| invalid("there is no reported TCB (mkey 647)"))?)?;
    expects.tcb = snp::unpack_tcb(product, reported)
        .ok_or_else(|| invalid(format!("the product {product:.40?} is unknown")))?;
    expects
        .tcb
        .extend(values.remove(&GUEST_SVN).map(svn).transpose()?.map(|floor| ("guest_svn".into(), floor)));

    let mut unpinned: Vec<_> = OF_ONE_MACHINE
        .iter()
        .filter(|(key, _)| values.remove(key).is_some())
        .map(|(_, name)| *name)
        .collect();
    unpinned.extend(environment.get(1).map(|_| "instance"));
    if let Some(key) = values.keys().next() {
        return Err(invalid(format!("the measurement key {key} is unknown")));
    }
    ensure!(
        unpinned.is_empty() || source.any_machine,
        ReferenceInvalid,
        "the CoRIM also describes one machine ({}), which a reference cannot pin; --any-machine approves the build without that",
        unpinned.join(", ")
    );
    Ok(expects)
}

fn by_key(measurements: &[Value]) -> Result<BTreeMap<u64, Map<'_>>> {
    let mut values = BTreeMap::new();
    for measurement in measurements {
        let measurement = Map::of("a measurement", measurement)?.only(&[0, 1])?;
        let key = measurement
            .get(0)
            .and_then(number)
            .ok_or_else(|| invalid("a measurement has no numeric mkey"))?;
        let repeated = values.insert(key, Map::of("a measurement's value", measurement.need(1)?)?).is_some();
        ensure!(!repeated, ReferenceInvalid, "the measurement key {key} appears twice");
    }
    Ok(values)
}

fn signing_key(environment: Map<'_>) -> Result<&'static str> {
    let class = Map::of("a class", environment.need(0)?)?.only(&[0, 1, 2])?;
    match tagged(111, class.need(0)?).and_then(Value::as_bytes).and_then(|oid| oid.strip_prefix(CLASSES)) {
        Some([1]) => Ok("vcek"),
        Some([2]) => Ok("vlek"),
        _ => Err(invalid("the environment's class is not SEV-SNP's")),
    }
}

/// TCB numbers mean nothing without it. A root in the CoRIM is read for its name, and never trusted.
fn product<'a>(cpu: [Option<Map<'_>>; 2], roots: &'a [Value], source: &'a Corim) -> Result<&'a str> {
    if let [Some(family), Some(model)] = cpu {
        let known = raw(family)?
            .last()
            .zip(raw(model)?.last())
            .and_then(|(family, model)| snp::product_of(*family, *model));
        return known.ok_or_else(|| invalid("the CPU family and model are unknown"));
    }
    let named = |root: &'a Value| {
        let class = Map::of("an environment", root.as_array()?.first()?).ok()?.get(0)?;
        Map::of("a class", class).ok()?.get(2)?.as_text()?.strip_prefix("ARK-")
    };
    let of_root = if let [root] = roots { named(root) } else { None };
    source
        .product
        .as_deref()
        .or(of_root)
        .ok_or_else(|| invalid("the CoRIM does not name its processor; give it with --product"))
}

fn raw(value: Map<'_>) -> Result<&[u8]> {
    let bytes = tagged(560, value.only(&[4])?.need(4)?).and_then(Value::as_bytes);
    bytes.map(Vec::as_slice).ok_or_else(|| invalid("a raw value is masked, or is not bytes"))
}

fn svn(value: Map<'_>) -> Result<u64> {
    let svn = value.only(&[1])?.need(1)?;
    number(tagged(552, svn).or(tagged(553, svn)).unwrap_or(svn))
        .ok_or_else(|| invalid("a security version is not a number"))
}

fn digest(value: Map<'_>) -> Result<String> {
    let is_sha384 =
        |algorithm: &Value| number(algorithm) == Some(SHA384) || algorithm.as_text() == Some("sha-384");
    let digests =
        value.only(&[2])?.list(2)?.iter().filter_map(|digest| match digest.as_array()?.as_slice() {
            [algorithm, Value::Bytes(bytes)] if is_sha384(algorithm) => Some(hex::encode(bytes)),
            _ => None,
        });
    let [digest] = digests
        .collect::<Vec<_>>()
        .try_into()
        .map_err(|_| invalid("the launch digest needs one SHA-384 value"))?;
    Ok(digest)
}
