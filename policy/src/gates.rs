//! The built-in gates, in the order that explanations and `docs/policy.md` list them.

use std::collections::BTreeSet;

use keyvouch_protocol::{
    Code, Error, Name, Result, Timestamp,
    admin::{Accept, KeyInfo, Rules, VersionInfo},
    appraisal::{Appraisal, Basis, Facts, ISSUED, Tier, claim},
    audit::Check,
    bind::{Holder, Origin},
    ensure,
    release::Operation,
};

use crate::{
    Ask, Standing,
    reference::{self, failures},
    rego, trustee,
};

/// One operation of one guest.
pub(crate) struct Case<'a, 'k> {
    pub(crate) holder: &'a Holder,
    pub(crate) standing: &'a Standing<'a>,
    pub(crate) operation: &'a Operation,
    pub(crate) name: &'a Name,
    pub(crate) version: Option<u32>,
    pub(crate) ask: Option<Ask<'k>>,
    pub(crate) now: Timestamp,
}

/// The guest, and the exceptions that the key makes for it.
struct Guest<'a> {
    appraisal: &'a Appraisal,
    facts: &'a Facts,
    standing: &'a Standing<'a>,
    accept: &'a BTreeSet<Accept>,
    now: Timestamp,
}

type Gate = fn(&Guest<'_>, &mut Vec<Check>) -> Result<()>;
const GUEST_GATES: &[Gate] =
    &[identity_is_active, rests_on_hardware, debug_is_off, tcb_is_acceptable, appraisal_affirms];

/// Runs every gate, noting each comparison in `checks`, and stops at the first that fails.
pub(crate) fn pass<'k>(case: &Case<'_, 'k>, checks: &mut Vec<Check>) -> Result<&'k KeyInfo> {
    let ask @ Ask { key, policy, .. } = key_is_in_reach(case, checks)?;
    key_is_usable(ask, case.operation, case.version, checks)?;
    origin_is_accepted(case.holder.origin(), key, checks)?;
    guest_passes(case.holder.appraisal(), case.standing, &key.rules.accept, case.now, checks)?;
    an_allowed_reference_matches(case, key, checks)?;
    trustee::narrow(case, checks)?;
    rego::narrow(case, key, policy, checks)?;
    Ok(key)
}

/// What a refused caller is told. It depends on the guest alone, so a missing key reads like a forbidden one.
pub(crate) fn tell_caller(
    holder: &Holder,
    standing: &Standing<'_>,
    operation: usize,
    now: Timestamp,
) -> Error {
    let refused =
        format!("operation {} is refused: its key does not exist or is not for this guest", operation + 1);
    match guest_passes(holder.appraisal(), standing, &BTreeSet::new(), now, &mut Vec::new()) {
        Ok(()) => Code::AccessDenied.because(refused),
        Err(flaw) => flaw.code.because(format!("{refused}; {}", flaw.detail)),
    }
}

pub(crate) fn note(checks: &mut Vec<Check>, check: Check) -> bool {
    let passed = check.passed;
    checks.push(check);
    passed
}

/// Otherwise another tenant could approve the same public build, and have the host slip in a file under its own key.
fn key_is_in_reach<'k>(case: &Case<'_, 'k>, checks: &mut Vec<Check>) -> Result<Ask<'k>> {
    let (name, own) = (case.name, case.holder.namespace());
    let check = Check::new("namespace", "namespace", name.namespace(), own, name.namespace() == own);
    ensure!(note(checks, check), NamespaceMismatch, "{name} is outside the guest's namespace, {own}");
    checks.push(Check::new("key", "name", "an existing key", name, case.ask.is_some()));
    case.ask.ok_or_else(|| Code::KeyNotFound.because(format!("there is no key {name}")))
}

/// A wrapping key or a private key must never leave as if it were a secret.
pub(crate) fn key_is_usable(
    ask: Ask<'_>,
    operation: &Operation,
    version: Option<u32>,
    checks: &mut Vec<Check>,
) -> Result<()> {
    let (key, name, label) = (ask.key, &ask.key.name, operation.label());
    let usable = key.enabled && key.destroy_at.is_none();
    checks.push(Check::new("key", "state", "enabled", if usable { "enabled" } else { "disabled" }, usable));
    if let Some(at) = key.destroy_at {
        return Err(Code::KeyDestroyed.because(format!("{name} was marked for destruction at {at}")));
    }
    ensure!(usable, KeyDisabled, "{name} is disabled");
    let check =
        Check::new("key", "type", format!("one that can {label}"), key.kind, key.kind.serves(operation));
    ensure!(note(checks, check), WrongKeyType, "{name} has type {}, which cannot {label}", key.kind);
    version_is_usable(ask, version.unwrap_or(key.version), checks)?;
    if matches!(operation, Operation::Rewrap { .. }) {
        version_is_usable(ask, key.version, checks)?;
    }
    Ok(())
}

fn version_is_usable(ask: Ask<'_>, version: u32, checks: &mut Vec<Check>) -> Result<()> {
    let (name, found) = (&ask.key.name, ask.versions.iter().find(|known| known.version == version));
    let state = found.map_or("missing", VersionInfo::state);
    checks.push(Check::new("key", "version", "an enabled one", version, state == "enabled"));
    let code = match found {
        None => Code::KeyNotFound,
        Some(found) if found.destroyed || found.destroy_at.is_some() => Code::KeyDestroyed,
        Some(found) if !found.enabled => Code::VersionDisabled,
        Some(_) => return Ok(()),
    };
    Err(code.because(format!("version {version} of {name} is {state}")))
}

/// Only an ECA renewal with this deployment gives fresh Evidence for each request, from an identity that can be revoked here.
fn origin_is_accepted(origin: &Origin, key: &KeyInfo, checks: &mut Vec<Check>) -> Result<()> {
    let passed = match origin {
        Origin::Renewal => true,
        Origin::Kbs => key.rules.accept.contains(&Accept::Kbs),
        Origin::Issuer(name) => key.rules.accept.contains(&Accept::Issuer(name.clone())),
    };
    let check = Check::new("origin", "origin", "renewal, or accepted", origin, passed);
    ensure!(note(checks, check), OriginNotAccepted, "{} does not accept {origin}", key.name);
    Ok(())
}

pub(crate) fn guest_passes(
    appraisal: &Appraisal,
    standing: &Standing<'_>,
    accept: &BTreeSet<Accept>,
    now: Timestamp,
    checks: &mut Vec<Check>,
) -> Result<()> {
    let guest = Guest { appraisal, facts: &appraisal.facts, standing, accept, now };
    GUEST_GATES.iter().try_for_each(|gate| gate(&guest, checks))
}

/// A result outlives the moment that it was signed; a revocation must not wait for it to expire.
fn identity_is_active(guest: &Guest<'_>, checks: &mut Vec<Check>) -> Result<()> {
    let active = guest.standing.active;
    let check = Check::new("identity", "state", "active", if active { "active" } else { "revoked" }, active);
    ensure!(note(checks, check), IdentityRevoked, "the guest's identity is revoked");
    Ok(())
}

/// Without hardware, the host can read whatever the guest is given.
fn rests_on_hardware(guest: &Guest<'_>, checks: &mut Vec<Check>) -> Result<()> {
    let basis = guest.facts.basis;
    let passed = match basis {
        Basis::Hardware => true,
        Basis::Simulated => guest.standing.dev || guest.accept.contains(&Accept::Simulated),
        Basis::Software => guest.accept.contains(&Accept::Software),
        _ => false,
    };
    let check = Check::new("hardware", "basis", "hardware, or accepted", basis, passed);
    ensure!(note(checks, check), HardwareRequired, "the guest's Evidence is {basis}, not hardware");
    Ok(())
}

/// The host can read a debug guest's memory.
fn debug_is_off(guest: &Guest<'_>, checks: &mut Vec<Check>) -> Result<()> {
    let passed = !guest.facts.debug || guest.accept.contains(&Accept::Debug);
    let check = Check::new("debug", "debug", "false, or accepted", guest.facts.debug, passed);
    ensure!(note(checks, check), DebugEnabled, "the guest allows debugging");
    Ok(())
}

/// Where the vendor rates a TCB. Floors belong to references, and no key relaxes them.
fn tcb_is_acceptable(guest: &Guest<'_>, checks: &mut Vec<Check>) -> Result<()> {
    let Some(status) = guest.facts.tcb_problem() else { return Ok(()) };
    let passed = guest.accept.iter().any(|accept| match accept {
        Accept::Tcb(accepted) => accepted == status,
        Accept::TcbUntil(accepted, until) => accepted == status && guest.now <= *until,
        _ => false,
    });
    let check = Check::new("tcb", "tcb_status", "UpToDate, or accepted", status, passed);
    ensure!(note(checks, check), TcbOutOfDate, "the vendor rates the guest's TCB {status}");
    Ok(())
}

/// A binding says nothing of trustworthiness, so the whole vector is judged. Only a flaw that one of the
/// gates above has accepted may show in it.
fn appraisal_affirms(guest: &Guest<'_>, checks: &mut Vec<Check>) -> Result<()> {
    let vector = &guest.appraisal.vector;
    let required: &[&str] = match guest.facts.basis {
        Basis::Software => &[claim::INSTANCE_IDENTITY],
        _ if guest.facts.platform == ISSUED => &[claim::EXECUTABLES, claim::HARDWARE],
        _ => &[claim::INSTANCE_IDENTITY, claim::EXECUTABLES, claim::HARDWARE],
    };
    let accepted = |name: &str| match name {
        claim::CONFIGURATION | claim::RUNTIME_OPAQUE => guest.facts.debug,
        claim::HARDWARE => guest.facts.tcb_problem().is_some(),
        _ => false,
    };
    let names: BTreeSet<&str> = vector.keys().map(String::as_str).chain(required.iter().copied()).collect();
    for name in names {
        let value = vector.get(name).copied().unwrap_or(0);
        let check = Check::new(
            "appraisal",
            name,
            "affirming",
            value,
            Tier::of(value) == Tier::Affirming || accepted(name),
        );
        ensure!(note(checks, check), AppraisalDegraded, "the appraisal does not affirm {name}");
    }
    Ok(())
}

/// The reference is compared again, so that its revocation or expiry holds from the next request on.
fn an_allowed_reference_matches(case: &Case<'_, '_>, key: &KeyInfo, checks: &mut Vec<Check>) -> Result<()> {
    let appraisal = case.holder.appraisal();
    let (allowed, matched) = (&key.rules.allow, &appraisal.references);
    let allows = |id: &str| allowed.iter().any(|entry| entry.id == id);
    // An issuer answers for its own references. Ours it cannot name, so its guest is compared with each.
    let (is_outside, vouched) = match case.holder.origin() {
        Origin::Issuer(issuer) => (
            true,
            allows(&format!("{issuer}:{}", Rules::ANY)) || matched.iter().any(|entry| allows(&entry.id)),
        ),
        _ => (false, false),
    };
    // A secret from Trustee is open to any build because its policies narrow that, and they see no other guests.
    let allows_any = allows(Rules::ANY)
        && (*case.holder.origin() == Origin::Kbs || !key.rules.accept.contains(&Accept::Kbs));
    let is_candidate =
        |id: &str| (allows(id) || allows_any) && (is_outside || matched.iter().any(|entry| entry.id == id));
    let candidates: Vec<_> =
        case.standing.references.iter().filter(|reference| is_candidate(&reference.id)).collect();
    let [expected, seen] =
        [allowed, matched].map(|list| list.iter().map(|entry| &*entry.name).collect::<Vec<_>>().join(", "));
    checks.push(Check::new(
        "reference",
        "name",
        format!("one of [{expected}]"),
        &seen,
        vouched || !candidates.is_empty(),
    ));
    if vouched {
        return Ok(());
    }
    for reference in candidates {
        let compared = reference::compare(reference, &appraisal.facts, case.standing.credential, case.now);
        if failures(&compared).next().is_none() {
            return Ok(());
        }
        checks.extend(failures(&compared).cloned());
    }
    Err(Code::ReferenceNotAllowed
        .because(format!("{} allows no active reference that the guest matches", key.name)))
}
