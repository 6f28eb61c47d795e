//! Carrying endorsements in and out.

use keyvouch_evidence::endorsements::Wanted;
use keyvouch_protocol::{
    Class, Code, Result,
    admin::{Bundle, Endorsement, Imported},
    audit::{Outcome, Record},
    ensure,
};

use super::Admin;
use crate::endorsements;

impl Admin {
    /// What guests have needed lately, and this broker could not get.
    pub(crate) async fn missing_endorsements(&self) -> Result<Vec<String>> {
        let mut missing = Vec::new();
        for id in self.broker.flights.missed() {
            if self.broker.store.endorsement(&id).await?.is_none_or(|(held, _)| held.expires < self.now) {
                missing.push(id);
            }
        }
        missing.sort();
        Ok(missing)
    }

    /// Each is judged alone, so that one which expired on the way does not hold up the rest.
    pub(crate) async fn import_endorsements(&self, bundle: Bundle) -> Result<Vec<Imported>> {
        ensure!(
            bundle.version == Bundle::VERSION,
            UnsupportedVersion,
            "the bundle has version {}",
            bundle.version
        );
        let mut outcomes = Vec::new();
        for endorsement in bundle.endorsements {
            let outcome = Imported::builder().id(endorsement.id.clone());
            outcomes.push(match self.import_one(endorsement).await {
                Ok(()) => outcome.stored(true).build(),
                Err(newer) if newer.code == Code::AlreadyExists => outcome.stored(false).build(),
                Err(outage) if outage.code.class() == Class::Unavailable => return Err(outage),
                Err(refusal) => outcome.stored(false).error(Some(refusal)).build(),
            });
        }
        Ok(outcomes)
    }

    async fn import_one(&self, mut endorsement: Endorsement) -> Result<()> {
        let wanted = Wanted::from_id(&endorsement.id)?;
        let checked = self.broker.verifier.check_endorsement(&wanted, &endorsement.body, self.now);
        // Here a missing part is the bundle's fault, and no outage.
        let validity = checked.map_err(|error| match error.code.class() {
            Class::Unavailable => error.as_code(Code::CollateralInvalid),
            _ => error,
        })?;
        (endorsement.issued, endorsement.expires) = (validity.from, validity.until);
        let record = Record::new(self.now, None, self.actor(), "endorsement-import", Outcome::Changed);
        let record = record.detailed(format!("{}, issued {}", endorsement.id, endorsement.issued));
        self.narrow(endorsements::put(&wanted, &endorsement, self.now), record).await
    }
}
