//! `sim-tdx`: a platform that signs version 4 quotes, with its own root and collateral.
//!
//! A host that is 1 to 3 updates behind is out of date, one that is 4 behind is revoked, and beyond that it
//! meets no level.

use std::collections::BTreeMap;

use dcap_qvl::{INTEL_QE_VENDOR_ID, oids};
use keyvouch_protocol::{Bytes, Digest, Result, Secret, Timestamp, challenge::Evidence, json};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use x509_cert::der::asn1::ObjectIdentifier;

use super::{
    INFALLIBLE, Launch,
    ecdsa::{Curve, Holder},
    issuer,
};
use crate::{
    endorsements::{
        Response,
        intel::{Authority, Item},
    },
    tdx::{self, SEPT_VE_DISABLE, quote::TEE_TDX, rating::ISVSVN_AT},
    tpm::Hash,
    x509::{self, der},
};

/// The file in a simulator directory that holds this simulator.
pub const FILE: &str = "tdx.sim";
pub(crate) const ROOT_NAME: &str = "Simulated SGX Root CA";
const FMSPC: [u8; 6] = *b"KVSIM\0";
const ITEMS: [Item; 4] =
    [Item::TcbInfo(FMSPC), Item::QeIdentity, Item::PckCrl(Authority::Platform), Item::RootCrl];
const REVOKED_SERIAL: u32 = 5;
const CPU_SVN: [u8; 16] = [4; 16];
const PCE_SVN: u8 = 13;
const MODULE_SVN: u8 = 6;
/// The late microcode's version: the one component in which a host falls behind.
const MICROCODE_SVN: u8 = 10;
const ENCLAVE_SVN: u8 = 4;
const ENCLAVE_PRODUCT: u8 = 2;
const ENCLAVE_SIGNER: [u8; 32] = [0x51; 32];
const AUTHENTICATION_DATA: [u8; 32] = [0; 32];

type Period = (Timestamp, Timestamp);

/// The simulated vendor and its one platform.
#[derive(Serialize, Deserialize)]
pub struct Simulator {
    root: Holder,
    authority: Holder,
    collateral_signer: Holder,
    attestation_key: Holder,
    /// The quoting enclave's certification data, under the PCK and under one that is revoked.
    certifications: [Bytes; 2],
    collateral: Bytes,
}

impl Simulator {
    /// A new vendor, which nobody trusts yet.
    pub fn generate() -> Self {
        let root = Holder::root(Curve::P256, ROOT_NAME);
        let mut simulator = Self {
            authority: root.issue(2, "Simulated SGX PCK Platform CA", &[issuer::authority()]),
            collateral_signer: root.issue(3, "Simulated SGX TCB Signing", &[issuer::end_entity()]),
            attestation_key: Holder::uncertified(Curve::P256, "quoting enclave"),
            root,
            certifications: Default::default(),
            collateral: Bytes::default(),
        };
        simulator.certifications = [4, REVOKED_SERIAL].map(|serial| simulator.certification(serial).into());
        let members = |item| item_members(item, &simulator.respond(item, 0, issuer::VALIDITY));
        let collateral: BTreeMap<_, _> = ITEMS.iter().flat_map(members).collect();
        Self { collateral: json::encode(&collateral).into_bytes().into(), ..simulator }
    }

    /// The simulator's state, for [`Simulator::load`].
    pub fn save(&self) -> Secret {
        super::save(self)
    }

    /// Restores a saved simulator.
    pub fn load(bytes: &[u8]) -> Result<Self> {
        super::load(bytes)
    }

    /// The root that a verifier has to be given, as PEM.
    pub fn root(&self) -> Vec<u8> {
        x509::to_pem([self.root.certificate()])
    }

