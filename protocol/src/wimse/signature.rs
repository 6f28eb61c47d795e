//! HTTP message signatures (RFC 9421) in WIMSE's profile, revisions -03 to -07.

use std::collections::BTreeSet;

use aws_lc_rs::digest;
use base64::{Engine, engine::general_purpose::STANDARD};
use sfv::{BareItem, Dictionary, FieldType, InnerList, Item, ListEntry, Parser};

use super::{Message, WorkloadKey, field, proof, wpt};
use crate::{Code, Digest, Result, Timestamp, crypto::SigningKey, ensure, limits};

const TAG: &str = "wimse-workload-to-workload";
const LABEL: &str = "wimse";
/// A parameter of our own, with the attestation field's hash. A signature fails as a whole, so only this
/// shows that the fault is in that field, which is answered with 403. It never makes a request pass.
const ATTESTATION_HASH: &str = "attestation-hash";
const COMPONENT_LIMIT: usize = 32;
/// Each of these that a message has must be covered.
const GUARDED: [&str; 7] = [
    "content-type",
    field::DIGEST,
    field::AUTHORIZATION,
    field::TRANSACTION,
    field::WIT,
    field::EVIDENCE,
    field::RESULT,
];

/// The values of `Signature-Input` and `Signature` for a request that has all its other fields.
pub fn sign(
    request: &Message,
    key: &SigningKey,
    origin: &str,
    nonce: &str,
    now: Timestamp,
) -> Result<[String; 2]> {
    // Up to -06 the profile wants the second of these, and from -07 the last two.
    let derived = ["@method", "@request-target", "@path", "@query"].into_iter();
    let components = derived.chain(request.names());
    let components = components.map(quoted).collect::<Result<Vec<_>>>()?.join(" ");
    let (nonce, audience) = (quoted(nonce)?, quoted(&request.audience(origin))?);
    let (created, expires) = (now.0, now.plus(proof::LIFETIME).0);
    let mut input = format!(
        "{LABEL}=({components});created={created};expires={expires};nonce={nonce};tag=\"{TAG}\";wimse-aud={audience}"
    );
    if let Some(hash) = attestation_hash(request)? {
        input += &format!(";{ATTESTATION_HASH}=\"{hash}\"");
    }
    let signature = key.sign(Input::parse(&input)?.base(request, None)?.as_bytes());
    Ok([input, format!("{LABEL}=:{}:", STANDARD.encode(signature))])
}

/// Checks a request's signature, and returns its nonce.
pub fn verify(request: &Message, key: &WorkloadKey, origin: &str, now: Timestamp) -> Result<String> {
    let (input, audience) = (Input::of(request)?, request.audience(origin));
    ensure!(input.covers_target(""), ProofInvalid, "it does not cover the method and the target");
    ensure!(input.text("wimse-aud") == Some(&audience), ProofInvalid, "it is not for {audience:.200}");
    let (claimed, seen) = (input.text(ATTESTATION_HASH), attestation_hash(request)?);
    let belongs = claimed.is_none() || claimed == seen.as_deref();
    ensure!(belongs, AttestationInvalid, "the signature was made for another attestation field");
    input.verify(request, None, key, now)
}

/// Checks the signature of a response to a signed request.
pub fn verify_response(
    response: &Message,
    request: &Message,
    key: &WorkloadKey,
    now: Timestamp,
) -> Result<()> {
    let (input, asked) = (Input::of(response)?, Input::of(request)?);
    let covered = input.covers("\"@status\"") && input.covers_target(";req");
    ensure!(covered, ProofInvalid, "it does not cover the status, and the request's method and target");
    let answers = input.text("wimse-req-nonce").is_some_and(|nonce| asked.text("nonce") == Some(nonce));
    ensure!(answers, ProofInvalid, "it answers another request");
    input.verify(response, Some(request), key, now).map(drop)
}

/// The bytes that a message's signature is over. A response's has parts of its `request`.
pub fn base(message: &Message, request: Option<&Message>) -> Result<String> {
    Input::of(message)?.base(message, request)
}

/// The value of `Content-Digest` for a body.
pub fn content_digest(body: &[u8]) -> String {
    format!("sha-256=:{}:", STANDARD.encode(Digest::of(body).0))
}

/// A signature covers a body only through its digest, so a message with no digest may have no body.
pub fn check_body(message: &Message, body: &[u8]) -> Result<()> {
    if !message.has(field::DIGEST) {
        ensure!(body.is_empty(), ProofInvalid, "a signed message with a body needs a Content-Digest");
        return Ok(());
    }
    let digests = dictionary(&message.joined(field::DIGEST)?)?;
    let verdicts = [("sha-256", &digest::SHA256), ("sha-512", &digest::SHA512)].map(|(name, algorithm)| {
        digests.get(name).map(|claimed| bytes(claimed) == Some(digest::digest(algorithm, body).as_ref()))
    });
    let matches = verdicts.contains(&Some(true)) && !verdicts.contains(&Some(false));
    ensure!(matches, ProofInvalid, "Content-Digest is not the body's SHA-256 or SHA-512");
    Ok(())
}

/// The one member of `Signature-Input` that has WIMSE's tag.
struct Input {
    label: String,
    list: InnerList,
}

