//! Intel TDX, through configfs-tsm. `/dev/tdx_guest` alone gives a report that only its own host can check.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_evidence::tdx::{PLATFORM, QUOTE};
use keyvouch_protocol::{Digest, Result, challenge::Evidence, ensure};

use super::{Attester, padded, tsm::Entry};

#[derive(Debug)]
struct Tdx(PathBuf);

/// The attester, if the file system under `root` has its interface.
pub(super) fn open(root: &Path) -> Result<Option<Arc<dyn Attester>>> {
    let is_tdx = Entry::provider(root)?.is_some_and(|provider| provider == "tdx_guest");
    Ok(is_tdx.then(|| Arc::new(Tdx(root.into())) as _))
}

impl Attester for Tdx {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        evidence(Entry::create(&self.0)?.report(&padded(report_data))?.report)
    }
}

fn evidence(quote: Vec<u8>) -> Result<Evidence> {
    ensure!(
        !quote.is_empty(),
        Unavailable,
        "the host gave no quote; is its quote generation service running?"
    );
    Ok(Evidence::new(PLATFORM.name).with(QUOTE, quote))
}

#[cfg(test)]
mod tests {
    use keyvouch_protocol::Code;

    use super::*;

    #[test]
    fn an_empty_quote_is_an_outage() {
        assert_eq!(evidence(Vec::new()).unwrap_err().code, Code::Unavailable);
        assert_eq!(evidence(vec![4]).unwrap().part(QUOTE), Some(&[4][..]));
    }
}
