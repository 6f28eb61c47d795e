//! Retention: deleting the oldest records, and signing where each chain now starts.

use keyvouch_protocol::{
    Bytes, Result, Timestamp,
    audit::{Head, Outcome, Record},
};

use crate::{
    Batch, Store,
    sql::{raced, sql},
};

/// Records that one commit deletes, so that releases never wait long for it.
const CHUNK: u64 = 5_000;

impl Store {
    /// Deletes the records from before `cutoff`, short of each chain's last.
    ///
    /// A chain is verified first, or else the new start would vouch for whatever had been done to it.
    pub async fn prune_audit(&self, cutoff: Timestamp, now: Timestamp) -> Result<()> {
        for span in self.spans(&self.deployment.public().id()).await? {
            let chain = &*span.end.chain;
            let oldest = sql!(
                "SELECT time FROM audit_records WHERE chain = $1 AND seq = $2",
                chain,
                span.start.seq + 1
            );
            let oldest = oldest.one(&self.database, |row| row.time("time")).await?;
            if oldest.is_some_and(|time| time >= cutoff) {
                continue;
            }
            let (mut cuts, mut is_old) = (Vec::<Head>::new(), true);
            let note = |at: &Head, time| {
                is_old &= time < cutoff && at.seq < span.end.seq;
                if is_old {
                    cuts.pop_if(|last| last.seq % CHUNK != 0);
                    cuts.push(at.clone());
                }
            };
            self.walk(&span, &[], note).await?;

            // Ed25519 signs the same bytes the same way, so this is what the row holds.
            let mut stored =
                if span.start.seq == 0 { Bytes::default() } else { span.start.sign_pruned(&self.deployment) };
            for cut in cuts {
                let signed = cut.sign_pruned(&self.deployment);
                let update = sql!(
                    "UPDATE audit_chains SET pruned = $2 WHERE chain = $1 AND pruned = $3",
                    chain,
                    &*signed,
                    &*stored
                );
                let record = Record::new(now, None, "broker", "audit-prune", Outcome::Changed)
                    .detailed(format!("chain {chain} up to record {}, from before {cutoff}", cut.seq));
                let delete = sql!("DELETE FROM audit_records WHERE chain = $1 AND seq <= $2", chain, cut.seq);
                self.commit(
                    Batch::default().must(update, raced("the audit log")).then(delete).record(record),
                )
                .await?;
                stored = signed;
            }
        }
        Ok(())
    }
}
