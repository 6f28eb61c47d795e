//! Intel's collateral: four signed pieces, each with its own period.
//!
//! dcap-qvl checks them again, together. They are checked here so that each can be stored alone, and so that
//! each failure has its own code.

use std::sync::Arc;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use dcap_qvl::{QeIdentity, QuoteCollateralV3, tcb_info::TcbInfo};
use keyvouch_protocol::{
    Code, Error, Result, Timestamp, appraisal::Basis, challenge::Evidence, ensure, json,
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::COLLATERAL;
use crate::{
    Endorsements,
    endorsements::Validity,
    x509::{Anchors, Crl, Path},
};

/// One of the four pieces. Alone in a file, it has the members that it has in [`COLLATERAL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    TcbInfo,
    QeIdentity,
    PckCrl,
    RootCrl,
}

impl Piece {
    pub(super) const ALL: [Self; 4] = [Self::TcbInfo, Self::QeIdentity, Self::PckCrl, Self::RootCrl];

    /// Its member. Those for its signature and chain start the same.
    pub(crate) fn member(self) -> &'static str {
        match self {
            Self::TcbInfo => "tcb_info",
            Self::QeIdentity => "qe_identity",
            Self::PckCrl => "pck_crl",
            Self::RootCrl => "root_ca_crl",
        }
    }

    pub(crate) const fn file(self) -> &'static str {
        match self {
            Self::TcbInfo => "tcb-info.json",
            Self::QeIdentity => "qe-identity.json",
            Self::PckCrl => "pck-crl.json",
            Self::RootCrl => "root-crl.json",
        }
    }

    /// The operator's copy comes first: a host would offer the oldest that is still current.
    pub(super) fn find<'a>(self, evidence: &'a Evidence, held: &'a Endorsements) -> Result<&'a [u8]> {
        let operators = held.get(self.file()).or(held.get(COLLATERAL)).map(|bytes| &bytes[..]);
        operators.or(evidence.part(COLLATERAL)).ok_or_else(|| {
            Code::EndorsementMissing
                .because(format!("there is no {COLLATERAL} or {} for this quote", self.file()))
        })
    }
}

/// A piece that nothing has vouched for yet.
pub(super) struct Unchecked(Piece, Map<String, Value>);

/// A piece that is current and signed under a pinned root.
pub(super) struct Checked<T> {
    pub(super) content: T,
    pub(super) signer: Arc<Path>,
    pub(super) valid: Validity,
}

impl Unchecked {
    pub(super) fn parse(piece: Piece, file: &[u8]) -> Result<Self> {
        let text = keyvouch_protocol::text::decode(file).map_err(|error| invalid(piece, error.detail))?;
        let members = json::decode(text.trim_end_matches('\0').as_bytes())
            .map_err(|error| invalid(piece, error.detail))?;
        Ok(Self(piece, members))
    }

    pub(super) fn tcb_info(
        &self,
        anchors: &Anchors,
        fmspc: &[u8],
        now: Timestamp,
    ) -> Result<Checked<TcbInfo>> {
        let checked = self.document(anchors, now, |info: &TcbInfo| [&info.issue_date, &info.next_update])?;
        let (info, fmspc) = (&checked.content, hex::encode(fmspc));
        ensure!(info.id == "TDX", CollateralInvalid, "the TCB info is for {:.20}, not for TDX", info.id);
        ensure!(
            info.fmspc.eq_ignore_ascii_case(&fmspc),
            FmspcMismatch,
            "the TCB info is for FMSPC {:.12}, not for {fmspc}",
            info.fmspc.to_lowercase()
        );
        Ok(checked)
    }

    pub(super) fn qe_identity(&self, anchors: &Anchors, now: Timestamp) -> Result<Checked<QeIdentity>> {
        let checked = self
            .document(anchors, now, |identity: &QeIdentity| [&identity.issue_date, &identity.next_update])?;
        ensure!(
            checked.content.id == "TD_QE",
            CollateralInvalid,
            "the enclave identity is of {:.20}, not of TD_QE",
            checked.content.id
        );
        Ok(checked)
    }

