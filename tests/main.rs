//! End-to-end tests, a module for each subject. Everything listens on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail by panicking")]

mod bad_input;
mod channel;
mod client;
mod docs;
mod endorsements;
mod enrolment;
mod faults;
mod identity;
mod interop;
mod issuers;
mod kbs;
mod kms;
mod operating;
mod platforms;
mod properties;
mod protocol;
mod references;
mod secrecy;
mod service;
mod story;
mod support;
mod upgrade;
mod vectors;
