//! TPM 2.0: a quote over all the PCRs of one bank.

mod commands;
mod link;

use std::{path::Path, sync::Arc};

pub(super) use commands::Tpm;
use keyvouch_evidence::tpm::{AK, Hash, MESSAGE, PCRS, PLATFORM, SIGNATURE};
use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence};
pub(super) use link::Address;

use super::{Attester, Hardware};

/// Quotes that are tried while something else keeps extending a PCR.
const ATTEMPTS: usize = 5;

#[derive(Debug)]
struct Quoting {
    address: Address,
    key: Option<u32>,
    banks: Vec<Hash>,
}

/// The attester, if a TPM was chosen or the file system under `root` has one.
pub(super) fn open(hardware: &Hardware, root: &Path) -> Result<Option<Arc<dyn Attester>>> {
    let Some(address) = Address::find(hardware.tpm.as_deref(), root)? else { return Ok(None) };
    Ok(Some(Arc::new(Quoting { address, key: hardware.tpm_key, banks: banks(hardware)? })))
}

impl Attester for Quoting {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        let mut tpm = Tpm::connect(&self.address)?;
        let key = self.key.map_or_else(|| tpm.derive_key(), Ok)?;
        let evidence = tpm.public_key(key).and_then(|public| {
            quote(
                &mut tpm,
                key,
                &self.banks,
                report_data,
                Evidence::new(PLATFORM.name).with(AK, public.der()),
            )
        });
        // Without a resource manager, a key that is left loaded takes one of about three slots.
        let flushed = if self.key.is_none() { tpm.flush(key) } else { Ok(()) };
        evidence.and_then(|evidence| flushed.map(|()| evidence))
    }
}

/// The banks to try, in order.
pub(super) fn banks(hardware: &Hardware) -> Result<Vec<Hash>> {
    let Some(name) = &hardware.tpm_bank else { return Ok(Hash::ALL.into()) };
    let bank = Hash::ALL.into_iter().find(|bank| bank.name().eq_ignore_ascii_case(name));
    bank.map(|bank| vec![bank])
        .ok_or_else(|| Code::BadInput.because(format!("{name:?} is not sha256, sha384 or sha512")))
}

/// Adds a quote and its PCRs, from the first of `banks` that is active.
pub(super) fn quote(
    tpm: &mut Tpm,
    key: u32,
    banks: &[Hash],
    nonce: &Digest,
    evidence: Evidence,
) -> Result<Evidence> {
    let active = banks.iter().find_map(|&bank| tpm.pcrs(bank).map(|pcrs| Some((bank, pcrs?))).transpose());
    let names: Vec<_> = banks.iter().map(|bank| bank.name()).collect();
    let inactive =
        || Code::BadInput.because(format!("the TPM has no active PCR bank of {}", names.join(" or ")));
    let (bank, mut before) = active.ok_or_else(inactive)??;
    for _ in 0..ATTEMPTS {
        let (message, signature) = tpm.quote(key, bank, &nonce.0)?;
        let after = tpm.pcrs(bank)?.ok_or_else(inactive)?;
        if after == before {
            return Ok(evidence.with(MESSAGE, message).with(SIGNATURE, signature).with(PCRS, after));
        }
        before = after;
    }
    Err(Code::Unavailable.because("the PCRs changed during every quote"))
}
