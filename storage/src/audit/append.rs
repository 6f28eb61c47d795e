use std::sync::Arc;

use keyvouch_protocol::{
    Bytes, Result,
    audit::{Head, Record},
    crypto::SigningKey,
    json,
};
use sqlx::AnyConnection;

use crate::sql::{Row, Statement, outage, sql};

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
        let ((mut head, last_position), mut rows) = (self.head(connection).await?, Vec::new());
        for (record, position) in records.iter().zip(last_position + 1..) {
            let text = json::encode(record);
            head.append(&text);
            let insert = sql!(
                "INSERT INTO audit_records (position, chain, seq, id, time, namespace, key, version, actor, outcome, record, hash)
                 VALUES {rows}",
                position,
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
            rows.push(insert);
        }
        Statement::run_together(rows, connection).await?;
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
    ///
    /// With it comes the last position in any chain.
    async fn head(&self, connection: &mut AnyConnection) -> Result<(Head, i64)> {
        let (last, last_checkpoint) = &self.last;
        let query = sql!(
            "SELECT (SELECT checkpoint FROM audit_chains WHERE chain = $1) AS checkpoint,
                    (SELECT COALESCE(MAX(position), 0) FROM audit_records) AS position",
            &*last.chain
        );
        let row = query.rows(connection).await?.pop().ok_or_else(|| outage("a query gave no row"))?;
        let stored: Vec<u8> = row.nullable("checkpoint", Row::get)?.unwrap_or_default();
        let position = row.get("position")?;
        if stored == **last_checkpoint {
            return Ok((last.clone(), position));
        }
        let head = Head::verify(&stored, &self.deployment.public().id()).ok();
        head.filter(|head| head.chain == last.chain && head.seq > last.seq)
            .map(|head| (head, position))
            .ok_or_else(|| {
                outage(format!(
                    "the head of the audit chain {:?} was tampered with; start another with --replica",
                    last.chain
                ))
            })
    }
}
