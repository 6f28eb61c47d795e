//! `sim-snp`: a Genoa chip that signs version 3 reports, with its own ARK and ASK.

use aws_lc_rs::{
    digest,
    encoding::{AsDer, Pkcs8V1Der},
    rand::SystemRandom,
    rsa,
    signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, KeyPair, RSA_PSS_SHA384},
};
use keyvouch_protocol::{Bytes, Code, Digest, Result, Secret, Timestamp, cbor, challenge::Evidence, ensure};
use serde::{Deserialize, Serialize};

use super::{INFALLIBLE, Launch, issuer};
use crate::{
    endorsements::{Response, amd::Item},
    snp::{
        self, oid,
        report::{self, Product, SigningKey, at},
    },
    x509::{self, der},
};

/// The file in a simulator directory that holds this simulator.
pub const FILE: &str = "snp.sim";
pub(crate) const PRODUCT: Product = Product::Genoa;
pub(crate) const ARK_NAME: &str = "ARK-Simulated";
const ASK_NAME: &str = "SEV-Simulated";
const ASK_SERIAL: u32 = 2;
/// An earlier ASK, which every revocation list names.
const RETIRED_NAME: &str = "SEV-Retired";
const RETIRED_SERIAL: u32 = 3;
/// How a simulated chip's id starts, so that nobody asks AMD about it.
pub(crate) const CHIP_MARK: &[u8] = b"Keyvouch simulator";
/// SMT allowed, and the reserved bit that must be one.
const POLICY: u64 = 0x30000;

/// The simulated vendor and its one chip.
pub struct Simulator {
    ark: rsa::KeyPair,
    ask: rsa::KeyPair,
    chip: EcdsaKeyPair,
    saved: Saved,
}

/// Whoever holds these keys can forge simulated Evidence, which is all that a simulator is.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u8,
    keys: [Bytes; 3],
    ark: Bytes,
    ask: Bytes,
    vcek: Bytes,
}

