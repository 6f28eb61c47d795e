//! The state of Trustee's protocol: handshakes, policies and reference values.

use std::collections::BTreeMap;

use keyvouch_protocol::{Digest, Namespace, Result, Timestamp, json};
use serde_json::Value;

use crate::{
    Batch, Store,
    sql::{Row, raced, sql},
};

/// The scope of a policy that governs every namespace. No namespace can have this name.
const EVERYWHERE: &str = "*";

impl Store {
    /// A signed handshake.
    pub async fn handshake(&self, id: Digest) -> Result<Option<Vec<u8>>> {
        sql!("SELECT signed FROM kbs_handshakes WHERE id = $1", id)
            .one(&self.database, |row| row.get("signed"))
            .await
    }

    /// Each policy that governs a namespace: its scope, its id and its text.
    ///
    /// The whole deployment's come first, and in each scope the resource policy is last.
    pub async fn kbs_policies(
        &self,
        namespace: &Namespace,
    ) -> Result<Vec<(Option<Namespace>, String, String)>> {
        let rows = sql!(
            "SELECT * FROM kbs_policies WHERE scope IN ($1, $2) ORDER BY scope <> $1, id",
            EVERYWHERE,
            namespace
        );
        let read =
            |row: &Row| Ok((row.get::<String>("scope")?.parse().ok(), row.get("id")?, row.get("source")?));
        self.recall(rows, read).await
    }

    /// A namespace's reference values, and how often they have been set.
    pub async fn kbs_values(&self, namespace: &Namespace) -> Result<(BTreeMap<String, Value>, u64)> {
        let read = |row: &Row| Ok((row.json("named")?, row.number("revision")?));
        let rows = self.recall(sql!("SELECT * FROM kbs_values WHERE namespace = $1", namespace), read);
        Ok(rows.await?.pop().unwrap_or_default())
    }
}

impl Batch {
    /// Keeps a handshake until it expires.
    pub fn add_handshake(self, id: Digest, expires: Timestamp, signed: &[u8]) -> Self {
        self.then(sql!(
            "INSERT INTO kbs_handshakes (id, expires, signed) VALUES {rows} ON CONFLICT DO NOTHING",
            id,
            expires,
            signed
        ))
    }

    /// Sets a policy of one namespace, or with `None` of all.
    pub fn set_kbs_policy(self, scope: Option<&Namespace>, id: &str, source: &str) -> Self {
        self.then(sql!(
            "INSERT INTO kbs_policies (scope, id, source) VALUES ($1, $2, $3)
             ON CONFLICT (scope, id) DO UPDATE SET source = excluded.source",
            scope.map_or(EVERYWHERE, Namespace::as_str),
            id,
            source,
        ))
    }

    /// Replaces the values that were read at `revision`.
    pub fn set_kbs_values(
        self,
        namespace: &Namespace,
        values: &BTreeMap<String, Value>,
        revision: u64,
    ) -> Self {
        let upsert = sql!(
            "INSERT INTO kbs_values (namespace, revision, named) VALUES ($1, $2, $3)
             ON CONFLICT (namespace) DO UPDATE SET revision = excluded.revision, named = excluded.named
             WHERE kbs_values.revision + 1 = excluded.revision",
            namespace,
            revision + 1,
            json::encode(values),
        );
        self.must(upsert, raced("a reference value"))
    }
}
