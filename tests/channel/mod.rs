//! Attested channels.
