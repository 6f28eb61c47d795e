//! The two P-256 keys that sign credentials: one for tokens, and one for certificates.

use std::{sync::OnceLock, time::Duration};

use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, EcdsaSigningAlgorithm, KeyPair};
use base64::{Engine, engine::general_purpose::STANDARD};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyUsagePurpose, PublicKeyData, SanType, SignatureAlgorithm,
};
use serde_json::{Value, json};

use super::{Form, Issue, TrustDomain, WorkloadKey, key::Kind, wit};
use crate::{
    Bytes, Code, Digest, Error, Result, Secret, Timestamp, cbor,
    crypto::{self, b64u},
    jws, limits,
};

/// What stands before and after the scalar in a P-256 ECPrivateKey (RFC 5915).
const SEC1: [&[u8]; 2] =
    [b"\x30\x31\x02\x01\x01\x04\x20", b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];

/// One generation's issuer. Only the seed is kept, so that a locked seed leaves no lasting copy.
#[derive(Debug)]
pub struct Issuer {
    seed: Secret,
    token_key: WorkloadKey,
    authority_key: WorkloadKey,
    /// ECDSA is randomised, so this is made once, for a bundle that reads the same each time.
    authority: OnceLock<Bytes>,
}

#[derive(Clone, Copy)]
enum Role {
    Tokens,
    Certificates,
}

impl Issuer {
    /// The issuer that follows from `seed`.
    pub fn new(seed: Secret) -> Result<Self> {
        let public = |role| {
            let der = aws_lc_rs::encoding::AsDer::as_der(pair(&seed, role)?.public_key()).map_err(failed)?;
            WorkloadKey::from_der(der.as_ref())
        };
        let (token_key, authority_key) = (public(Role::Tokens)?, public(Role::Certificates)?);
        Ok(Self { seed, token_key, authority_key, authority: OnceLock::new() })
    }

    /// A token's text, or a CBOR array of a certificate and then `bundle`.
    pub fn issue(&self, issue: &Issue<'_>, bundle: &[Bytes]) -> Result<Secret> {
        let subject = issue.domain.subject(issue.name);
        let mut claims =
            json!({ "sub": subject, "jti": issue.id, "iat": issue.issued_at.0, "exp": issue.expires.0 });
        let kind = match (issue.form, issue.form.key()?) {
            (Form::X509Svid { .. }, Some(key)) => {
                let chain = [&[self.certify(issue, subject, &key)?], bundle].concat();
                return Ok(Secret::new(cbor::encode(&chain)));
            }
            (Form::Wit { .. }, Some(key)) => {
                claims["cnf"] = json!({ "jwk": key.to_jwk() });
                claims["cnf"]["jwk"]["alg"] = key.jose_names().first().copied().into();
                wit::TYPE
            }
            (Form::JwtSvid { audience }, _) => {
                claims["aud"] = json!([audience]);
                "JWT"
            }
            _ => return Err(Code::Malformed.because("the credential has no key")),
        };
        let signed = jws::signing_input(&json!({ "alg": "ES256", "typ": kind, "kid": self.kid() }), &claims);
        let signature = sign(&pair(&self.seed, Role::Tokens)?, signed.as_bytes())?;
        Ok(Secret::joined(&[signed.as_bytes(), b".", b64u(&signature).as_bytes()]))
    }

    /// The key that verifies its tokens.
    pub fn token_key(&self) -> &WorkloadKey {
        &self.token_key
    }

    /// That key as a member of a JWK Set, with this `use`.
    pub fn token_jwk(&self, purpose: &str) -> Value {
        let mut jwk = self.token_key.to_jwk();
        (jwk["use"], jwk["alg"], jwk["kid"]) = (purpose.into(), "ES256".into(), self.kid().into());
        jwk
    }

    /// Its root certificate as a member of a SPIFFE bundle.
    pub fn authority_jwk(&self, domain: &TrustDomain) -> Result<Value> {
        let mut jwk = self.authority_key.to_jwk();
        (jwk["use"], jwk["x5c"]) = ("x509-svid".into(), json!([STANDARD.encode(self.authority(domain)?.0)]));
        Ok(jwk)
    }