    /// Evidence from a guest that was launched so and asks for a quote over `report_data`.
    pub fn attest(&self, launch: &Launch, report_data: &[u8; 64]) -> Evidence {
        let quote = self.sign(&header_and_body(launch, report_data), launch.revoked);
        let evidence = Evidence::new(tdx::PLATFORM.name).with(tdx::QUOTE, quote);
        if launch.no_certificates {
            evidence
        } else {
            evidence.with(tdx::COLLATERAL, self.collateral.clone())
        }
    }

    /// What a PCCS would answer to a path and query, or `None` for its 404. The answer is current for `period`.
    pub fn answer(&self, request: &str, period: Period) -> Option<Response> {
        self.answer_after(0, request, period)
    }

    /// The same, once the vendor has released so many updates that no simulated host has.
    pub fn answer_after(&self, releases: u8, request: &str, period: Period) -> Option<Response> {
        ITEMS.iter().find(|item| item.request() == request).map(|item| self.respond(item, releases, period))
    }

    pub(crate) fn sign(&self, signed: &[u8], revoked: bool) -> Vec<u8> {
        let key = &self.attestation_key;
        let data = [&key.sign(signed)[..], key.point(), &self.certifications[usize::from(revoked)]].concat();
        [signed, &sized(&data)].concat()
    }

    fn certification(&self, serial: u32) -> Vec<u8> {
        let pck = self.authority.issue(serial, "Simulated SGX PCK Certificate", &[platform_extension()]);
        let mut report = [0; 384];
        report[128..160].copy_from_slice(&ENCLAVE_SIGNER);
        report[ISVSVN_AT - 2] = ENCLAVE_PRODUCT;
        report[ISVSVN_AT] = ENCLAVE_SVN;
        report[320..352]
            .copy_from_slice(&Digest::of_parts(&[self.attestation_key.point(), &AUTHENTICATION_DATA]).0);
        let chain =
            [x509::to_pem([&pck, &self.authority, &self.root].map(Holder::certificate)), vec![0]].concat();
        let data = [&report[..], &pck.sign(&report), &[32, 0], &AUTHENTICATION_DATA, &[5, 0], &sized(&chain)]
            .concat();
        [vec![6, 0], sized(&data)].concat()
    }

    fn respond(&self, item: &Item, releases: u8, period: Period) -> Response {
        let (member, headers) = item.answer_layout();
        let document = |mut content: Value| {
            content["issueDate"] = json!(period.0);
            content["nextUpdate"] = json!(period.1);
            content["tcbEvaluationDataNumber"] = json!(1 + u32::from(releases));
            let signature = hex::encode(self.collateral_signer.sign(content.to_string().as_bytes()));
            json!({ member.unwrap_or_default(): content, "signature": signature }).to_string().into_bytes()
        };
        let (body, signer) = match item {
            Item::TcbInfo(_) => (document(tcb_info(releases)), &self.collateral_signer),
            Item::QeIdentity => (document(qe_identity()), &self.collateral_signer),
            Item::PckCrl(_) => (self.authority.revocation_list(&[REVOKED_SERIAL], period), &self.authority),
            Item::RootCrl | Item::PublishedRootCrl => {
                (hex::encode(self.root.revocation_list(&[], period)).into(), &self.root)
            }
        };
        let chain = x509::to_pem([signer.certificate(), self.root.certificate()]);
        let header = headers
            .first()
            .map(|name| ((*name).into(), percent_encode(&chain, NON_ALPHANUMERIC).to_string()));
        Response { headers: header.into_iter().collect(), body }
    }
}

fn item_members(item: &Item, response: &Response) -> BTreeMap<String, String> {
    item.members(response).expect(INFALLIBLE)
}

