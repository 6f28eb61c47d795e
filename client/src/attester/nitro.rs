//! AWS Nitro Enclaves, through the Nitro Security Module.

use std::{
    fs::File,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use aws_nitro_enclaves_nsm_api::{
    api::{Request, Response},
    driver::nsm_process_request,
};
use keyvouch_evidence::nitro::{DOCUMENT, PLATFORM};
use keyvouch_host::cannot;
use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence};

use super::Attester;

#[derive(Debug)]
struct Nitro(PathBuf);

/// The attester, if the file system under `root` has its device.
pub(super) fn open(root: &Path) -> Option<Arc<dyn Attester>> {
    let device = root.join("dev/nsm");
    device.exists().then(|| Arc::new(Nitro(device)) as _)
}

impl Attester for Nitro {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        let device = File::options().read(true).write(true).open(&self.0).map_err(cannot("open", &self.0))?;
        ask(report_data, |request| nsm_process_request(device.as_raw_fd(), request))
    }
}

fn ask(report_data: &Digest, module: impl FnOnce(Request) -> Response) -> Result<Evidence> {
    match module(Request::Attestation {
        user_data: Some(report_data.0.to_vec().into()),
        nonce: None,
        public_key: None,
    }) {
        Response::Attestation { document } => Ok(Evidence::new(PLATFORM.name).with(DOCUMENT, document)),
        other => {
            Err(Code::Unavailable.because(format!("the Nitro Security Module gave no document: {other:?}")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_binding_goes_in_user_data() {
        let module = |request| match request {
            Request::Attestation { user_data: Some(data), nonce: None, public_key: None } => {
                Response::Attestation { document: data.into_vec() }
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(ask(&Digest([7; 32]), module).unwrap().part(DOCUMENT), Some(&[7; 32][..]));
    }

    #[test]
    fn a_device_that_refuses_is_an_outage() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert_eq!(Nitro(file.path().into()).attest(&Digest::default()).unwrap_err().code, Code::Unavailable);
    }
}
