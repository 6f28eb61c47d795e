//! NVIDIA's management library, loaded at run time so that no build needs it.

#![allow(unsafe_code, reason = "calling a C library has no safe form")]

use std::{
    ffi::{c_int, c_uint, c_void},
    path::Path,
    ptr,
};

use keyvouch_protocol::{Code, Result, ensure};
use libloading::Library;

/// `nvmlDevice_t`.
type Device = *mut c_void;

/// `nvmlConfComputeSystemState_t`.
#[repr(C)]
#[derive(Default)]
pub(super) struct State {
    environment: c_uint,
    pub(super) confidential: c_uint,
    pub(super) developer_tools: c_uint,
}

/// `nvmlConfComputeGpuCertificate_t`.
#[repr(C)]
struct Certificates {
    chain_size: c_uint,
    attestation_chain_size: c_uint,
    chain: [u8; 0x1000],
    attestation_chain: [u8; 0x1400],
}

/// `nvmlConfComputeGpuAttestationReport_t`.
#[repr(C)]
struct Report {
    has_controller_report: c_uint,
    size: c_uint,
    controller_size: c_uint,
    nonce: [u8; 32],
    report: [u8; 0x2000],
    controller_report: [u8; 0x1000],
}

/// The library, initialised. It is safe to call from any thread.
#[derive(Debug)]
pub(super) struct Nvml(Library);

/// Calls a function of the library, whose parameters in `nvml.h` must be the types given.
macro_rules! call {
    ($library:expr, $name:literal $(, $argument:expr => $type:ty)*) => {{
        // SAFETY: the signature is the one in nvml.h, and each pointer is to a live value of the layout declared there.
        let status = unsafe { $library.get::<unsafe extern "C" fn($($type),*) -> c_int>($name.as_bytes()).map(|function| function($($argument),*)) };
        check($name, status)
    }};
}

impl Nvml {
    pub(super) fn load(path: &Path) -> Result<Self> {
        // SAFETY: loading runs the library's initialisers. It is the driver's own, or one that the user named.
        let library = unsafe { Library::new(path) };
        let library = library
            .map_err(|error| Code::BadInput.because(format!("cannot load {}: {error}", path.display())))?;
        call!(library, "nvmlInit_v2")?;
        Ok(Self(library))
    }

    pub(super) fn state(&self) -> Result<State> {
        let mut state = State::default();
        call!(self.0, "nvmlSystemGetConfComputeState", &raw mut state => *mut State).map(|()| state)
    }

    pub(super) fn count(&self) -> Result<u32> {
        let mut count = 0;
        call!(self.0, "nvmlDeviceGetCount_v2", &raw mut count => *mut c_uint).map(|()| count)
    }

    /// One GPU's report over `nonce`, and its chain.
    pub(super) fn attest(&self, index: u32, nonce: [u8; 32]) -> Result<(Vec<u8>, Vec<u8>)> {
        let mut device = ptr::null_mut();
        call!(self.0, "nvmlDeviceGetHandleByIndex_v2", index => c_uint, &raw mut device => *mut Device)?;
        let mut answer = Report {
            has_controller_report: 0,
            size: 0,
            controller_size: 0,
            nonce,
            report: [0; _],
            controller_report: [0; _],
        };
        call!(self.0, "nvmlDeviceGetConfComputeGpuAttestationReport", device => Device, &raw mut answer => *mut Report)?;
        let mut held = Certificates {
            chain_size: 0,
            attestation_chain_size: 0,
            chain: [0; _],
            attestation_chain: [0; _],
        };
        call!(self.0, "nvmlDeviceGetConfComputeGpuCertificate", device => Device, &raw mut held => *mut Certificates)?;
        let filled = |buffer: &[u8], size: c_uint| {
            let overrun = || {
                Code::Unavailable
                    .because(format!("NVML reports {size} bytes in a buffer of {}", buffer.len()))
            };
            buffer.get(..size as usize).map(<[u8]>::to_vec).ok_or_else(overrun)
        };
        Ok((
            filled(&answer.report, answer.size)?,
            filled(&held.attestation_chain, held.attestation_chain_size)?,
        ))
    }
}

impl Drop for Nvml {
    fn drop(&mut self) {
        // Nothing is left to do with a library that will not shut down.
        let _ = call!(self.0, "nvmlShutdown");
    }
}

fn check(name: &str, status: Result<c_int, libloading::Error>) -> Result<()> {
    let status =
        status.map_err(|_| Code::BadInput.because(format!("NVML has no {name}; update the driver")))?;
    ensure!(status == 0, Unavailable, "{name} failed with NVML error {status}");
    Ok(())
}
