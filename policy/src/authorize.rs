//! The only source of a [`Grant`]. It denies by default.

use keyvouch_protocol::{
    Name, Result, Timestamp,
    admin::KeyInfo,
    audit::{Check, Outcome, Record},
    bind::BoundKey,
    edek::Context,
    hpke,
    reference::Reference,
    release::Operation,
    session::OpenSession,
};

use crate::{
    Denial,
    gates::{self, Case},
    rego::Policy,
};

/// What storage says about the guest at this moment. Its result may be older.
#[derive(Debug)]
pub struct Standing<'a> {
    /// The references that its result names, as they are now.
    pub references: &'a [Reference],
    /// The id of the reference that its enrolment credential was made for.
    pub credential: Option<&'a str>,
    /// Whether its identity is still on record and not revoked.
    pub active: bool,
    /// Whether this is a dev deployment, which counts simulated Evidence as hardware.
    pub dev: bool,
}

/// What storage holds under the name that one operation asks for.
#[derive(Clone, Copy, Debug)]
pub struct Ask<'a> {
    /// The key.
    pub key: &'a KeyInfo,
    /// Its Rego policy, compiled.
    pub policy: Option<&'a Policy>,
}

/// Permission to carry out exactly these operations, sealed to exactly this key.
#[derive(Debug)]
pub struct Grant {
    recipient: hpke::PublicKey,
    session: Option<OpenSession>,
    permits: Vec<Permit>,
}

/// One operation of a [`Grant`].
#[derive(Debug)]
pub struct Permit {
    operation: Operation,
    key: Name,
    version: u32,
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
            Ok((name, version.unwrap_or(key.version)))
        };
        match decide(&mut checks) {
            Ok((key, version)) => {
                permits.push(Permit::new(operation, key, version, holder.record(operation, now)))
            }
            Err(cause) => {
                let public = gates::tell_caller(holder, standing, index);
                return Err(Box::new(Denial { cause, public, checks, operation: index }));
            }
        }
    }
    let (recipient, session) = bound.into_parts();
    Ok(Grant { recipient, session: Some(session), permits })
}

/// Lets an administrator have a fresh DEK to seal a file with. No grant lets one open an EDEK or read a secret.
pub fn authorize_sealing(
    administrator: &str,
    key: &KeyInfo,
    recipient: hpke::PublicKey,
    now: Timestamp,
) -> Result<Grant> {
    let operation = Operation::NewDataKey { key: key.name.clone(), context: Context::new() };
    gates::key_is_usable(key, &operation, None, &mut Vec::new())?;
    let record = Record::new(now, Some(key.name.namespace()), administrator, "seal", Outcome::Released);
    Ok(Grant {
        recipient,
        session: None,
        permits: vec![Permit::new(&operation, key.name.clone(), key.version, record)],
    })
}

impl Grant {
    /// The one key that the reply may be sealed to.
    pub fn recipient(&self) -> &hpke::PublicKey {
        &self.recipient
    }

    /// The session to spend. An administrator has none.
    pub fn session(&self) -> Option<&OpenSession> {
        self.session.as_ref()
    }

    /// The operations, in the order that they were asked for.
    pub fn permits(&self) -> &[Permit] {
        &self.permits
    }
}

impl Permit {
    fn new(operation: &Operation, key: Name, version: u32, mut record: Record) -> Self {
        (record.key, record.version) = (Some(key.clone()), Some(version));
        Self { operation: operation.clone(), key, version, record }
    }

    /// What to do.
    pub fn operation(&self) -> &Operation {
        &self.operation
    }

    /// The key and version to do it with.
    pub fn key(&self) -> (&Name, u32) {
        (&self.key, self.version)
    }

    /// The record that must be durable before the reply is sent.
    pub fn record(&self) -> &Record {
        &self.record
    }
}
