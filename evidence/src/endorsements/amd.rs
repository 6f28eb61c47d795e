//! AMD's Key Distribution Service (VCEK Certificate and KDS Interface Specification, 57230).

use keyvouch_protocol::{Result, appraisal::Basis, challenge::Evidence};

use super::{Response, Wanted};
use crate::{
    sim,
    snp::{
        CHAIN, VCEK,
        report::{Product, Report, SigningKey, at},
    },
    x509::{self, Certificate},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    /// A chip's certificate at one TCB, followed by its chain, so that it can be checked alone.
    Vcek {
        product: Product,
        hardware_id: Vec<u8>,
        tcb: Vec<u8>,
    },
    Chain(Product, SigningKey),
    Crl(Product, SigningKey),
}

/// Which lists are wanted follows from signed bytes alone, so a host cannot steer the choice.
pub(crate) fn wanted(report: &Report<'_>, evidence: &Evidence) -> Result<Vec<Wanted>> {
    let (kind, chip_id) = (report.signing_key()?, report.bytes(at::CHIP_ID));
    let simulated = chip_id.starts_with(sim::snp::CHIP_MARK);
    let basis = if simulated { Basis::Simulated } else { Basis::Hardware };
    let products = report.possible_products();
    let mut wanted = Vec::new();
    match evidence.part(kind.file()) {
        // Nobody can fetch a VLEK, or the VCEK of a chip whose id is masked.
        None if kind == SigningKey::Vlek || chip_id.iter().all(|byte| *byte == 0) => {}
        None => wanted.extend(products.iter().map(|&product| {
            let reported = report.bytes(at::REPORTED_TCB);
            let tcb = product.tcb_layout().iter().map(|(_, byte, _)| reported[*byte]).collect();
            Item::Vcek { product, hardware_id: chip_id[..product.hardware_id_len()].into(), tcb }
                .wanted(basis)
        })),
        Some(leaf) if evidence.part(CHAIN).is_none() => {
            let issuer = Certificate::parse(kind.file(), leaf)?.issuer_name();
            let named = products.iter().find(|product| simulated || issuer.ends_with(product.name()));
            // AMD's ASKs are built in, so their chain matters only once AMD has replaced one.
            let required = simulated || kind == SigningKey::Vlek;
            wanted.extend(
                named.map(|&product| Wanted { required, ..Item::Chain(product, kind).wanted(basis) }),
            );
        }
        Some(_) => {}
    }
    wanted.extend(products.iter().map(|&product| Item::Crl(product, kind).wanted(basis)));
    Ok(wanted)
}

impl Item {
    pub(crate) fn wanted(self, basis: Basis) -> Wanted {
        Wanted { required: !matches!(self, Self::Crl(..)), item: super::Item::Amd(self), basis }
    }

    pub(super) fn id(&self) -> String {
        let of = |kind: &SigningKey| if *kind == SigningKey::Vlek { "vlek-" } else { "" };
        match self {
            Self::Vcek { product, hardware_id, tcb } => {
                format!("{}/vcek/{}/{}", product.name(), hex::encode(hardware_id), hex::encode(tcb))
            }
            Self::Chain(product, kind) => format!("{}/{}chain", product.name(), of(kind)),
            Self::Crl(product, kind) => format!("{}/{}crl", product.name(), of(kind)),
        }
    }

    pub(super) fn parse(words: &[&str]) -> Option<Self> {
        let (name, words) = words.split_first()?;
        let product = *Product::ALL.iter().find(|product| product.name() == *name)?;
        match words {
            ["chain"] => Some(Self::Chain(product, SigningKey::Vcek)),
            ["vlek-chain"] => Some(Self::Chain(product, SigningKey::Vlek)),
            ["crl"] => Some(Self::Crl(product, SigningKey::Vcek)),
            ["vlek-crl"] => Some(Self::Crl(product, SigningKey::Vlek)),
            ["vcek", hardware_id, tcb] => {
                let (hardware_id, tcb) = (hex::decode(hardware_id).ok()?, hex::decode(tcb).ok()?);
                let fits =
                    hardware_id.len() == product.hardware_id_len() && tcb.len() == product.tcb_layout().len();
                fits.then_some(Self::Vcek { product, hardware_id, tcb })
            }
            _ => None,
        }
    }

    pub(super) fn file(&self) -> &'static str {
        match self {
            Self::Vcek { .. } => VCEK,
            Self::Chain(..) => CHAIN,
            Self::Crl(product, _) => product.crl_file(),
        }
    }

    pub(crate) fn requests(&self) -> Vec<String> {
        let path = |product: &Product, kind: SigningKey, rest: &str| {
            format!("/{}/v1/{}/{rest}", kind.name(), product.name())
        };
        match self {
            Self::Vcek { product, hardware_id, tcb } => {
                let levels = product.tcb_layout().iter().zip(tcb);
                let query: Vec<_> =
                    levels.map(|((name, ..), level)| format!("{}SPL={level:02}", parameter(name))).collect();
                let certificate = format!("{}?{}", hex::encode(hardware_id), query.join("&"));
                vec![
                    path(product, SigningKey::Vcek, &certificate),
                    path(product, SigningKey::Vcek, "cert_chain"),
                ]
            }
            Self::Chain(product, kind) => vec![path(product, *kind, "cert_chain")],
            Self::Crl(product, kind) => vec![path(product, *kind, "crl")],
        }
    }

    pub(super) fn assemble(&self, responses: &[Response]) -> Result<Vec<u8>> {
        let documents = responses.iter().map(|response| x509::documents("the answer", &response.body));
        let documents = documents.collect::<Result<Vec<_>>>()?.concat();
        Ok(match self {
            Self::Chain(..) => x509::to_pem(documents.iter().map(Vec::as_slice)),
            Self::Vcek { .. } | Self::Crl(..) => documents.concat(),
        })
    }
}

/// What the service calls a TCB component.
fn parameter(component: &str) -> &str {
    match component {
        "bootloader" => "bl",
        "microcode" => "ucode",
        other => other,
    }
}
