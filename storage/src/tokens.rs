//! Administrators' tokens. Only their hashes are kept.

use keyvouch_protocol::{
    Code, Digest, Result, Timestamp,
    admin::{ListQuery, Page, TokenInfo},
    json,
};

use crate::{
    Batch, Store,
    sql::{PAGE, Row, page, sql},
};

impl Store {
    /// The token with this hash. How long the look-up takes says nothing about a token.
    pub async fn token_by_hash(&self, hash: &Digest) -> Result<Option<TokenInfo>> {
        sql!("SELECT * FROM admin_tokens WHERE hash = $1", &hash.0[..]).one(&self.database, read).await
    }

    /// The token with this name.
    pub async fn token(&self, name: &str) -> Result<Option<TokenInfo>> {
        sql!("SELECT * FROM admin_tokens WHERE name = $1", name).one(&self.database, read).await
    }

    /// A page of tokens, by name. A namespace selects those that reach no other.
    pub async fn tokens(&self, query: &ListQuery) -> Result<Page<TokenInfo>> {
        let rows = sql!(
            "SELECT * FROM admin_tokens WHERE ($1 IS NULL OR scope = $1) AND name > $2 ORDER BY name LIMIT $3",
            query.namespace.as_ref(),
            query.after.as_deref().unwrap_or_default(),
            PAGE,
        );
        Ok(page(rows.all(&self.database, read).await?, |token| token.name.clone()))
    }
}

impl Batch {
    /// Adds a token, unless its parent was revoked meanwhile.
    pub fn add_token(self, token: &TokenInfo, hash: &Digest) -> Self {
        let insert = sql!(
            "INSERT INTO admin_tokens (name, hash, roles, scope, person, parent, created, expires)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING",
            &*token.name,
            &hash.0[..],
            json::encode(&token.roles),
            token.namespace(),
            &*token.person,
            token.parent.as_deref(),
            token.created,
            token.expires,
        );
        let taken = format!("the token {} exists, and a name is never reused", token.name);
        let batch = self.must(insert, Code::AlreadyExists.because(taken));
        let Some(parent) = &token.parent else { return batch };
        batch.must(
            sql!("UPDATE admin_tokens SET revoked = NULL WHERE name = $1 AND revoked IS NULL", &**parent),
            Code::Unauthenticated.because("the token was revoked"),
        )
    }

    /// Gives a token a new secret, and undoes its revocation.
    pub fn reset_token(self, name: &str, hash: &Digest) -> Self {
        self.then(sql!(
            "UPDATE admin_tokens SET hash = $2, revoked = NULL WHERE name = $1",
            name,
            &hash.0[..]
        ))
    }

    /// Revokes a token and all that descend from it, and withdraws the approvals that they gave.
    pub fn revoke_token(self, name: &str, now: Timestamp) -> Self {
        self.then(sql!(
            "WITH RECURSIVE family (name) AS (
                 SELECT name FROM admin_tokens WHERE name = $1
                 UNION SELECT child.name FROM admin_tokens child JOIN family ON child.parent = family.name)
             UPDATE admin_tokens SET revoked = $2 WHERE revoked IS NULL AND name IN (SELECT name FROM family)",
            name,
            now,
        ))
        .then(sql!(
            "UPDATE approvals SET approver = NULL
             WHERE approver IN (SELECT 'admin:' || name FROM admin_tokens WHERE revoked IS NOT NULL)"
        ))
    }
}

fn read(row: &Row) -> Result<TokenInfo> {
    Ok(TokenInfo::builder()
        .name(row.get("name")?)
        .roles(row.json("roles")?)
        .person(row.get("person")?)
        .parent(row.get("parent")?)
        .created(row.time("created")?)
        .expires(row.nullable("expires", Row::time)?)
        .revoked(row.nullable("revoked", Row::time)?)
        .build())
}
