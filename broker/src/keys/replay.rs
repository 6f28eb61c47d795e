//! Trying a draft policy on the decisions that the audit log holds.

use keyvouch_policy::{Policy, replay};
use keyvouch_protocol::{
    Class, Name, Result,
    admin::{AuditQuery, PolicyTest, Replay, Reversal},
};

use crate::{admin::Admin, broker::off_thread};

impl Admin {
    pub(crate) async fn test_policy(&self, name: &Name, test: PolicyTest) -> Result<Replay> {
        let (key, mut query) = (self.key(name).await?, AuditQuery::default());
        (query.namespace, query.key) = (Some(name.namespace().clone()), Some(name.clone()));
        (query.since, query.after) = (test.since, test.after);
        let page = self.broker.store.audit_records(&query).await?;
        let run = move || {
            // Not through the cache: a draft that overruns must not stall a live policy with the same text.
            let (draft, mut report) = (Policy::compile(&test.policy)?, Replay::default());
            report.next = page.next;
            for record in page.items {
                let denial = match replay(&draft, &key, &record) {
                    None => continue,
                    Some(Err(outage)) if outage.code.class() == Class::Unavailable => return Err(outage),
                    Some(verdict) => verdict.err().map(|denial| denial.detail),
                };
                report.replayed += 1;
                if denial.is_some() != record.code.is_some() {
                    let reversal = Reversal::builder().id(record.id).time(record.time).actor(record.actor);
                    report.changes.push(reversal.action(record.action).denial(denial).build());
                }
            }
            Ok(report)
        };
        off_thread(run).await?
    }
}
