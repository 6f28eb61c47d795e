//! Simulated Hopper GPUs, with a device root of their own.

use keyvouch_protocol::{Digest, Result, Secret, challenge::Evidence, crypto};
use serde::{Deserialize, Serialize};

use super::{
    ecdsa::{Curve, Holder},
    issuer,
};
use crate::{
    nvidia::{
        self, HOPPER,
        report::{ALL_BLOCKS, DMTF_FORMAT, GET_MEASUREMENTS, MEASUREMENTS, SIGNATURE_WANTED, VERSION, field},
    },
    tpm::Hash,
    x509::{self, der},
};

/// The file in a simulator directory that holds this simulator.
pub const FILE: &str = "nvidia.sim";
pub(crate) const ROOT_NAME: &str = "Simulated Device Identity CA";
const BLOCKS: u8 = 4;

/// The simulated vendor.
#[derive(Serialize, Deserialize)]
pub struct Simulator {
    root: Holder,
}

/// One GPU.
pub struct Gpu {
    key: Holder,
    chain: Vec<u8>,
    fwid: Vec<u8>,
}

impl Simulator {
    /// A new vendor, which nobody trusts yet.
    pub fn generate() -> Self {
        Self { root: Holder::root(Curve::P384, ROOT_NAME) }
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

    /// A new GPU, whose measurements follow from the text `firmware`.
    pub fn gpu(&self, firmware: &str) -> Gpu {
        let fwid = Hash::Sha384.of(firmware.as_bytes());
        let chip = self.root.issue(2, &format!("{HOPPER} Simulated BROM"), &[issuer::authority()]);
        let dice = issuer::extension(&nvidia::DICE, &der::sequence(&[&der::tagged(0x04, &[&fwid])]));
        let key = chip.issue(3, &format!("{HOPPER} Simulated FMC LF"), &[dice]);
        Gpu { chain: x509::to_pem([&key, &chip, &self.root].map(Holder::certificate)), key, fwid }
    }
}

impl Gpu {
    /// Its answer to a request for all measurements.
    pub fn attest(&self, nonce: &Digest) -> Evidence {
        let sized = |width: usize, bytes: &[u8]| [&bytes.len().to_le_bytes()[..width], bytes].concat();
        let block = |index| {
            let value = Hash::Sha384.of(&[&self.fwid[..], &[index]].concat());
            [vec![index, DMTF_FORMAT], sized(2, &[vec![1], sized(2, &value)].concat())].concat()
        };
        let fields: [(_, &[u8]); _] = [
            (field::DRIVER_VERSION, b"580.95.05\0"),
            (field::VBIOS_VERSION, &[0, 0xCF, 0, 0x96, 1, 0, 0, 0]),
            (field::FWID, &self.fwid),
        ];
        let opaque = fields.map(|(id, value)| [&id.to_le_bytes()[..2], &sized(2, value)].concat());
        let signed = [
            &[VERSION, GET_MEASUREMENTS, SIGNATURE_WANTED, ALL_BLOCKS][..],
            &nonce.0,
            &[0, VERSION, MEASUREMENTS, 0, 0, BLOCKS],
            &sized(3, &(1..=BLOCKS).flat_map(block).collect::<Vec<_>>()),
            &crypto::random::<32>(),
            &sized(2, &opaque.concat()),
        ]
        .concat();
        Evidence::new(nvidia::PLATFORM.name)
            .with(nvidia::REPORT, [&signed[..], &self.key.sign(&signed)].concat())
            .with(nvidia::CHAIN, self.chain.clone())
    }
}
