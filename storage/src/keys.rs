//! Keys and their versions. Material comes in and goes out wrapped.

use keyvouch_protocol::{
    Code, Name, Result, Timestamp,
    admin::{KeyInfo, ListQuery, Page},
    json,
};

use crate::{
    Batch, Store, Wrapped,
    sql::{PAGE, Row, name_cursor, outage, page, raced, sql},
};

impl Store {
    /// The key with this name.
    pub async fn key(&self, name: &Name) -> Result<Option<KeyInfo>> {
        let query =
            sql!("SELECT * FROM keys WHERE namespace = $1 AND name = $2", name.namespace(), name.local());
        query.one(&self.database, read).await
    }

    /// A page of keys, by name.
    pub async fn keys(&self, query: &ListQuery) -> Result<Page<KeyInfo>> {
        let (namespace, name) = name_cursor(query.after.as_deref());
        let rows = sql!(
            "SELECT * FROM keys WHERE ($1 IS NULL OR namespace = $1) AND (namespace, name) > ($2, $3)
             ORDER BY namespace, name LIMIT $4",
            query.namespace.as_ref(),
            namespace,
            name,
            PAGE,
        );
        Ok(page(rows.all(&self.database, read).await?, |key| key.name.to_string()))
    }

    /// The material of a version that the key is known to have.
    pub async fn key_version(&self, name: &Name, version: u32) -> Result<Wrapped> {
        let query = sql!(
            "SELECT root, wrapped FROM key_versions WHERE namespace = $1 AND name = $2 AND version = $3",
            name.namespace(),
            name.local(),
            version,
        );
        query
            .one(&self.database, Wrapped::read)
            .await?
            .ok_or_else(|| outage(format!("version {version} of {name} is gone")))
    }
}

impl Batch {
    /// Adds a key. Its first version goes in the same batch.
    pub fn add_key(self, key: &KeyInfo) -> Self {
        let insert = sql!(
            "INSERT INTO keys (namespace, name, type, version, enabled, rules, revision, created)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING",
            key.name.namespace(),
            key.name.local(),
            key.kind.to_string(),
            key.version,
            key.enabled,
            json::encode(&key.rules),
            key.revision,
            key.created,
        );
        self.must(insert, Code::AlreadyExists.because(format!("the key {} exists", key.name)))
    }

    /// Stores a key's next revision, unless someone else has.
    pub fn update_key(self, key: &KeyInfo) -> Self {
        let update = sql!(
            "UPDATE keys SET version = $3, enabled = $4, rules = $5, revision = $6
             WHERE namespace = $1 AND name = $2 AND revision = $6 - 1",
            key.name.namespace(),
            key.name.local(),
            key.version,
            key.enabled,
            json::encode(&key.rules),
            key.revision,
        );
        self.must(update, raced(&key.name))
    }

    /// Stores the material of the key's newest version.
    pub fn add_key_version(self, key: &KeyInfo, material: Wrapped, now: Timestamp) -> Self {
        self.then(sql!(
            "INSERT INTO key_versions (namespace, name, version, root, wrapped, created) VALUES ($1, $2, $3, $4, $5, $6)",
            key.name.namespace(),
            key.name.local(),
            key.version,
            material.root,
            &*material.bytes,
            now,
        ))
    }
}

fn read(row: &Row) -> Result<KeyInfo> {
    Ok(KeyInfo::builder()
        .name(row.name()?)
        .kind(row.parsed("type")?)
        .version(row.number("version")?)
        .enabled(row.flag("enabled")?)
        .rules(row.json("rules")?)
        .revision(row.number("revision")?)
        .created(row.time("created")?)
        .build())
}
