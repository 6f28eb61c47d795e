//! Intel TDX: quotes of version 4 and 5, rated by Intel's collateral.

mod collateral;
mod endorse;
pub(crate) mod quote;
pub(crate) mod rating;

pub(crate) use collateral::Piece;
use endorse::Endorsed;
pub(crate) use endorse::Roots;
use keyvouch_protocol::{Result, Timestamp, appraisal::Facts, challenge::Evidence};
pub(crate) use quote::Quote;
use serde_json::{Value, json};

use crate::{
    Claims, Endorsements, event_log,
    platform::{Form, Measurement, Platform},
    tpm::Hash,
};

/// The quote, with its PCK chain inside.
pub const QUOTE: &str = "quote.bin";
/// Intel's TCB info, QE identity and revocation lists.
pub const COLLATERAL: &str = "collateral.json";
/// The firmware's event log.
pub const CCEL: &str = "ccel.bin";

pub(crate) const SEPT_VE_DISABLE: u64 = 1 << 28;
const REGISTER: Form = Form::Hex(&[48]);

/// The platform's description.
pub const PLATFORM: Platform = Platform {
    name: "tdx",
    marked_by: &[&[QUOTE]],
    files: &[QUOTE, COLLATERAL, CCEL],
    measurements: &[
        Measurement::identifying("mrtd", REGISTER),
        Measurement::identifying("rtmr0", REGISTER),
        Measurement::identifying("rtmr1", REGISTER),
        Measurement::identifying("rtmr2", REGISTER),
        Measurement::identifying("rtmr3", REGISTER),
        Measurement::identifying("mrconfigid", REGISTER),
        Measurement::identifying("td_attributes", Form::Hex(&[8])),
        Measurement::identifying("xfam", Form::Hex(&[8])),
        Measurement::optional("mrowner", REGISTER),
        Measurement::optional("mrownerconfig", REGISTER),
        Measurement::optional("mrseam", REGISTER),
        Measurement::optional("fmspc", Form::Hex(&[6])),
    ],
    // Intel's rating always applies, so no floor has to be written.
    tcb: &[("module", false), ("microcode", false), ("pce", false), ("qe", false), ("evaluation", false)],
    hides_memory: true,
    is_device: false,
};

/// `evidence` supplies the collateral and the log. On Azure the quote has another name, so it is given apart.
pub(crate) fn verify(
    roots: &Roots,
    quote: &Quote<'_>,
    evidence: &Evidence,
    held: &Endorsements,
    now: Timestamp,
) -> Result<Claims> {
    let endorsed = roots.endorse(quote, evidence, held, now)?;
    let (td, rating) = (&quote.td, &endorsed.rating);
    let mut facts = Facts::new(PLATFORM.name, endorsed.basis);
    facts.debug = quote.is_debug();
    facts.revocation_checked = true;
    facts.tcb_status = Some(rating.status.to_string());
    facts.advisories = rating.advisories.iter().cloned().collect();
    let tcb = [
        ("module", td.tee_tcb_svn[0].into()),
        ("microcode", td.tee_tcb_svn[2].into()),
        ("pce", endorsed.pck.pce_svn.into()),
        ("qe", rating.enclave_svn.into()),
        ("evaluation", endorsed.evaluation.into()),
    ];
    facts.tcb = tcb.map(|(name, version)| (name.into(), version)).into();
    let measurements: [(_, &[u8]); _] = [
        ("mrtd", &td.mr_td),
        ("rtmr0", &td.rt_mr0),
        ("rtmr1", &td.rt_mr1),
        ("rtmr2", &td.rt_mr2),
        ("rtmr3", &td.rt_mr3),
        ("mrconfigid", &td.mr_config_id),
        ("td_attributes", &td.td_attributes),
        ("xfam", &td.xfam),
        ("mrowner", &td.mr_owner),
        ("mrownerconfig", &td.mr_owner_config),
        ("mrseam", &td.mr_seam),
        ("fmspc", &endorsed.pck.fmspc),
    ];
    facts.measurements = measurements.map(|(name, value)| (name.into(), hex::encode(value))).into();

    let mut claims = Claims::new(facts, &td.report_data);
    claims.add_details(details(quote, &endorsed));
    if let Some(report) = quote.parsed.report.as_td15() {
        claims.add_details(json!({
            "tee_tcb_svn2": hex::encode(report.tee_tcb_svn2),
            "mr_servicetd": hex::encode(report.mr_service_td),
            "tcb_status_by_svn2": rating.current,
        }));
    }
    if let Some(log) = evidence.part(CCEL) {
        claims.add_details(json!({ "ccel": replay(log, quote)? }));
    }
    Ok(claims)
}

fn rtmrs<'a>(quote: &'a Quote<'_>) -> [&'a [u8]; 4] {
    [&quote.td.rt_mr0, &quote.td.rt_mr1, &quote.td.rt_mr2, &quote.td.rt_mr3]
}

/// The log's indices 1 to 4 are RTMR 0 to 3. A register that only the running guest extends is not in it.
fn replay(log: &[u8], quote: &Quote<'_>) -> Result<Value> {
    let replay = event_log::replay(CCEL, log, Hash::Sha384)?;
    let replayed = replay.check(CCEL, (1..).zip(rtmrs(quote)), |index| format!("RTMR {}", index - 1))?;
    let whole = (1..)
        .zip(rtmrs(quote))
        .all(|(index, value)| replayed.contains(&index) || crate::reader::all_zero(value));
    Ok(json!({ "events": replay.events, "used_bytes": replay.used_bytes, "replay_matches_rtmrs": whole }))
}

fn details(quote: &Quote<'_>, Endorsed { pck, rating, evaluation, .. }: &Endorsed) -> Value {
    let td = &quote.td;
    json!({
        "quote_version": quote.parsed.header.version,
        "body_type": quote.body_type,
        "quote_length": quote.bytes.len(),
        "trailing_bytes": quote.padding,
        "rtmrs": rtmrs(quote).map(hex::encode),
        "report_data": hex::encode(td.report_data),
        "mr_config_id": hex::encode(td.mr_config_id),
        "mr_owner": hex::encode(td.mr_owner),
        "mr_owner_config": hex::encode(td.mr_owner_config),
        "mr_seam": hex::encode(td.mr_seam),
        "sept_ve_disable": u64::from_le_bytes(td.td_attributes) & SEPT_VE_DISABLE != 0,
        "tee_tcb_svn": hex::encode(td.tee_tcb_svn),
        "pck_sgx_tcb": pck.cpu_svn,
        "pck_pcesvn": pck.pce_svn,
        "qe_isvsvn": rating.enclave_svn,
        "platform_tcb_status": rating.platform,
        "module_tcb_status": rating.module,
        "qe_tcb_status": rating.enclave,
        "advisory_ids": rating.advisories,
        "tcb_evaluation_data_number": evaluation,
    })
}

#[cfg(test)]
mod tests;
