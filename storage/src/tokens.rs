//! Administrators' tokens. Only their hashes are kept.

use keyvouch_protocol::{Digest, Result, Timestamp};

use crate::{Batch, Store, sql::sql};

impl Store {
    /// The name of the token with this hash. How long the look-up takes says nothing about a token.
    pub async fn token_name(&self, hash: &Digest) -> Result<Option<String>> {
        sql!("SELECT name FROM admin_tokens WHERE hash = $1", &hash.0[..])
            .one(&self.database, |row| row.get("name"))
            .await
    }

    /// Whether any token exists.
    pub async fn has_token(&self) -> Result<bool> {
        Ok(sql!("SELECT name FROM admin_tokens LIMIT 1").one(&self.database, |_| Ok(())).await?.is_some())
    }
}

impl Batch {
    /// Stores a token, in place of any with the same name.
    pub fn set_token(self, name: &str, hash: &Digest, now: Timestamp) -> Self {
        self.then(sql!(
            "INSERT INTO admin_tokens (name, hash, created) VALUES ($1, $2, $3)
             ON CONFLICT (name) DO UPDATE SET hash = excluded.hash, created = excluded.created",
            name,
            &hash.0[..],
            now,
        ))
    }
}
