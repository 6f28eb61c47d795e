//! The only source of a [`Grant`]. It denies by default.

use keyvouch_protocol::{
    Bytes, Digest, Name, Result, Timestamp,
    admin::{KeyInfo, KeyVersion, VersionInfo},
    audit::{Check, Outcome, Record},
    bind::BoundKey,
    edek::Context,
    ensure, hpke,
    recipient::Recipient,
    reference::Reference,
    release::Operation,
    session::OpenSession,
};

use crate::{
    Denial,
    gates::{self, Case},
    rego::Policy,
    trustee::Governance,
};

/// What storage says about the guest at this moment. Its result may be older.
#[derive(Debug)]
pub struct Standing<'a> {
    /// The references that its result names, as they are now. For an issuer's guest, those that it could match.
    pub references: &'a [Reference],
    /// The id of the reference that its enrolment credential was made for.
    pub credential: Option<&'a str>,
    /// Whether its identity is still on record and not revoked.
    pub active: bool,
    /// Whether this is a dev deployment, which counts simulated Evidence as hardware.
    pub dev: bool,
    /// For a guest of Trustee's protocol, the policies that were written for Trustee.
    pub trustee: Option<&'a Governance>,
}

/// What storage holds under the name that one operation asks for.
#[derive(Clone, Copy, Debug)]
pub struct Ask<'a> {
    /// The key.
    pub key: &'a KeyInfo,
    /// The versions that the request uses. One that is not here counts as missing.
    pub versions: &'a [VersionInfo],
    /// Its Rego policy, compiled.
    pub policy: Option<&'a Policy>,
}

/// Permission to carry out exactly these operations, sealed to exactly this key.
#[derive(Debug)]
pub struct Grant {
    recipient: Recipient,
    session: Option<OpenSession>,
    permits: Vec<Permit>,
}

/// One operation of a [`Grant`].
#[derive(Debug)]
pub struct Permit {
    operation: Operation,
    uses: KeyVersion,
    newest: u32,
    revision: u32,
    record: Record,
}

/// Decides a request as a whole. `lookup` gives the key with a name, if there is one.
pub fn authorize<'a>(
    bound: BoundKey,
    standing: &Standing<'_>,
    lookup: impl Fn(&Name) -> Option<Ask<'a>>,
    now: Timestamp,
) -> Result<Grant, Box<Denial>> {
    let holder = bound.holder();
    let mut permits = Vec::new();
    for (index, operation) in holder.operations().iter().enumerate() {
        let mut checks = Vec::new();
        let decide = |checks: &mut Vec<Check>| {
            let (name, version) = operation.target()?;
            let ask = lookup(&name).filter(|ask| ask.key.name == name);
            let key =
                gates::pass(&Case { holder, standing, operation, name: &name, version, ask, now }, checks)?;
            Ok((key, version))
        };
        match decide(&mut checks) {
            Ok((key, version)) => {
                permits.push(Permit::new(operation, key, version, holder.record(operation, now)))
            }
            Err(cause) => {
                let public = gates::tell_caller(holder, standing, index, now);
                return Err(Box::new(Denial { cause, public, checks, operation: index }));
            }
        }
    }
    let (recipient, session) = bound.into_parts();
    Ok(Grant { recipient, session, permits })
}

/// Lets an administrator have a fresh DEK to seal a file with. No grant lets one open an EDEK or read a secret.
pub fn authorize_sealing(
    administrator: &str,
    ask: Ask<'_>,
    recipient: hpke::PublicKey,
    now: Timestamp,
) -> Result<Grant> {
    let operation = Operation::NewDataKey { key: ask.key.name.clone(), context: Context::new() };
    for_administrator(administrator, "seal", ask, &operation, recipient, now)
}

/// Lets an administrator move an EDEK to the newest version of its own key, and of no other, which
/// might be one whose material they know.
pub fn authorize_rewrap(
    administrator: &str,
    ask: Ask<'_>,
    edek: Bytes,
    context: Context,
    now: Timestamp,
) -> Result<Grant> {
    // A rewrap yields no secret, and this grant could deliver none: nobody has the private half.
    let nobody = hpke::PrivateKey::generate(hpke::Suite::X25519).public().clone();
    for_administrator(administrator, "rewrap", ask, &Operation::Rewrap { edek, context }, nobody, now)
}

fn for_administrator(
    actor: &str,
    action: &str,
    ask: Ask<'_>,
    operation: &Operation,
    recipient: hpke::PublicKey,
    now: Timestamp,
) -> Result<Grant> {
    let (name, version) = operation.target()?;
    ensure!(name == ask.key.name, EdekInvalid, "the EDEK is not under {}", ask.key.name);
    gates::key_is_usable(ask, operation, version, &mut Vec::new())?;
    let mut record = Record::new(now, Some(name.namespace()), actor, action, Outcome::Released);
    record.context.clone_from(operation.context());
    Ok(Grant {
        recipient: Recipient::Hpke(recipient),
        session: None,
        permits: vec![Permit::new(operation, ask.key, version, record)],
    })
}

impl Grant {
    /// The one key that the reply may be sealed to.
    pub fn recipient(&self) -> &Recipient {
        &self.recipient
    }

    /// The session to spend. An administrator has none, and Trustee's handshake has spent its own.
    pub fn session(&self) -> Option<&OpenSession> {
        self.session.as_ref()
    }

    /// The operations, in the order that they were asked for.
    pub fn permits(&self) -> &[Permit] {
        &self.permits
    }
}

impl Permit {
    fn new(operation: &Operation, key: &KeyInfo, version: Option<u32>, mut record: Record) -> Self {
        let uses = KeyVersion::of(key, version.unwrap_or(key.version));
        (record.key, record.version) = (Some(key.name.clone()), Some(uses.version));
        match operation {
            Operation::Rewrap { .. } => {
                (record.outcome, record.detail) =
                    (Outcome::Changed, Some(format!("to version {}", key.version)));
            }
            Operation::Sign { message, .. } => {
                record.detail = Some(format!("over sha256:{}", Digest::of(message)))
            }
            _ => {}
        }
        Self { operation: operation.clone(), uses, newest: key.version, revision: key.revision, record }
    }

    /// What to do.
    pub fn operation(&self) -> &Operation {
        &self.operation
    }

    /// The key and version to do it with.
    pub fn uses(&self) -> &KeyVersion {
        &self.uses
    }

    /// The version that the answer is under: for a rewrap the newest, and otherwise the one that is used.
    pub fn yields(&self) -> KeyVersion {
        let rewraps = matches!(self.operation, Operation::Rewrap { .. });
        KeyVersion { version: if rewraps { self.newest } else { self.uses.version }, ..self.uses.clone() }
    }

    /// The revision of the key that was judged.
    pub fn revision(&self) -> u32 {
        self.revision
    }

    /// The record that must be durable before the reply is sent.
    pub fn record(&self) -> &Record {
        &self.record
    }
}
