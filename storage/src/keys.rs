//! Keys, and the history of their policies.

use keyvouch_protocol::{
    Code, Name, Result, Timestamp,
    admin::{KeyInfo, ListQuery, Page, PolicyVersion},
    json,
};

use crate::{
    Batch, Store,
    sql::{PAGE, Row, name_cursor, number_cursor, page, raced, sql},
};

/// Fewer than other rows, so that a page of the largest policies still fits in a reply.
const POLICY_PAGE: i64 = 32;

impl Store {
    /// The key with this name.
    pub async fn key(&self, name: &Name) -> Result<Option<KeyInfo>> {
        let query =
            sql!("SELECT * FROM keys WHERE namespace = $1 AND name = $2", name.namespace(), name.local());
        Ok(self.recall(query, read).await?.pop())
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

    /// Some of the enabled keys whose rotation is due.
    pub async fn keys_to_rotate(&self, now: Timestamp) -> Result<Vec<KeyInfo>> {
        sql!(
            "SELECT * FROM keys WHERE rotate_at <= $1 AND enabled = 1 ORDER BY rotate_at LIMIT $2",
            now,
            PAGE
        )
        .all(&self.database, read)
        .await
    }

    /// A page of a key's policies, oldest first.
    pub async fn policy_versions(&self, name: &Name, after: Option<&str>) -> Result<Page<PolicyVersion>> {
        let rows = sql!(
            "SELECT * FROM policy_versions WHERE namespace = $1 AND name = $2 AND version > $3 ORDER BY version LIMIT $4",
            name.namespace(),
            name.local(),
            number_cursor(after)?,
            POLICY_PAGE,
        );
        let read = |row: &Row| {
            Ok(PolicyVersion::builder()
                .version(row.number("version")?)
                .policy(row.json("policy")?)
                .author(row.get("author")?)
                .created(row.time("created")?)
                .build())
        };
        let items = rows.all(&self.database, read).await?;
        Ok(Page { next: items.get(POLICY_PAGE as usize - 1).map(|last| last.version.to_string()), items })
    }
}

impl Batch {
    /// Adds a key. Its first version goes in the same batch.
    pub fn add_key(self, key: &KeyInfo) -> Self {
        let insert = sql!(
            "INSERT INTO keys (namespace, name, type, held_in, version, enabled, rules, policy_version, revision,
                               created, rotate_every, rotate_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) ON CONFLICT DO NOTHING",
            key.name.namespace(),
            key.name.local(),
            key.kind.to_string(),
            key.held_in.as_deref(),
            key.version,
            key.enabled,
            json::encode(&key.rules),
            key.policy_version,
            key.revision,
            key.created,
            key.rotate_every,
            key.rotate_at,
        );
        self.must(insert, Code::AlreadyExists.because(format!("the key {} exists", key.name)))
    }

    /// Stores a key's next revision, unless someone else has.
    pub fn update_key(self, key: &KeyInfo) -> Self {
        let update = sql!(
            "UPDATE keys SET version = $3, enabled = $4, rules = $5, revision = $6, policy_version = $7,
                             rotate_every = $8, rotate_at = $9, destroy_at = $10
             WHERE namespace = $1 AND name = $2 AND revision = $6 - 1",
            key.name.namespace(),
            key.name.local(),
            key.version,
            key.enabled,
            json::encode(&key.rules),
            key.revision,
            key.policy_version,
            key.rotate_every,
            key.rotate_at,
            key.destroy_at,
        );
        self.must(update, raced(&key.name)).wake_watchers()
    }

    /// Adds the key's present policy to its history.
    pub fn add_policy_version(self, key: &KeyInfo, author: &str, now: Timestamp) -> Self {
        self.then(sql!(
            "INSERT INTO policy_versions (namespace, name, version, policy, author, created) VALUES ($1, $2, $3, $4, $5, $6)",
            key.name.namespace(),
            key.name.local(),
            key.policy_version,
            json::encode(&key.rules.policy),
            author,
            now,
        ))
    }
}

fn read(row: &Row) -> Result<KeyInfo> {
    Ok(KeyInfo::builder()
        .name(row.name()?)
        .kind(row.parsed("type")?)
        .held_in(row.get("held_in")?)
        .version(row.number("version")?)
        .enabled(row.flag("enabled")?)
        .rules(row.json("rules")?)
        .policy_version(row.number("policy_version")?)
        .revision(row.number("revision")?)
        .created(row.time("created")?)
        .rotate_every(row.nullable("rotate_every", Row::number)?)
        .rotate_at(row.nullable("rotate_at", Row::time)?)
        .destroy_at(row.nullable("destroy_at", Row::time)?)
        .build())
}