impl Simulator {
    /// A new vendor, which nobody trusts yet.
    pub fn generate() -> Self {
        let [ark, ask] = [(); 2].map(|()| rsa::KeyPair::generate(rsa::KeySize::Rsa2048).expect(INFALLIBLE));
        let chip = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).expect(INFALLIBLE);
        let certify = |serial, name, key: &rsa::KeyPair| {
            let info = key.public_key().as_der().expect(INFALLIBLE);
            issue(ARK_NAME, &ark, |issuer| {
                issuer.certify(serial, name, info.as_ref(), &[issuer::authority()])
            })
            .into()
        };
        let export =
            |key: &rsa::KeyPair| AsDer::<Pkcs8V1Der<'_>>::as_der(key).expect(INFALLIBLE).as_ref().into();
        let saved = Saved {
            version: 1,
            keys: [export(&ark), export(&ask), chip.to_pkcs8v1().expect(INFALLIBLE).as_ref().into()],
            ark: certify(1, ARK_NAME, &ark),
            ask: certify(ASK_SERIAL, ASK_NAME, &ask),
            vcek: Bytes::default(),
        };
        let mut simulator = Self { ark, ask, chip, saved };
        simulator.saved.vcek = simulator.certificate(tcb(0), Some(&simulator.chip_id())).into();
        simulator
    }

    /// The simulator's state, for [`Simulator::load`].
    pub fn save(&self) -> Secret {
        Secret::new(cbor::encode(&self.saved))
    }

    /// Restores a saved simulator.
    pub fn load(bytes: &[u8]) -> Result<Self> {
        let saved: Saved = cbor::decode(bytes)?;
        ensure!(saved.version == 1, UnsupportedVersion, "the simulator has format version {}", saved.version);
        let damaged = |_| Code::BadInput.because("the simulator's keys are damaged");
        let [ark, ask, chip] = &saved.keys;
        Ok(Self {
            ark: rsa::KeyPair::from_pkcs8(ark).map_err(damaged)?,
            ask: rsa::KeyPair::from_pkcs8(ask).map_err(damaged)?,
            chip: EcdsaKeyPair::from_pkcs8(&ECDSA_P384_SHA384_FIXED_SIGNING, chip).map_err(damaged)?,
            saved,
        })
    }

    /// The root that a verifier has to be given, as PEM.
    pub fn root(&self) -> Vec<u8> {
        x509::to_pem([&self.saved.ark[..]])
    }

    /// Evidence from a guest that was launched so and asks for a report over `report_data`.
    pub fn attest(&self, launch: &Launch, report_data: &[u8; 64]) -> Evidence {
        let evidence =
            Evidence::new(snp::PLATFORM.name).with(snp::REPORT, self.sign(self.report(launch, report_data)));
        let behind = launch.updates_behind;
        match (launch.revoked, launch.no_certificates) {
            (false, true) => evidence,
            (false, false) => {
                evidence.with(snp::VCEK, self.vcek(behind)).with(snp::CHAIN, self.chain(&self.saved.ask))
            }
            // The service has only the present ASK, so such a host withholds just the list that exposes it.
            (true, true) => self.under_retired_ask(evidence, behind),
            (true, false) => self
                .under_retired_ask(evidence, behind)
                .with(snp::CRL, self.revocation_list(false, issuer::VALIDITY)),
        }
    }

    /// What AMD's service would answer to a path and query, or `None` for its 404. A list is current for `period`.
    pub fn answer(&self, request: &str, period: (Timestamp, Timestamp)) -> Option<Response> {
        let asks = |item: Item| item.requests()[0] == request;
        let body = if asks(Item::Chain(PRODUCT, SigningKey::Vcek)) {
            self.chain(&self.saved.ask)
        } else if asks(Item::Crl(PRODUCT, SigningKey::Vcek)) {
            self.revocation_list(false, period)
        } else {
            self.vcek((0..=u8::MAX).find(|behind| {
                let tcb = PRODUCT.tcb_layout().iter().map(|(_, byte, _)| tcb(*behind)[*byte]).collect();
                asks(Item::Vcek { product: PRODUCT, hardware_id: self.chip_id(), tcb })
            })?)
        };
        Some(Response { body, ..Response::default() })
    }

    fn vcek(&self, updates_behind: u8) -> Vec<u8> {
        match updates_behind {
            0 => self.saved.vcek.0.clone(),
            behind => self.certificate(tcb(behind), Some(&self.chip_id())),
        }
    }

    fn chain(&self, ask: &[u8]) -> Vec<u8> {
        x509::to_pem([ask, &self.saved.ark[..]])
    }

    fn under_retired_ask(&self, evidence: Evidence, updates_behind: u8) -> Evidence {
        let info = self.ask.public_key().as_der().expect(INFALLIBLE);
        let ask = issue(ARK_NAME, &self.ark, |issuer| {
            issuer.certify(RETIRED_SERIAL, RETIRED_NAME, info.as_ref(), &[issuer::authority()])
        });
        let vcek = self.certificate_from(RETIRED_NAME, tcb(updates_behind), Some(&self.chip_id()));
        evidence.with(snp::VCEK, vcek).with(snp::CHAIN, self.chain(&ask))
    }

    /// The ARK's revocation list for a period, naming the retired ASK, and the present one if asked to.
    pub fn revocation_list(&self, revoke_ask: bool, period: (Timestamp, Timestamp)) -> Vec<u8> {
        let serials: &[u32] = if revoke_ask { &[RETIRED_SERIAL, ASK_SERIAL] } else { &[RETIRED_SERIAL] };
        issue(ARK_NAME, &self.ark, |issuer| issuer.revocation_list(serials, period))
    }

    pub(crate) fn report(&self, launch: &Launch, report_data: &[u8; 64]) -> [u8; report::LEN] {
        let mut report = [0; report::LEN];
        let mut put = |field: std::ops::Range<usize>, value: &[u8]| {
            report[field].iter_mut().zip(value).for_each(|(byte, value)| *byte = *value);
        };
        put(at::VERSION, &[3]);
        put(at::POLICY, &(POLICY | if launch.debug { report::POLICY_DEBUG } else { 0 }).to_le_bytes());
        put(at::SIGNATURE_ALGORITHM, &[1]);
        put(at::PLATFORM_INFO, &[1]);
        put(at::REPORT_DATA, report_data);
        put(at::MEASUREMENT, digest::digest(&digest::SHA384, launch.image.as_bytes()).as_ref());
        put(at::HOST_DATA, &launch.host_data);
        put(at::REPORT_ID, &Digest::of(&launch.instance).0);
        put(at::CPUID, &[0x19, 0x11, 1]);
        put(at::CHIP_ID, &self.chip_id());
        put(at::FIRMWARE, &[40, 55, 1]);
        for field in [at::CURRENT_TCB, at::REPORTED_TCB, at::COMMITTED_TCB, at::LAUNCH_TCB] {
            put(field, &tcb(launch.updates_behind));
        }
        report
    }

    pub(crate) fn sign(&self, mut report: [u8; report::LEN]) -> Vec<u8> {
        let signature = self.chip.sign(&SystemRandom::new(), &report[at::SIGNED]).expect(INFALLIBLE);
        for (field, number) in
            [at::SIGNATURE_R, at::SIGNATURE_S].into_iter().zip(signature.as_ref().chunks(48))
        {
            report[field].iter_mut().zip(number.iter().rev()).for_each(|(byte, value)| *byte = *value);
        }
        report.into()
    }

    /// A VCEK for this hardware id, or without one a VLEK.
    pub(crate) fn certificate(&self, tcb: [u8; 8], hardware_id: Option<&[u8]>) -> Vec<u8> {
        self.certificate_from(ASK_NAME, tcb, hardware_id)
    }

    fn certificate_from(&self, ask: &str, tcb: [u8; 8], hardware_id: Option<&[u8]>) -> Vec<u8> {
        let mut extensions =
            vec![issuer::extension(&oid::PRODUCT_NAME, &der::tagged(0x16, &[PRODUCT.name().as_bytes()]))];
        extensions.extend(PRODUCT.tcb_layout().iter().map(|(_, byte, arc)| {
            issuer::extension(
                &oid::TCB.push_arc(*arc).expect("the identifier is short"),
                &der::encode(&tcb[*byte]),
            )
        }));
        extensions.extend(hardware_id.map(|id| issuer::extension(&oid::HARDWARE_ID, id)));
        let info = self.chip.public_key().as_der().expect(INFALLIBLE);
        issue(ask, &self.ask, |issuer| issuer.certify(0, "SEV-VCEK", info.as_ref(), &extensions))
    }

    pub(crate) fn chip_id(&self) -> Vec<u8> {
        let unique = digest::digest(&digest::SHA512, self.chip.public_key().as_ref());
        [CHIP_MARK, &unique.as_ref()[CHIP_MARK.len()..]].concat()
    }
}

