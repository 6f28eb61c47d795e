//! Version 4 of Intel's Provisioning Certification Service, and the caching service (PCCS) that mirrors it.

use std::collections::BTreeMap;

use keyvouch_protocol::{Code, Result, appraisal::Basis, json};
use percent_encoding::percent_decode_str;
use serde_json::value::RawValue;

use super::{Response, Vendor, Wanted};
use crate::{encoding, tdx::Piece, x509};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    TcbInfo([u8; 6]),
    QeIdentity,
    PckCrl(Authority),
    /// From a PCCS.
    RootCrl,
    /// The same, from where the root's certificate points.
    PublishedRootCrl,
}

/// Which of Intel's two authorities issued a PCK certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Authority {
    Platform,
    Processor,
}

impl Authority {
    pub(crate) fn named(common_name: &str) -> Self {
        if common_name.contains("Processor") { Self::Processor } else { Self::Platform }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Platform => "platform",
            Self::Processor => "processor",
        }
    }
}

impl Item {
    pub(crate) fn wanted(self, basis: Basis) -> Wanted {
        Wanted { item: super::Item::Intel(self), basis, required: true }
    }

    pub(super) fn id(&self) -> String {
        match self {
            Self::TcbInfo(fmspc) => format!("{}/tcb-info", hex::encode(fmspc)),
            Self::QeIdentity => "qe-identity".into(),
            Self::PckCrl(authority) => format!("{}/crl", authority.word()),
            Self::RootCrl => "root/crl".into(),
            Self::PublishedRootCrl => "root/published-crl".into(),
        }
    }

    pub(super) fn parse(words: &[&str]) -> Option<Self> {
        match words {
            [fmspc, "tcb-info"] => Some(Self::TcbInfo(hex::decode(fmspc).ok()?.try_into().ok()?)),
            ["qe-identity"] => Some(Self::QeIdentity),
            ["platform", "crl"] => Some(Self::PckCrl(Authority::Platform)),
            ["processor", "crl"] => Some(Self::PckCrl(Authority::Processor)),
            ["root", "crl"] => Some(Self::RootCrl),
            ["root", "published-crl"] => Some(Self::PublishedRootCrl),
            _ => None,
        }
    }

    pub(crate) fn piece(&self) -> Piece {
        match self {
            Self::TcbInfo(_) => Piece::TcbInfo,
            Self::QeIdentity => Piece::QeIdentity,
            Self::PckCrl(_) => Piece::PckCrl,
            Self::RootCrl | Self::PublishedRootCrl => Piece::RootCrl,
        }
    }

    pub(super) fn vendor(&self) -> Vendor {
        if *self == Self::PublishedRootCrl { Vendor::IntelCertificates } else { Vendor::Intel }
    }

    pub(crate) fn request(&self) -> String {
        match self {
            Self::TcbInfo(fmspc) => format!("/tdx/certification/v4/tcb?fmspc={}", hex::encode_upper(fmspc)),
            Self::QeIdentity => "/tdx/certification/v4/qe/identity".into(),
            Self::PckCrl(authority) => {
                format!("/sgx/certification/v4/pckcrl?ca={}&encoding=der", authority.word())
            }
            Self::RootCrl => "/sgx/certification/v4/rootcacrl".into(),
            Self::PublishedRootCrl => "/IntelSGXRootCA.der".into(),
        }
    }

    /// The member of the answer that is signed, if it is JSON, and the names that its chain's header has had.
    pub(crate) fn answer_layout(&self) -> (Option<&'static str>, &'static [&'static str]) {
        match self.piece() {
            Piece::TcbInfo => (Some("tcbInfo"), &["tcb-info-issuer-chain", "sgx-tcb-info-issuer-chain"]),
            Piece::QeIdentity => (Some("enclaveIdentity"), &["sgx-enclave-identity-issuer-chain"]),
            Piece::PckCrl => (None, &["sgx-pck-crl-issuer-chain"]),
            Piece::RootCrl => (None, &[]),
        }
    }

    /// The members that this item has in a collateral file.
    pub(crate) fn members(&self, response: &Response) -> Result<BTreeMap<String, String>> {
        let (name, (signed, headers)) = (self.piece().member(), self.answer_layout());
        let lacks = |what: &str| Code::CollateralInvalid.because(format!("the answer has no {what}"));
        let mut members = BTreeMap::new();
        if let Some(signed) = signed {
            // The signature is over the text as it was sent.
            let body: BTreeMap<String, Box<RawValue>> = json::decode(&response.body)?;
            let text = |member| body.get(member).map(|raw| raw.get()).ok_or_else(|| lacks(member));
            members.insert(name.into(), text(signed)?.into());
            members.insert(format!("{name}_signature"), json::decode(text("signature")?.as_bytes())?);
        } else {
            // PCS sends DER or PEM, and a PCCS may send hex.
            let der = x509::documents("the answer", &encoding::binary(response.body.clone()))?.concat();
            members.insert(name.into(), hex::encode(der));
        }
        if let Some(usual) = headers.first() {
            let chain = headers
                .iter()
                .find_map(|header| response.headers.get(*header))
                .ok_or_else(|| lacks(usual))?;
            members
                .insert(format!("{name}_issuer_chain"), percent_decode_str(chain).decode_utf8_lossy().into());
        }
        Ok(members)
    }
}
