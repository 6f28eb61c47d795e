//! AWS Nitro Enclaves: a COSE_Sign1 attestation document, under the Nitro root.

use std::collections::BTreeMap;

use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};
use coset::{Algorithm, AsCborValue, CoseSign1, iana};
use keyvouch_protocol::{
    Bytes, Code, Digest, Error, Result, Timestamp,
    appraisal::Facts,
    cbor::{self, Value},
    challenge::Evidence,
    ensure,
};
use serde::Deserialize;
use serde_json::json;

use crate::{
    Claims, part,
    platform::{Form, Platform},
    reader::{Reader, all_zero},
    tpm::{self, PCR_NAMES},
    x509::{Anchors, Certificate},
};

/// The attestation document.
pub const DOCUMENT: &str = "document.cbor";

/// The image, the kernel with its ramdisk, and the application.
const IMAGE_PCRS: [usize; 3] = [0, 1, 2];
const COSE_SIGN1_TAG: u8 = 0xD2;
const INDEFINITE_MAP: u8 = 0xBF;

/// The platform's description.
pub const PLATFORM: Platform = Platform {
    name: "nitro",
    marked_by: &[&[DOCUMENT]],
    files: &[DOCUMENT],
    measurements: &tpm::pcrs(0b111, Form::Hex(&[48])),
    tcb: &[],
    hides_memory: true,
    is_device: false,
};

#[derive(Deserialize)]
struct Document {
    module_id: String,
    digest: String,
    timestamp: u64,
    pcrs: BTreeMap<usize, Bytes>,
    certificate: Bytes,
    cabundle: Vec<Bytes>,
    public_key: Option<Bytes>,
    user_data: Option<Bytes>,
    nonce: Option<Bytes>,
}

pub(crate) fn anchors() -> Anchors {
    Anchors::built_in("AWS Nitro", &[include_bytes!("../roots/aws-nitro-root-g1.pem")])
}

pub(crate) fn verify(anchors: &Anchors, evidence: &Evidence, now: Timestamp) -> Result<Claims> {
    let bytes = part(evidence, DOCUMENT)?;
    let untagged = bytes.strip_prefix(&[COSE_SIGN1_TAG]);
    let envelope = envelope(untagged.unwrap_or(bytes))?;
    let payload = envelope.payload.as_deref().ok_or_else(|| malformed("it has no payload"))?;
    let document: Document = cbor::decode(payload).map_err(|error| malformed(error.detail))?;

    let leaf = Certificate::parse("the document's certificate", &document.certificate)?;
    let key = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, leaf.public_key());
    let signed = leaf.signs_data() && key.verify(&envelope.tbs_data(&[]), &envelope.signature).is_ok();
    ensure!(signed, ReportSignature, "the document is not signed by the key in its certificate");
    let chain: Vec<_> = [&document.certificate]
        .into_iter()
        .chain(document.cabundle.iter().rev())
        .map(|der| &der[..])
        .collect();
    let path = anchors.verify("the document's chain", &chain, now)?;

    ensure!(
        document.digest == "SHA384",
        EvidenceUnsupported,
        "Nitro digest {:.20?} is not SHA384",
        document.digest
    );
    let image = IMAGE_PCRS
        .iter()
        .map(|index| document.pcrs.get(index).ok_or_else(|| malformed(format!("it has no PCR {index}"))));
    let image = image.collect::<Result<Vec<_>>>()?;
    let mut facts = Facts::new(PLATFORM.name, path.basis);
    facts.debug = image.iter().all(|value| all_zero(value));
    // Enclaves often let callers choose the nonce, so only the field that the enclave itself fills may bind.
    let mut claims = Claims::new(facts, document.user_data.as_deref().unwrap_or_default());
    let pcrs: BTreeMap<_, _> =
        document.pcrs.iter().map(|(index, value)| (*index, hex::encode(&value[..]))).collect();
    let named =
        pcrs.iter().filter_map(|(index, value)| Some(((*PCR_NAMES.get(*index)?).into(), value.clone())));
    claims.facts.measurements.extend(named);
    claims.instance = Some(Digest::of(document.module_id.as_bytes()));
    let hex = |field: &Option<Bytes>| field.as_deref().map(hex::encode);
    claims.add_details(json!({
        "module_id": document.module_id,
        "timestamp_ms": document.timestamp,
        "pcrs": pcrs,
        "nonce": hex(&document.nonce),
        "user_data": hex(&document.user_data),
        "public_key": hex(&document.public_key),
        "cose_tagged": untagged.is_some(),
        "indefinite_length_payload_map": payload.first() == Some(&INDEFINITE_MAP),
    }));
    Ok(claims)
}

fn envelope(mut bytes: &[u8]) -> Result<CoseSign1> {
    let value: Value =
        ciborium::de::from_reader_with_recursion_limit(&mut bytes, keyvouch_protocol::limits::DEPTH)
            .map_err(|_| malformed("truncated or invalid CBOR"))?;
    Reader::new(DOCUMENT, bytes).padding()?;
    let envelope = CoseSign1::from_cbor_value(value).map_err(malformed)?;
    let is_es384 = envelope.protected.header.alg == Some(Algorithm::Assigned(iana::Algorithm::ES384));
    ensure!(is_es384, EvidenceUnsupported, "{DOCUMENT} is not signed with ES384");
    Ok(envelope)
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Code::EvidenceMalformed.because(format!("{DOCUMENT}: {cause}"))
}

#[cfg(test)]
mod tests {
    use coset::{CborSerializable, CoseSign1Builder, HeaderBuilder};
    use keyvouch_protocol::appraisal::Basis;

    use super::*;
    use crate::{
        refused,
        sim::{
            ecdsa::{Curve, Holder},
            issuer::{authority, end_entity},
        },
    };

    fn verdict(algorithm: iana::Algorithm, digest: &str, kind: Vec<u8>) -> Result<Claims> {
        let (root, mut anchors) = (Holder::root(Curve::P384, "root"), anchors());
        anchors.add(Certificate::parse("it", root.certificate()).unwrap(), Basis::Hardware);
        let key = root.issue(2, "enclave", &[kind]);
        let members: [(&str, Value); _] = [
            ("module_id", "i-1".into()),
            ("digest", digest.into()),
            ("timestamp", 1.into()),
            ("pcrs", Value::Map((0..3).map(|index| (index.into(), vec![1_u8; 48].into())).collect())),
            ("certificate", key.certificate().into()),
            ("cabundle", Value::Array(Vec::new())),
        ];
        let document = CoseSign1Builder::new()
            .protected(HeaderBuilder::new().algorithm(algorithm).build())
            .payload(cbor::encode(&BTreeMap::from(members)))
            .create_signature(&[], |message| key.sign(message));
        let evidence = Evidence::new(PLATFORM.name).with(DOCUMENT, document.build().to_vec().unwrap());
        verify(&anchors, &evidence, Timestamp(1_800_000_000))
    }

    #[test]
    fn a_signed_document_must_name_the_algorithms_that_were_used() {
        use iana::Algorithm::{ES256, ES384};
        assert!(verdict(ES384, "SHA384", end_entity()).is_ok());
        refused(verdict(ES256, "SHA384", end_entity()), Code::EvidenceUnsupported, "ES384");
        refused(verdict(ES384, "SHA256", end_entity()), Code::EvidenceUnsupported, "SHA384");
        refused(verdict(ES384, "SHA384", authority()), Code::ReportSignature, "not signed");
    }
}