pub(crate) fn tcb(updates_behind: u8) -> [u8; 8] {
    [10, 0, 0, 0, 0, 0, 24_u8.saturating_sub(updates_behind), 84_u8.saturating_sub(updates_behind)]
}

/// Runs `write` with an issuer that signs as AMD does: RSA-PSS, SHA-384, a salt of 48 bytes.
fn issue(name: &str, key: &rsa::KeyPair, write: impl FnOnce(&issuer::Issuer<'_>) -> Vec<u8>) -> Vec<u8> {
    let sha384 = der::sequence(&[&der::oid("2.16.840.1.101.3.4.2.2"), &[5, 0]]);
    let parameters = der::sequence(&[
        &der::tagged(0xa0, &[&sha384]),
        &der::tagged(0xa1, &[&der::sequence(&[&der::oid("1.2.840.113549.1.1.8"), &sha384])]),
        &der::tagged(0xa2, &[&der::encode(&48_u8)]),
    ]);
    let sign = |document: &[u8]| {
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(&RSA_PSS_SHA384, &SystemRandom::new(), document, &mut signature).expect(INFALLIBLE);
        signature
    };
    write(&issuer::Issuer {
        name,
        algorithm: der::sequence(&[&der::oid("1.2.840.113549.1.1.10"), &parameters]),
        sign: &sign,
    })
}
