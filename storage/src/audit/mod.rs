//! The audit log: one hash chain for each replica, whose head is signed in every commit.

mod append;
mod prune;
mod verify;

pub(crate) use append::Appender;
use keyvouch_protocol::{
    Name, Result, Timestamp,
    admin::{Activity, ActivityQuery, AuditQuery, ChainQuery, KeyHolder, Page},
    audit::{Record, export::Heading},
    ensure,
};

use crate::{
    Store,
    sql::{PAGE, Row, number_cursor, page, sql},
};

/// Seconds after a request's start within which its records are dated.
const LONGEST_REQUEST: u64 = 120;

impl Store {
    /// The record with this id. Given a request's id: its denial, or else its first record.
    pub async fn audit_record(&self, id: &str) -> Result<Option<Record>> {
        let query = match request_time(id) {
            None => sql!("SELECT record FROM audit_records WHERE id = $1", id),
            Some(began) => sql!(
                "SELECT record FROM audit_records WHERE id >= $1 AND id < $2 AND record LIKE $3
                 ORDER BY outcome <> 'denied', position LIMIT 1",
                format!("{:08x}", began.0),
                format!("{:08x}", began.plus(LONGEST_REQUEST).0),
                // The last member, where nothing that a guest wrote can be.
                format!(r#"%"request_id":"{id}"}}"#),
            ),
        };
        query.one(&self.database, |row| row.json("record")).await
    }

    /// A page of records.
    pub async fn audit_records(&self, query: &AuditQuery) -> Result<Page<Record>> {
        // Several texts, because neither database uses an index for a condition that may be switched off.
        macro_rules! select {
            ($key:literal) => {
                if query.newest_first { select!("<", $key, "DESC") } else { select!(">", $key, "ASC") }
            };
            ($beyond:literal, $key:literal, $order:literal) => {
                concat!(
                    "SELECT position, record FROM audit_records WHERE position ", $beyond, " $1 AND ", $key,
                    " AND ($2 IS NULL OR namespace = $2) AND ($4 IS NULL OR outcome = $4) AND ($5 IS NULL OR actor = $5)
                      AND time >= $6 AND time < $7 ORDER BY position ", $order, " LIMIT $8"
                )
            };
        }
        let is_at_end = query.newest_first && query.after.is_none();
        let rows = sql!(
            if query.key.is_some() { select!("key = $3") } else { select!("$3 IS NULL") },
            if is_at_end { i64::MAX } else { number_cursor(query.after.as_deref())? },
            query.namespace.as_ref(),
            query.key.as_ref(),
            query.outcome.map(|outcome| outcome.to_string()),
            query.actor.as_deref(),
            query.since.unwrap_or_default(),
            query.until.unwrap_or(Timestamp(u64::MAX)),
            PAGE,
        );
        let rows =
            rows.all(&self.database, |row| Ok((row.get::<i64>("position")?, row.json("record")?))).await?;
        let Page { items, next } = page(rows, |(position, _)| position.to_string());
        Ok(Page { items: items.into_iter().map(|(_, record)| record).collect(), next })
    }

    /// Releases and denials over time.
    pub async fn activity(&self, query: &ActivityQuery) -> Result<Vec<Activity>> {
        ensure!(query.step > 0, BadInput, "the step is at least a second");
        let (since, step) = (query.since, u64::from(query.step));
        // A record's id starts with its time, and has an index.
        let rows = sql!(
            "SELECT (time - $2) / $3 AS slot, COUNT(CASE WHEN outcome = 'released' THEN 1 END) AS released,
                    COUNT(CASE WHEN outcome = 'denied' THEN 1 END) AS denied
             FROM audit_records WHERE id >= $1 AND time >= $2 AND outcome IN ('released', 'denied')
                 AND ($4 IS NULL OR namespace = $4) AND ($5 IS NULL OR key = $5) AND ($7 IS NULL OR actor = $7)
             GROUP BY 1 ORDER BY 1 LIMIT $6",
            format!("{:08x}", since.0),
            since,
            step,
            query.namespace.as_ref(),
            query.key.as_ref(),
            PAGE,
            query.actor.as_deref(),
        );
        let read = |row: &Row| {
            let from = since.plus(step.saturating_mul(row.number("slot")?));
            Ok(Activity { from, released: row.number("released")?, denied: row.number("denied")? })
        };
        rows.all(&self.database, read).await
    }

    /// A page of those who were given something under a key, by version.
    pub async fn holders(&self, key: &Name, after: Option<&str>) -> Result<Page<KeyHolder>> {
        let (version, actor) = after.map(|after| after.split_once('/').unwrap_or((after, ""))).unzip();
        let rows = sql!(
            "SELECT version, actor, COUNT(*) AS releases, MIN(time) AS earliest, MAX(time) AS latest FROM audit_records
             WHERE key = $1 AND outcome = 'released' AND (version, actor) > ($2, $3)
             GROUP BY version, actor ORDER BY version, actor LIMIT $4",
            key,
            number_cursor(version)?,
            actor.unwrap_or_default(),
            PAGE,
        );
        let read = |row: &Row| {
            Ok(KeyHolder::builder()
                .version(row.number("version")?)
                .actor(row.get("actor")?)
                .releases(row.number("releases")?)
                .first(row.time("earliest")?)
                .last(row.time("latest")?)
                .build())
        };
        Ok(page(rows.all(&self.database, read).await?, |last| format!("{}/{}", last.version, last.actor)))
    }

    /// The first line of an export of the log as it is now.
    pub async fn export_heading(&self, now: Timestamp) -> Result<Heading> {
        Ok(Heading::sign(&self.deployment, now, &self.spans(&self.deployment.public().id()).await?))
    }

    /// The stored texts of some records of one chain, in order.
    pub async fn export_records(&self, query: &ChainQuery) -> Result<Vec<String>> {
        let rows = sql!(
            "SELECT record FROM audit_records WHERE chain = $1 AND seq > $2 AND seq <= $3 ORDER BY seq LIMIT $4",
            &*query.chain,
            query.after,
            query.until,
            PAGE
        );
        rows.all(&self.database, |row| row.get("record")).await
    }
}

/// A request's id has 32 hexadecimal digits, and the first eight are the time.
fn request_time(id: &str) -> Option<Timestamp> {
    let is_request = id.len() == 32 && id.bytes().all(|digit| digit.is_ascii_hexdigit());
    u64::from_str_radix(id.get(..8).filter(|_| is_request)?, 16).ok().map(Timestamp)
}
