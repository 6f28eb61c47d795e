//! How many identities and records of denials one guest can add to the database.

use std::{num::NonZeroU32, time::Duration};

use governor::Quota;
use keyvouch_protocol::{Digest, Result, appraisal::Facts, cbor, ensure};
use keyvouch_storage::Identity;

use super::allowance::Allowances;

/// Of each: this many at once, and then one for each period.
const BURST: NonZeroU32 = NonZeroU32::new(100).unwrap();
const PERIOD: Duration = Duration::from_secs(60);
/// How many times that a whole build may have.
const FLEET: NonZeroU32 = NonZeroU32::new(100).unwrap();

/// What a guest cannot change by enrolling again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    /// A running instance, or an identity that took a credential to make.
    Guest(Digest),
    /// All the guests of a build, where the platform does not tell them apart.
    Build(Digest),
}

impl Source {
    pub(crate) fn of(instance: Option<Digest>, facts: &Facts) -> Self {
        let fixed =
            || facts.measurements.iter().filter(|(name, _)| !name.starts_with("rtmr")).collect::<Vec<_>>();
        instance
            .map_or_else(|| Self::Build(Digest::of(&cbor::encode(&(&facts.platform, fixed())))), Self::Guest)
    }

    pub(crate) fn of_identity(identity: &Identity) -> Self {
        match (identity.instance, &identity.credential) {
            (None, Some(_)) => Self::named(&identity.info.id),
            (instance, _) => Self::of(instance, &identity.info.facts),
        }
    }

    pub(crate) fn named(name: &str) -> Self {
        Self::Guest(Digest::of(name.as_bytes()))
    }

    fn quota(self) -> Quota {
        let times = if let Self::Build(_) = self { FLEET } else { NonZeroU32::MIN };
        let quota = Quota::with_period(PERIOD / times.get()).expect("the period is not zero");
        quota.allow_burst(BURST.saturating_mul(times))
    }
}

pub(crate) struct Guests {
    enrolments: Allowances<Source>,
    denials: Allowances<Source>,
}

impl Guests {
    pub(super) fn new() -> Self {
        Self { enrolments: Allowances::new(), denials: Allowances::new() }
    }

    pub(crate) fn admit_enrolment(&self, source: Source) -> Result<()> {
        let admitted = self.enrolments.spend(&source, source.quota());
        ensure!(admitted, RateLimited, "this guest enrols too often; it should keep its state directory");
        Ok(())
    }

    pub(crate) fn may_record_denial(&self, source: Source) -> bool {
        self.denials.spend(&source, source.quota())
    }
}
