//! Where endorsements come from, and which further roots are trusted.

use std::path::PathBuf;

use keyvouch_client::vendors::Vendors;
use keyvouch_protocol::Result;
use serde::{Deserialize, Serialize};

/// The table `[endorsements]`.
#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Endorsements")]
#[serde(default, deny_unknown_fields)]
pub struct EndorsementSettings {
    /// Ask no vendor, except at a URL that is given. `keyvouch endorsements import` then supplies the rest
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub offline: Option<bool>,
    /// AMD's Key Distribution Service, or a cache of it [default: AMD's, unless --dev or --offline]
    #[arg(long, value_name = "URL")]
    pub amd_kds_url: Option<String>,
    /// Intel's Provisioning Certification Service, or a PCCS [default: Intel's, unless --dev or --offline]
    #[arg(long, value_name = "URL")]
    pub intel_pcs_url: Option<String>,
    /// Also trust the TPM attestation keys that chain to a root in this file
    #[arg(long, value_name = "FILE")]
    pub tpm_roots: Option<PathBuf>,
}

impl EndorsementSettings {
    pub(crate) fn vendors(&self, dev: bool) -> Result<Vendors> {
        let offline = dev || self.offline == Some(true);
        Vendors::new(self.amd_kds_url.as_deref(), self.intel_pcs_url.as_deref(), offline)
    }
}
