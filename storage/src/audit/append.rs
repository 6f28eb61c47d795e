use std::sync::Arc;

use keyvouch_protocol::{
    Bytes, Result,
    audit::{Head, Record},
    crypto::SigningKey,
    json,
};
use sqlx::AnyConnection;

use crate::sql::{outage, sql};

/// Extends this replica's chain.
pub(crate) struct Appender {
    deployment: Arc<SigningKey>,
    /// What this process last committed.
    last: (Head, Bytes),
}

impl Appender {
    pub(crate) fn new(chain: &str, deployment: Arc<SigningKey>) -> Self {
        Self { deployment, last: (Head::start(chain), Bytes::default()) }
    }

    /// Writes the records and a new checkpoint in the caller's transaction.
    pub(crate) async fn append(
        &self,
        connection: &mut AnyConnection,
        records: &[Record],
    ) -> Result<Option<(Head, Bytes)>> {
        if records.is_empty() {
            return Ok(None);
        }
        let mut head = self.head(connection).await?;
        for record in records {
            let text = json::encode(record);
            head.append(&text);
            let insert = sql!(
                "INSERT INTO audit_records (position, chain, seq, id, time, namespace, key, version, actor, outcome, record, hash)
                 VALUES ((SELECT COALESCE(MAX(position), 0) + 1 FROM audit_records), $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
                &*head.chain,
                head.seq,
                &*record.id,
                record.time,
                record.namespace.as_ref(),
                record.key.as_ref(),
                record.version,
                &*record.actor,
                record.outcome.to_string(),
                text,
                &head.hash.0[..],
            );
            insert.run(connection).await?;
        }
        let checkpoint = head.sign(&self.deployment);
        let update = sql!(
            "INSERT INTO audit_chains (chain, checkpoint, pruned) VALUES ($1, $2, $3)
             ON CONFLICT (chain) DO UPDATE SET checkpoint = excluded.checkpoint",
            &*head.chain,
            &*checkpoint,
            &[][..],
        );
        update.run(connection).await?;
        Ok(Some((head, checkpoint)))
    }

    pub(crate) fn committed(&mut self, appended: Option<(Head, Bytes)>) {
        if let Some(last) = appended {
            self.last = last;
        }
    }

    /// The stored head, which another process may have moved on. It is believed only if it is signed
    /// and not behind ours; otherwise the next checkpoint would bless whatever was done to the log.
    async fn head(&self, connection: &mut AnyConnection) -> Result<Head> {
        let (last, last_checkpoint) = &self.last;
        let row = sql!("SELECT checkpoint FROM audit_chains WHERE chain = $1", &*last.chain)
            .rows(connection)
            .await?
            .pop();
        let stored: Vec<u8> = row.map(|row| row.get("checkpoint")).transpose()?.unwrap_or_default();
        if stored == **last_checkpoint {
            return Ok(last.clone());
        }
        let head = Head::verify(&stored, &self.deployment.public().id()).ok();
        head.filter(|head| head.chain == last.chain && head.seq > last.seq).ok_or_else(|| {
            outage(format!(
                "the head of the audit chain {:?} was tampered with; start another with --replica",
                last.chain
            ))
        })
    }
}
