//! End-to-end tests, a module for each subject. Everything listens on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail by panicking")]

mod story;
mod support;
