//! The Verifier's appraisal: from authentic claims to a judgement that it can sign.

use keyvouch_evidence::{Claims, platform};
use keyvouch_protocol::{
    Code, Result, Timestamp,
    appraisal::{Appraisal, Basis, Facts, Matched, SOFTWARE, Vector, claim},
    audit::Check,
    kbs::SignedHandshake,
    reference::Reference,
};

use crate::{
    Denial,
    reference::{self, CREDENTIAL, REVOCATION, TCB, failures},
};

/// References that an explanation shows, nearest first.
const NEAREST: usize = 3;

/// What speaks for a guest.
#[derive(Clone, Copy, Debug)]
pub enum Witness<'a> {
    /// Authentic Evidence.
    Hardware(&'a Claims),
    /// What authentic Evidence showed a moment ago, in Trustee's handshake.
    Handshake(&'a SignedHandshake),
    /// Nothing but its enrolment credential.
    Software,
}

impl Witness<'_> {
    /// The claims to judge.
    pub fn facts(self) -> Facts {
        match self {
            Self::Hardware(claims) => claims.facts().clone(),
            Self::Handshake(handshake) => handshake.get().facts.clone(),
            Self::Software => Facts::new(SOFTWARE, Basis::Software),
        }
    }
}

/// A guest that matches at least one reference. Only [`appraise`] makes one.
#[derive(Debug)]
pub struct Appraised(Appraisal);

impl Appraised {
    /// The judgement.
    pub fn get(&self) -> &Appraisal {
        &self.0
    }
}

/// Matches a guest against references of its namespace. Values from two references never combine.
pub fn appraise(
    witness: Witness<'_>,
    references: &[Reference],
    credential: Option<&str>,
    now: Timestamp,
) -> Result<Appraised, Box<Denial>> {
    let facts = witness.facts();
    let (mut matched, mut missed) = (Vec::new(), Vec::new());
    for reference in references {
        let checks = reference::compare(reference, &facts, credential, now);
        if failures(&checks).next().is_none() {
            matched.push(Matched { id: reference.id.clone(), name: reference.name.local().into() });
        } else {
            missed.push(checks);
        }
    }
    if matched.is_empty() {
        return Err(Box::new(explain(&facts, missed)));
    }
    Ok(Appraised(Appraisal { vector: vector(&facts), facts, references: matched }))
}

/// The AR4SI vector of a guest that matched a reference.
fn vector(facts: &Facts) -> Vector {
    let mut vector = vec![(claim::INSTANCE_IDENTITY, 2)];
    if let Ok(platform) = platform::named(&facts.platform) {
        let unless_debug = if facts.debug { 96 } else { 2 };
        vector.push((claim::EXECUTABLES, 3));
        vector.push((claim::HARDWARE, if facts.tcb_problem().is_some() { 32 } else { 2 }));
        vector.push((claim::CONFIGURATION, unless_debug));
        vector.extend(platform.hides_memory.then_some((claim::RUNTIME_OPAQUE, unless_debug)));
    }
    vector.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn explain(facts: &Facts, mut missed: Vec<Vec<Check>>) -> Denial {
    missed.sort_by_key(|checks| failures(checks).count());
    let only = |claim: &str| {
        missed.iter().any(|checks| failures(checks).all(|check| check.claim.starts_with(claim)))
    };
    let public = if only(REVOCATION) {
        // That is the broker's lack and not the guest's fault, so it is an outage.
        Code::EndorsementMissing
            .because("this build is approved only with a current revocation list, and there is none")
    } else if only(CREDENTIAL) {
        Code::CredentialRequired.because("this build is approved only together with an enrolment credential")
    } else if only(TCB) {
        Code::TcbOutOfDate
            .because("this build is approved, but the host's TCB is below the reference's floor")
    } else if facts.debug {
        Code::DebugEnabled.because("the guest allows debugging, and matches no active reference")
    } else {
        Code::MeasurementRejected.because("the guest matches no active reference in its namespace")
    };
    let mut checks: Vec<_> = missed.into_iter().take(NEAREST).flatten().collect();
    if checks.is_empty() {
        checks.push(Check::new(
            "reference",
            "platform",
            "one that a reference names",
            &facts.platform,
            false,
        ));
    }
    Denial { cause: public.clone(), public, checks, operation: 0 }
}
