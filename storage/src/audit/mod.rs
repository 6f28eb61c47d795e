//! The audit log: one hash chain for each replica, whose head is signed in every commit.

mod append;
mod verify;

pub(crate) use append::Appender;
use keyvouch_protocol::{
    Code, Result,
    admin::{AuditQuery, Page},
    audit::Record,
};

use crate::{
    Store,
    sql::{PAGE, page, sql},
};

impl Store {
    /// The record with this id.
    pub async fn audit_record(&self, id: &str) -> Result<Option<Record>> {
        sql!("SELECT record FROM audit_records WHERE id = $1", id)
            .one(&self.database, |row| row.json("record"))
            .await
    }

    /// A page of records, oldest first.
    pub async fn audit_records(&self, query: &AuditQuery) -> Result<Page<Record>> {
        let after = query.after.as_deref().map_or(Ok(0), str::parse::<i64>);
        let rows = sql!(
            "SELECT position, record FROM audit_records
             WHERE position > $1 AND ($2 IS NULL OR namespace = $2) AND ($3 IS NULL OR key = $3)
               AND ($4 IS NULL OR outcome = $4) AND time >= $5
             ORDER BY position LIMIT $6",
            after.map_err(|_| Code::BadInput.because("`after` is not the `next` of a page"))?,
            query.namespace.as_ref(),
            query.key.as_ref(),
            query.outcome.map(|outcome| outcome.to_string()),
            query.since.unwrap_or_default(),
            PAGE,
        );
        let rows =
            rows.all(&self.database, |row| Ok((row.get::<i64>("position")?, row.json("record")?))).await?;
        let Page { items, next } = page(rows, |(position, _)| position.to_string());
        Ok(Page { items: items.into_iter().map(|(_, record)| record).collect(), next })
    }
}
