//! Attested channels and their receipts, through the real `front` and `connect`.

mod interop;
mod meddling;
mod proxying;
mod receipts;
mod rig;
mod servers;
