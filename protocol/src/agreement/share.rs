//! The two ephemeral shares and their secret.
//!
//! This is HPKE's KEM, used only to export a secret. With X25519 and P-384 it is ECDHE: the encapsulated key
//! is the server's ephemeral public key. The hybrid adds ML-KEM-768 through the X-Wing combiner.

use hpke::{
    Deserializable, HpkeError, Kem, OpModeR, OpModeS, Serializable,
    aead::ExportOnlyAead,
    kdf::HkdfSha384,
    kem::{DhP384HkdfSha384, X25519HkdfSha256, XWing},
};

use crate::{
    Bytes, Code, Result, Secret,
    cbor::Labelled,
    crypto::KEY_LEN,
    ensure,
    hpke::{PrivateKey, PublicKey, Suite},
};

const INFO: &[u8] = b"keyvouch/v1/channel";
const HYBRID_SHARE_LEN: usize = 1120;
const KTY_AKP: i64 = 7;
/// From the private-use range, beside the hybrid's public key.
const ALG_HYBRID_SHARE: i64 = -70_101;

/// The client's ephemeral key, for one agreement.
#[derive(Debug)]
pub struct ClientShare(Suite, PrivateKey);

impl ClientShare {
    /// A new key.
    pub fn generate(suite: Suite) -> Self {
        Self(suite, PrivateKey::generate(suite))
    }

    /// Its suite.
    pub fn suite(&self) -> Suite {
        self.0
    }

    /// The public half, as a COSE_Key.
    pub fn public(&self) -> Bytes {
        self.1.public().to_cose()
    }

    /// The secret shared with the maker of `server_share`. The private key is wiped.
    pub fn agree(self, server_share: &[u8]) -> Result<Secret> {
        let private = self.1.into_raw();
        let secret = match self.0 {
            Suite::Hybrid => decapsulate::<XWing>(&private, server_share),
            Suite::X25519 => decapsulate::<X25519HkdfSha256>(&private, server_share),
            Suite::P384 => decapsulate::<DhP384HkdfSha384>(&private, server_share),
        };
        secret.map_err(|_| Code::HandshakeInvalid.because("the server's share is not usable"))
    }
}

/// The server's side: the suite that the client chose, a fresh `pk_server`, and the tentative secret.
pub fn answer_share(client_share: &[u8]) -> Result<(Suite, Bytes, Secret)> {
    let key = PublicKey::from_cose(client_share)?;
    let is_of = |suite: &Suite| PublicKey::from_raw(*suite, key.raw().into()).is_ok();
    let suite = [Suite::X25519, Suite::P384].into_iter().find(is_of).unwrap_or(Suite::Hybrid);
    let answered = match suite {
        Suite::Hybrid => encapsulate::<XWing>(key.raw()),
        Suite::X25519 => encapsulate::<X25519HkdfSha256>(key.raw()),
        Suite::P384 => encapsulate::<DhP384HkdfSha384>(key.raw()),
    };
    let (share, secret) =
        answered.map_err(|_| Code::HandshakeInvalid.because("the client's share is not usable"))?;
    Ok((suite, share, secret))
}

/// `pk_server` as the COSE_Key that a result binds.
pub fn server_key(suite: Suite, share: &Bytes) -> Result<Bytes> {
    if suite != Suite::Hybrid {
        return Ok(PublicKey::from_raw(suite, share.to_vec())?.to_cose());
    }
    ensure!(share.len() == HYBRID_SHARE_LEN, Malformed, "a hybrid share has {HYBRID_SHARE_LEN} bytes");
    Ok(Labelled::default().with(1, &KTY_AKP).with(3, &ALG_HYBRID_SHARE).with(-1, share).encode().into())
}

fn encapsulate<M: Kem>(public: &[u8]) -> Result<(Bytes, Secret), HpkeError> {
    let public = M::PublicKey::from_bytes(public)?;
    let (share, context) =
        hpke::setup_sender::<ExportOnlyAead, HkdfSha384, M>(&OpModeS::Base, &public, INFO)?;
    Ok((share.to_bytes().to_vec().into(), exported(|out| context.export(b"", out))))
}

fn decapsulate<M: Kem>(private: &Secret, share: &[u8]) -> Result<Secret, HpkeError> {
    let (private, share) = (M::PrivateKey::from_bytes(private.expose())?, M::EncappedKey::from_bytes(share)?);
    let context =
        hpke::setup_receiver::<ExportOnlyAead, HkdfSha384, M>(&OpModeR::Base, &private, &share, INFO)?;
    Ok(exported(|out| context.export(b"", out)))
}

fn exported(export: impl FnOnce(&mut [u8]) -> Result<(), HpkeError>) -> Secret {
    Secret::filled(KEY_LEN, |out| export(out).expect("HKDF can always yield one block"))
}