impl Input {
    fn of(message: &Message) -> Result<Self> {
        Self::parse(&message.joined(field::SIGNATURE_INPUT)?)
    }

    fn parse(text: &str) -> Result<Self> {
        let inputs = dictionary(text)?.into_iter().filter_map(|(label, entry)| match entry {
            ListEntry::InnerList(list) => Some(Self { label: label.as_str().into(), list }),
            ListEntry::Item(_) => None,
        });
        let mut tagged = inputs.filter(|input| input.text("tag") == Some(TAG));
        match (tagged.next(), tagged.next()) {
            (Some(input), None) if input.list.items.len() <= COMPONENT_LIMIT => Ok(input),
            _ => Err(Code::ProofInvalid.because(format!(
                "exactly one signature, of up to {COMPONENT_LIMIT} components, needs the tag {TAG}"
            ))),
        }
    }

    /// What requests and responses have in common.
    fn verify(
        &self,
        message: &Message,
        request: Option<&Message>,
        key: &WorkloadKey,
        now: Timestamp,
    ) -> Result<String> {
        for name in GUARDED.into_iter().filter(|name| message.has(name)) {
            let is_attestation = [field::EVIDENCE, field::RESULT].contains(&name);
            let code = if is_attestation { Code::AttestationInvalid } else { Code::ProofInvalid };
            if !self.covers(&quoted(name)?) {
                return Err(code.because(format!("the signature does not cover {name}")));
            }
        }
        let names_a_key = ["keyid", "alg"].into_iter().any(|name| self.list.params.contains_key(name));
        ensure!(!names_a_key, ProofInvalid, "it names a key or an algorithm, which only the WIT may");
        let (Some(created), Some(expires), Some(nonce)) =
            (self.time("created"), self.time("expires"), self.text("nonce"))
        else {
            return Err(Code::ProofInvalid.because("it lacks created, expires or nonce"));
        };
        ensure!(created <= now.plus(limits::CLOCK_SKEW), ProofInvalid, "it is dated {created}");
        proof::check_expiry(expires, now)?;

        let (signatures, base) =
            (dictionary(&message.joined(field::SIGNATURE)?)?, self.base(message, request)?);
        let signature = signatures.get(self.label.as_str()).and_then(bytes).unwrap_or_default();
        ensure!(
            key.signed(base.as_bytes(), signature),
            ProofInvalid,
            "the WIT's key did not sign this message"
        );
        Ok(nonce.into())
    }

    /// RFC 9421, 2.5.
    fn base(&self, message: &Message, request: Option<&Message>) -> Result<String> {
        let (mut base, mut seen) = (String::new(), BTreeSet::new());
        for item in &self.list.items {
            let identifier = item.serialize();
            base += &format!("{identifier}: {}\n", component(item, message, request)?);
            ensure!(seen.insert(identifier), ProofInvalid, "it lists a component twice");
        }
        let parameters = vec![ListEntry::InnerList(self.list.clone())].serialize().unwrap_or_default();
        Ok(format!("{base}\"@signature-params\": {parameters}"))
    }

    fn covers(&self, identifier: &str) -> bool {
        self.list.items.iter().any(|item| item.serialize() == identifier)
    }

    fn covers_target(&self, suffix: &str) -> bool {
        let covers = |name| self.covers(&format!("\"@{name}\"{suffix}"));
        covers("method") && (covers("request-target") || covers("path") && covers("query"))
    }

    fn text(&self, name: &str) -> Option<&str> {
        Some(self.list.params.get(name)?.as_string()?.as_str())
    }

    fn time(&self, name: &str) -> Option<Timestamp> {
        i64::from(self.list.params.get(name)?.as_integer()?).try_into().ok().map(Timestamp)
    }
}

fn component(item: &Item, message: &Message, request: Option<&Message>) -> Result<String> {
    let unsupported =
        || Code::ProofInvalid.because(format!("the component {:.60} is not supported", item.serialize()));
    let source = match (item.params.len(), item.params.get("req")) {
        (0, _) => message,
        (1, Some(BareItem::Boolean(true))) => request.ok_or_else(unsupported)?,
        _ => return Err(unsupported()),
    };
    let (path, query) = source.path_and_query();
    match (item.bare_item.as_string().ok_or_else(unsupported)?.as_str(), source.status) {
        ("@method", None) => Ok(source.method().into()),
        ("@request-target", None) => Ok(source.target.clone()),
        ("@path", None) => Ok(path.into()),
        ("@query", None) => Ok(format!("?{query}")),
        ("@status", Some(status)) => Ok(status.to_string()),
        (name, _) if name.starts_with('@') => Err(unsupported()),
        (name, _) => source.joined(name),
    }
}

fn attestation_hash(request: &Message) -> Result<Option<String>> {
    Ok(request.one(field::EVIDENCE)?.or(request.one(field::RESULT)?).map(wpt::hash))
}

fn dictionary(text: &str) -> Result<Dictionary> {
    Parser::new(text)
        .parse()
        .map_err(|error| Code::ProofInvalid.because(format!("a field is malformed: {error}")))
}

fn bytes(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(item) => item.bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}

fn quoted(text: &str) -> Result<String> {
    let text = sfv::StringRef::from_str(text)
        .map_err(|_| Code::BadInput.because("a URL must be printable ASCII"))?;
    Ok(Item::new(text).serialize())
}