    /// Its root certificate in DER.
    pub fn authority(&self, domain: &TrustDomain) -> Result<Bytes> {
        if let Some(made) = self.authority.get() {
            return Ok(made.clone());
        }
        let made = self.authority_params(domain)?.self_signed(&self.signer()?).map_err(failed)?;
        Ok(self.authority.get_or_init(|| made.der().to_vec().into()).clone())
    }

    /// Everything but the key is ours to say, so a request cannot ask for another name or to be an authority.
    fn certify(&self, issue: &Issue<'_>, subject: String, key: &WorkloadKey) -> Result<Bytes> {
        let serial = hex::decode(issue.id).map_err(failed)?;
        let mut leaf = params(subject, &serial, issue.issued_at.minus(limits::CLOCK_SKEW), issue.expires)?;
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        leaf.use_authority_key_identifier_extension = true;
        let authority = rcgen::Issuer::new(self.authority_params(issue.domain)?, self.signer()?);
        Ok(leaf.signed_by(&Public(key), &authority).map_err(failed)?.der().to_vec().into())
    }

    /// A root is trusted for as long as the bundle lists it, so it has RFC 5280's date for no expiry.
    fn authority_params(&self, domain: &TrustDomain) -> Result<CertificateParams> {
        let (Digest(id), never) = (self.authority_key.thumbprint(), Timestamp(253_402_300_799));
        let mut root = params(format!("spiffe://{domain}"), &id[..16], Timestamp(0), never)?;
        root.distinguished_name.push(DnType::CommonName, format!("Root {}", hex::encode(&id[..8])));
        root.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        root.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(root)
    }

    fn signer(&self) -> Result<Signer<'_>> {
        Ok(Signer(pair(&self.seed, Role::Certificates)?, Public(&self.authority_key)))
    }

    fn kid(&self) -> String {
        b64u(&self.token_key.thumbprint().0)
    }
}

fn params(uri: String, serial: &[u8], from: Timestamp, until: Timestamp) -> Result<CertificateParams> {
    let time = |at: Timestamp| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(at.0);
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "Keyvouch");
    params.subject_alt_names = vec![SanType::URI(uri.try_into().map_err(failed)?)];
    params.serial_number = Some(serial.to_vec().into());
    (params.not_before, params.not_after) = (time(from), time(until));
    Ok(params)
}

fn pair(seed: &Secret, role: Role) -> Result<EcdsaKeyPair> {
    let (label, algorithm): (&[u8], &'static EcdsaSigningAlgorithm) = match role {
        Role::Tokens => (b"keyvouch/v1/tokens", &aws::ECDSA_P256_SHA256_FIXED_SIGNING),
        Role::Certificates => (b"keyvouch/v1/certificates", &aws::ECDSA_P256_SHA256_ASN1_SIGNING),
    };
    // One scalar in 2^32 is not below the group's order.
    let candidate = |counter: u8| {
        let der = Secret::joined(&[SEC1[0], crypto::derive(seed, &[counter], label).expose(), SEC1[1]]);
        EcdsaKeyPair::from_private_key_der(algorithm, der.expose()).ok()
    };
    (0..8).find_map(candidate).ok_or_else(|| failed(()))
}

fn sign(pair: &EcdsaKeyPair, message: &[u8]) -> Result<Vec<u8>> {
    Ok(pair.sign(&aws_lc_rs::rand::SystemRandom::new(), message).map_err(failed)?.as_ref().to_vec())
}

struct Public<'a>(&'a WorkloadKey);

impl PublicKeyData for Public<'_> {
    fn der_bytes(&self) -> &[u8] {
        &self.0.raw
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        match self.0.kind {
            Kind::Ed25519 => &rcgen::PKCS_ED25519,
            Kind::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            Kind::P384 => &rcgen::PKCS_ECDSA_P384_SHA384,
            Kind::Rsa => &rcgen::PKCS_RSA_SHA256,
        }
    }
}

/// In place of rcgen's own key pair, which keeps a copy of the key that is not wiped.
struct Signer<'a>(EcdsaKeyPair, Public<'a>);

impl PublicKeyData for Signer<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.1.der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.1.algorithm()
    }
}

impl rcgen::SigningKey for Signer<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        sign(&self.0, message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

fn failed<E>(_: E) -> Error {
    Code::Unavailable.because("the cryptographic library cannot make the credential")
}
