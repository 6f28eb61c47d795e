//! Trustee's sample TEE and sample device. They sign nothing, so only a dev deployment believes them.

use keyvouch_protocol::{
    Bytes, Code, Digest, Result,
    appraisal::{Basis, Facts},
    challenge::Evidence,
    json,
};
use serde::Deserialize;

use crate::{
    Claims, part,
    platform::{Form, Measurement, Platform},
};

/// The Evidence, in Trustee's JSON.
pub const REPORT: &str = "sample.json";
/// The measurement of every sample TEE.
pub const LAUNCH_DIGEST: &str = "abcde";

/// The sample TEE.
pub const PLATFORM: Platform = Platform {
    name: "sample",
    marked_by: &[&[REPORT]],
    files: &[REPORT],
    measurements: &[Measurement::identifying("launch_digest", Form::Text)],
    tcb: &[("svn", false), ("major_version", false), ("minor_version", false)],
    hides_memory: false,
    is_device: false,
};

/// The sample device.
pub const DEVICE: Platform =
    Platform { name: "sampledevice", measurements: &[], is_device: true, ..PLATFORM };

#[derive(Deserialize)]
struct Report {
    svn: String,
    report_data: Bytes,
}

pub(crate) fn read(evidence: &Evidence) -> Result<Claims> {
    let report: Report =
        json::decode(part(evidence, REPORT)?).map_err(|error| error.as_code(Code::EvidenceMalformed))?;
    let svn = report.svn.parse().map_err(|_| Code::EvidenceMalformed.because("svn is not a number"))?;
    let (mut facts, is_device) =
        (Facts::new(&evidence.platform, Basis::Simulated), evidence.platform == DEVICE.name);
    facts.tcb.insert("svn".into(), svn);
    if !is_device {
        facts.measurements.insert("launch_digest".into(), LAUNCH_DIGEST.into());
        facts.tcb.extend([("major_version".into(), 1), ("minor_version".into(), 4)]);
    }
    Ok(Claims { instance: is_device.then(Digest::default), ..Claims::new(facts, &report.report_data) })
}