pub(crate) fn header_and_body(launch: &Launch, report_data: &[u8; 64]) -> Vec<u8> {
    let padded =
        |bytes: &[u8], len| bytes.iter().copied().chain(std::iter::repeat(0)).take(len).collect::<Vec<_>>();
    let header = [&[4, 0, 2, 0][..], &TEE_TDX.to_le_bytes(), &[0; 4], &INTEL_QE_VENDOR_ID, &[0; 20]];
    let body: [&[u8]; _] = [
        &padded(&[MODULE_SVN, 1, MICROCODE_SVN.saturating_sub(launch.updates_behind)], 16),
        &Hash::Sha384.of(b"simulated TDX module"),
        // The module's signer, which is Intel, and its attributes.
        &[0; 48 + 8],
        &(SEPT_VE_DISABLE | u64::from(launch.debug)).to_le_bytes(),
        &0x602E7_u64.to_le_bytes(),
        &Hash::Sha384.of(launch.image.as_bytes()),
        &padded(&launch.host_data, 48),
        // MROWNER, MROWNERCONFIG and the four RTMRs.
        &[0; 6 * 48],
        report_data,
    ];
    [header.concat(), body.concat()].concat()
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_le_bytes()[..4], bytes].concat()
}

fn platform_extension() -> Vec<u8> {
    let entry = |id: ObjectIdentifier, value: &[u8]| der::sequence(&[&der::encode(&id), value]);
    let octets = |id, bytes: &[u8]| entry(id, &der::tagged(0x04, &[bytes]));
    let tcb = der::sequence(&[&entry(oids::PCESVN, &der::encode(&PCE_SVN)), &octets(oids::CPUSVN, &CPU_SVN)]);
    let entries = der::sequence(&[
        &octets(oids::PPID, &[0; 16]),
        &entry(oids::TCB, &tcb),
        &octets(oids::PCEID, &[0; 2]),
        &octets(oids::FMSPC, &FMSPC),
        &entry(oids::SGX_TYPE, &der::tagged(0x0A, &[&[1]])),
    ]);
    issuer::extension(&oids::SGX_EXTENSION, &entries)
}

fn level(tcb: Value, status: &str) -> Value {
    let advisories: &[&str] = if status == "UpToDate" { &[] } else { &["SIMULATED-SA-00001"] };
    json!({ "tcb": tcb, "tcbDate": issuer::VALIDITY.0, "tcbStatus": status, "advisoryIDs": advisories })
}

fn tcb_info(releases: u8) -> Value {
    let components = |versions: [u8; 16]| versions.map(|svn| json!({ "svn": svn }));
    let platform = |microcode, status| {
        let tdx = std::array::from_fn(|at| if at == 2 { microcode } else { 0 });
        level(
            json!({ "sgxtcbcomponents": components(CPU_SVN), "pcesvn": PCE_SVN, "tdxtcbcomponents": components(tdx) }),
            status,
        )
    };
    let module = json!({
        "id": "TDX_01",
        "mrsigner": "00".repeat(48),
        "attributes": "00".repeat(8),
        "attributesMask": "FF".repeat(8),
        "tcbLevels": [level(json!({ "isvsvn": MODULE_SVN }), "UpToDate"), level(json!({ "isvsvn": 2 }), "OutOfDate")],
    });
    json!({
        "id": "TDX",
        "version": 3,
        "fmspc": hex::encode_upper(FMSPC),
        "pceId": "0000",
        "tcbType": 0,
        "tdxModule": module,
        "tdxModuleIdentities": [module],
        "tcbLevels": [
            platform(MICROCODE_SVN.saturating_add(releases), "UpToDate"),
            platform(MICROCODE_SVN - 3, "OutOfDate"),
            platform(MICROCODE_SVN - 4, "Revoked"),
        ],
    })
}

fn qe_identity() -> Value {
    json!({
        "id": "TD_QE",
        "version": 2,
        "miscselect": "00".repeat(4),
        "miscselectMask": "FF".repeat(4),
        "attributes": "00".repeat(16),
        "attributesMask": "FF".repeat(16),
        "mrsigner": hex::encode_upper(ENCLAVE_SIGNER),
        "isvprodid": ENCLAVE_PRODUCT,
        "tcbLevels": [level(json!({ "isvsvn": ENCLAVE_SVN }), "UpToDate")],
    })
}
