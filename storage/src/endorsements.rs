//! Vendors' certificates, revocation lists and TCB ratings.

use keyvouch_protocol::{
    Bytes, Code, Result, Timestamp,
    admin::{Endorsement, Page},
};

use crate::{
    Batch, Store,
    sql::{Row, sql},
};

/// Intel's collateral runs to tens of kilobytes, so pages are short.
const PAGE: usize = 100;
/// Seconds after its expiry from which one counts as that of a retired machine. It stays, for what it revokes.
const GIVEN_UP: u64 = 7 * 86_400;

impl Store {
    /// The endorsement with this id, and when to ask for a newer one.
    pub async fn endorsement(&self, id: &str) -> Result<Option<(Endorsement, Timestamp)>> {
        let read = |row: &Row| Ok((read(row)?, row.time("refresh")?));
        Ok(self.recall(sql!("SELECT * FROM endorsements WHERE id = $1", id), read).await?.pop())
    }

    /// A page of endorsements, by id.
    pub async fn endorsements(&self, after: Option<&str>) -> Result<Page<Endorsement>> {
        let rows = sql!(
            "SELECT * FROM endorsements WHERE id > $1 ORDER BY id LIMIT $2",
            after.unwrap_or_default(),
            PAGE as i64
        );
        let items = rows.all(&self.database, read).await?;
        Ok(Page { next: items.get(PAGE - 1).map(|last| last.id.clone()), items })
    }

    /// When the first of those whose ids start with `prefix` expires, leaving out those that were given up.
    pub async fn first_expiry(&self, prefix: &str, now: Timestamp) -> Result<Option<Timestamp>> {
        let query = sql!(
            "SELECT expires FROM endorsements WHERE substr(id, 1, length($1)) = $1 AND expires > $2 ORDER BY expires LIMIT 1",
            prefix,
            now.minus(GIVEN_UP),
        );
        query.one(&self.database, |row| row.time("expires")).await
    }

    /// The ids of those that should be refreshed by now, soonest to expire first.
    pub async fn endorsements_due(&self, now: Timestamp) -> Result<Vec<String>> {
        let rows = sql!("SELECT id FROM endorsements WHERE refresh <= $1 ORDER BY expires", now);
        rows.all(&self.database, |row| row.get("id")).await
    }
}

impl Batch {
    /// Stores an endorsement, or fails with `ALREADY_EXISTS` if a newer one is there: an old list may lack a revocation.
    pub fn put_endorsement(self, endorsement: &Endorsement, refresh: Timestamp) -> Self {
        let upsert = sql!(
            "INSERT INTO endorsements (id, body, issued, expires, refresh) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (id) DO UPDATE
             SET body = excluded.body, issued = excluded.issued, expires = excluded.expires, refresh = excluded.refresh
             WHERE excluded.issued >= endorsements.issued",
            &*endorsement.id,
            &*endorsement.body,
            endorsement.issued,
            endorsement.expires,
            refresh,
        );
        self.must(upsert, Code::AlreadyExists.because(format!("a newer {} is stored", endorsement.id)))
    }
}

fn read(row: &Row) -> Result<Endorsement> {
    Ok(Endorsement::builder()
        .id(row.get("id")?)
        .body(Bytes(row.get("body")?))
        .issued(row.time("issued")?)
        .expires(row.time("expires")?)
        .build())
}
