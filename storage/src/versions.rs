//! The versions of keys, a row for each. Material comes in and goes out wrapped.

use keyvouch_protocol::{
    Bytes, Name, Result, Timestamp,
    admin::{KeyVersion, Page, VersionInfo},
};

use crate::{
    Batch, Store, Wrapped,
    sql::{PAGE, Row, Statement, number_cursor, page, raced, sql},
};

impl Store {
    /// One version of a key.
    pub async fn key_version(&self, name: &Name, version: u32) -> Result<Option<VersionInfo>> {
        Ok(self.recall(select(name, version), read).await?.pop())
    }

    /// The material of a version that was usable a moment ago.
    pub async fn material(&self, of: &KeyVersion) -> Result<Wrapped> {
        let read = |row: &Row| row.nullable("wrapped", |row, _| Wrapped::read(row));
        select(&of.key, of.version).one(&self.database, read).await?.flatten().ok_or_else(|| raced(&of.key))
    }

    /// A page of a key's versions, oldest first.
    pub async fn key_versions(&self, name: &Name, after: Option<&str>) -> Result<Page<VersionInfo>> {
        let rows = sql!(
            "SELECT * FROM key_versions WHERE namespace = $1 AND name = $2 AND version > $3 ORDER BY version LIMIT $4",
            name.namespace(),
            name.local(),
            number_cursor(after)?,
            PAGE,
        );
        Ok(page(rows.all(&self.database, read).await?, |last| last.version.to_string()))
    }

    /// Some of the versions whose waiting period had ended by `time`.
    pub async fn versions_to_destroy(&self, time: Timestamp) -> Result<Vec<KeyVersion>> {
        let rows = sql!(
            "SELECT namespace, name, v.version, type, held_in FROM key_versions v JOIN keys USING (namespace, name)
             WHERE v.destroy_at <= $1 AND wrapped IS NOT NULL ORDER BY held_in IS NOT NULL LIMIT $2",
            time,
            PAGE
        );
        rows.all(&self.database, read_identity).await
    }
}

impl Batch {
    /// Stores a new version.
    pub fn add_key_version(
        self,
        of: &KeyVersion,
        material: &Wrapped,
        public: Option<&Bytes>,
        now: Timestamp,
    ) -> Self {
        self.while_under(&material.root).then(sql!(
            "INSERT INTO key_versions (namespace, name, version, root, epoch, wrapped, public, enabled, created)
             VALUES ($1, $2, $3, $4, $5, $6, $7, 1, $8)",
            of.key.namespace(),
            of.key.local(),
            of.version,
            &*material.root.name,
            material.root.epoch,
            &*material.bytes,
            public.map(|der| &der[..]),
            now,
        ))
    }

    /// Stores the state of a version that still has its material.
    pub fn update_version(self, name: &Name, version: &VersionInfo) -> Self {
        let update = sql!(
            "UPDATE key_versions SET enabled = $4, destroy_at = $5
             WHERE namespace = $1 AND name = $2 AND version = $3 AND wrapped IS NOT NULL",
            name.namespace(),
            name.local(),
            version.version,
            version.enabled,
            version.destroy_at,
        );
        self.must(update, raced(name))
    }

    /// Marks every version for destruction at `time`, except those that are marked already.
    pub fn doom_versions(self, name: &Name, time: Timestamp) -> Self {
        self.then(sql!(
            "UPDATE key_versions SET destroy_at = $3 WHERE namespace = $1 AND name = $2 AND (destroy_at IS NULL OR destroy_at > $3)",
            name.namespace(),
            name.local(),
            time,
        ))
    }

    /// Calls off the destruction of every version that is still waiting.
    pub fn spare_versions(self, name: &Name, now: Timestamp) -> Self {
        self.then(sql!(
            "UPDATE key_versions SET destroy_at = NULL WHERE namespace = $1 AND name = $2 AND destroy_at > $3",
            name.namespace(),
            name.local(),
            now,
        ))
    }

    /// Erases the material of a version whose waiting period had ended by `time`.
    pub fn destroy_version(self, of: &KeyVersion, time: Timestamp) -> Self {
        let update = sql!(
            "UPDATE key_versions SET wrapped = NULL
             WHERE namespace = $1 AND name = $2 AND version = $3 AND destroy_at <= $4 AND wrapped IS NOT NULL",
            of.key.namespace(),
            of.key.local(),
            of.version,
            time,
        );
        self.must(update, raced(&of.key))
    }
}

/// By the whole primary key, so the number of other versions does not matter.
pub(crate) fn select(name: &Name, version: u32) -> Statement {
    sql!(
        "SELECT * FROM key_versions WHERE namespace = $1 AND name = $2 AND version = $3",
        name.namespace(),
        name.local(),
        version
    )
}

pub(crate) fn read_identity(row: &Row) -> Result<KeyVersion> {
    Ok(KeyVersion {
        key: row.name()?,
        kind: row.parsed("type")?,
        version: row.number("version")?,
        held_in: row.get("held_in")?,
    })
}

fn read(row: &Row) -> Result<VersionInfo> {
    Ok(VersionInfo::builder()
        .version(row.number("version")?)
        .enabled(row.flag("enabled")?)
        .created(row.time("created")?)
        .destroy_at(row.nullable("destroy_at", Row::time)?)
        .destroyed(row.nullable("wrapped", |_, _| Ok(()))?.is_none())
        .public(row.get::<Option<Vec<u8>>>("public")?.map(Bytes))
        .build())
}