    pub(super) fn pck_crl(&self, anchors: &Anchors, now: Timestamp) -> Result<Checked<Crl>> {
        let signer = self.signer(anchors, now)?;
        ensure!(
            !signer.leaf().signs_data(),
            CollateralInvalid,
            "{} issues no PCK certificates",
            signer.leaf().name()
        );
        let content = Crl::verify(self.0.member(), &self.bytes("")?, signer.leaf())?;
        let valid = content.validity().check_current(self.0.member(), now)?.and(signer.valid);
        Ok(Checked { content, signer, valid })
    }

    pub(super) fn root_crl(&self, anchors: &Anchors, basis: Basis, now: Timestamp) -> Result<Crl> {
        let (name, der) = (self.0.member(), self.bytes("")?);
        let list = anchors.roots(basis).map(|root| Crl::verify(name, &der, root)).reduce(Result::or);
        let list = list.ok_or_else(|| {
            Code::UntrustedRoot.because(format!("no pinned root could have signed {name}"))
        })??;
        list.validity().check_current(name, now)?;
        Ok(list)
    }

    /// Verifies a JSON document over its text as given, before reading it.
    fn document<T: DeserializeOwned>(
        &self,
        anchors: &Anchors,
        now: Timestamp,
        dates: fn(&T) -> [&String; 2],
    ) -> Result<Checked<T>> {
        let (signer, text) = (self.signer(anchors, now)?, self.text("")?.as_bytes());
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, signer.leaf().public_key());
        key.verify(text, &self.bytes("_signature")?)
            .map_err(|_| invalid(self.0, "its signature is wrong"))?;
        let content = json::decode(text).map_err(|error| invalid(self.0, error.detail))?;
        let [from, until] =
            dates(&content).map(|date| date.parse().map_err(|error: Error| invalid(self.0, error.detail)));
        let valid =
            Validity { from: from?, until: until? }.check_current(self.0.member(), now)?.and(signer.valid);
        Ok(Checked { content, signer, valid })
    }

    /// Any platform's PCK also chains to the root, but through an intermediate. It must not sign collateral.
    fn signer(&self, anchors: &Anchors, now: Timestamp) -> Result<Arc<Path>> {
        let name = format!("{}_issuer_chain", self.0.member());
        let signer = anchors.verify(&name, &[self.text("_issuer_chain")?.as_bytes()], now)?;
        ensure!(
            signer.intermediates() == 0,
            CollateralInvalid,
            "{name} starts with a key that the root did not certify"
        );
        Ok(signer)
    }

    fn text(&self, ending: &str) -> Result<&str> {
        let name = format!("{}{ending}", self.0.member());
        self.1
            .get(&name)
            .and_then(Value::as_str)
            .ok_or_else(|| invalid(self.0, format!("there is no string {name}")))
    }

    fn bytes(&self, ending: &str) -> Result<Vec<u8>> {
        hex::decode(self.text(ending)?).map_err(|error| invalid(self.0, error))
    }
}

/// The pieces, in the order of [`Piece::ALL`], as dcap-qvl takes them.
pub(super) fn joined(
    [tcb_info, qe_identity, pck_crl, root_crl]: &[Unchecked; 4],
) -> Result<QuoteCollateralV3> {
    Ok(QuoteCollateralV3 {
        tcb_info: tcb_info.text("")?.into(),
        tcb_info_signature: tcb_info.bytes("_signature")?,
        tcb_info_issuer_chain: tcb_info.text("_issuer_chain")?.into(),
        qe_identity: qe_identity.text("")?.into(),
        qe_identity_signature: qe_identity.bytes("_signature")?,
        qe_identity_issuer_chain: qe_identity.text("_issuer_chain")?.into(),
        pck_crl: pck_crl.bytes("")?,
        pck_crl_issuer_chain: pck_crl.text("_issuer_chain")?.into(),
        root_ca_crl: root_crl.bytes("")?,
        // The chain in the quote is the one that is checked here, so it must be the one that is checked there.
        pck_certificate_chain: None,
    })
}

fn invalid(piece: Piece, cause: impl std::fmt::Display) -> Error {
    Code::CollateralInvalid.because(format!("{}: {cause}", piece.member()))
}
