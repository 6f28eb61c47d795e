//! The TLS handshake messages that requests and authenticators are made of.

use std::collections::BTreeMap;

use keyvouch_evidence::reader::Reader;
use keyvouch_protocol::{Code, Result, ensure, limits};
use rustls::{SignatureScheme, pki_types::CertificateDer};

use super::CMW_ATTESTATION;

pub(super) const CERTIFICATE: u8 = 11;
pub(super) const CERTIFICATE_VERIFY: u8 = 15;
pub(super) const FINISHED: u8 = 20;
const CERTIFICATE_REQUEST: u8 = 13;
const CLIENT_CERTIFICATE_REQUEST: u8 = 17;
const SIGNATURE_ALGORITHMS: u16 = 13;
/// An entry's extensions have a two-byte length, and this one's type and two lengths take six bytes of that.
const CMW_LIMIT: usize = 0xffff - 6;

pub(super) fn request(from_server: bool, context: &[u8], schemes: &[SignatureScheme]) -> Vec<u8> {
    let schemes: Vec<u8> = schemes.iter().flat_map(|scheme| u16::from(*scheme).to_be_bytes()).collect();
    let extensions = [extension(SIGNATURE_ALGORITHMS, &sized(2, &schemes)), extension(CMW_ATTESTATION, b"")];
    message(request_type(from_server), &[sized(1, context), sized(2, &extensions.concat())].concat())
}

/// The context, and the schemes that the sender can verify.
pub(super) fn read_request(from_server: bool, bytes: &[u8]) -> Result<(&[u8], Vec<SignatureScheme>)> {
    let mut all = Reader::new("the request", bytes);
    let mut body = Reader::new("the request", read_message(&mut all, request_type(from_server))?);
    let (context, extensions) = (body.be_sized(1)?, read_extensions(&mut body)?);
    at_end(&[&all, &body])?;
    let asks = extensions.get(&CMW_ATTESTATION).is_some_and(|data| data.is_empty());
    ensure!(asks, Malformed, "the request does not ask for cmw_attestation");
    let list = extensions.get(&SIGNATURE_ALGORITHMS).copied().unwrap_or_default();
    let (pairs, _) = Reader::new("signature_algorithms", list).be_sized(2)?.as_chunks();
    Ok((context, pairs.iter().map(|pair| u16::from_be_bytes(*pair).into()).collect()))
}

/// A Certificate whose first entry carries `cmw`.
pub(super) fn certificate(context: &[u8], chain: &[CertificateDer<'_>], cmw: &[u8]) -> Result<Vec<u8>> {
    ensure!(
        cmw.len() <= CMW_LIMIT,
        LimitExceeded,
        "an authenticator holds {CMW_LIMIT} bytes of Evidence, not {}; use the passport model",
        cmw.len()
    );
    let (mut entries, mut extensions) = (Vec::new(), extension(CMW_ATTESTATION, &sized(2, cmw)));
    for certificate in chain {
        entries.extend([sized(3, certificate), sized(2, &std::mem::take(&mut extensions))].concat());
    }
    Ok(message(CERTIFICATE, &[sized(1, context), sized(3, &entries)].concat()))
}

/// The Certificate that a refusal's Finished covers, and that is never sent.
pub(super) fn empty_certificate(context: &[u8]) -> Vec<u8> {
    message(CERTIFICATE, &[sized(1, context), sized(3, b"")].concat())
}

/// The first certificate and its CMW. Only what was requested may be there.
pub(super) fn read_certificate<'a>(body: &'a [u8], context: &[u8]) -> Result<(&'a [u8], &'a [u8])> {
    let mut body = Reader::new("Certificate", body);
    ensure!(body.be_sized(1)? == context, Malformed, "it answers another request");
    let mut entries = Reader::new("Certificate", body.be_sized(3)?);
    let (leaf, mut extensions) = (entries.be_sized(3)?, read_extensions(&mut entries)?);
    let cmw = extensions.remove(&CMW_ATTESTATION).filter(|_| extensions.is_empty());
    let cmw = cmw.ok_or_else(|| Code::Malformed.because("its one extension is not cmw_attestation"))?;
    for _ in 1..limits::CHAIN {
        if !entries.rest().is_empty() {
            entries.be_sized(3)?;
            ensure!(entries.be(2)? == 0, Malformed, "only the first certificate may have an extension");
        }
    }
    let mut data = Reader::new("cmw_attestation", cmw);
    let cmw = data.be_sized(2)?;
    at_end(&[&body, &entries, &data]).map(|()| (leaf, cmw))
}

pub(super) fn certificate_verify(scheme: SignatureScheme, signature: &[u8]) -> Vec<u8> {
    message(CERTIFICATE_VERIFY, &[&u16::from(scheme).to_be_bytes()[..], &sized(2, signature)].concat())
}

pub(super) fn read_certificate_verify(body: &[u8]) -> Result<(SignatureScheme, &[u8])> {
    let mut body = Reader::new("CertificateVerify", body);
    let (scheme, signature) = (u16::from_be_bytes(body.array()?), body.be_sized(2)?);
    at_end(&[&body]).map(|()| (scheme.into(), signature))
}

pub(super) fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [vec![kind], sized(3, body)].concat()
}

pub(super) fn read_message<'a>(reader: &mut Reader<'a>, kind: u8) -> Result<&'a [u8]> {
    let [found] = reader.array()?;
    ensure!(found == kind, Malformed, "expected the handshake message {kind}, not {found}");
    reader.be_sized(3)
}

pub(super) fn at_end(readers: &[&Reader<'_>]) -> Result<()> {
    ensure!(readers.iter().all(|reader| reader.rest().is_empty()), Malformed, "it has bytes left over");
    Ok(())
}

fn request_type(from_server: bool) -> u8 {
    if from_server { CERTIFICATE_REQUEST } else { CLIENT_CERTIFICATE_REQUEST }
}

fn extension(kind: u16, data: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &sized(2, data)].concat()
}

fn read_extensions<'a>(reader: &mut Reader<'a>) -> Result<BTreeMap<u16, &'a [u8]>> {
    let (mut list, mut found) = (Reader::new("the extensions", reader.be_sized(2)?), BTreeMap::new());
    while !list.rest().is_empty() {
        let (kind, data) = (u16::from_be_bytes(list.array()?), list.be_sized(2)?);
        ensure!(found.insert(kind, data).is_none(), Malformed, "the extension {kind} is there twice");
    }
    Ok(found)
}

/// `bytes` after their length, in `width` bytes.
fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u64).to_be_bytes()[8 - width..], bytes].concat()
}
