//! References.

use keyvouch_protocol::{
    Code, Name, Namespace, Result, Timestamp,
    admin::{ListQuery, Page},
    json,
    reference::{Expectation, Reference},
};

use crate::{
    Batch, Store,
    sql::{PAGE, Row, name_cursor, page, raced, sql},
};

impl Store {
    /// The reference with this name.
    pub async fn reference(&self, name: &Name) -> Result<Option<Reference>> {
        let query = sql!(
            "SELECT * FROM reference_values WHERE namespace = $1 AND name = $2",
            name.namespace(),
            name.local()
        );
        query.one(&self.database, read).await
    }

    /// The reference with this id, if it is in `namespace`.
    pub async fn reference_by_id(&self, namespace: &Namespace, id: &str) -> Result<Option<Reference>> {
        let query = sql!("SELECT * FROM reference_values WHERE namespace = $1 AND id = $2", namespace, id);
        Ok(self.recall(query, read).await?.pop())
    }

    /// Every reference that a guest with this main measurement could match, revoked ones included.
    pub async fn references_for(
        &self,
        namespace: &Namespace,
        platform: &str,
        anchor: &str,
    ) -> Result<Vec<Reference>> {
        let query = sql!(
            "SELECT * FROM reference_values WHERE namespace = $1 AND platform = $2 AND anchor IN ($3, $4)",
            namespace,
            platform,
            anchor,
            Expectation::ANY,
        );
        let mut references = self.recall(query, read).await?;
        references.sort_by(|left, right| left.name.cmp(&right.name));
        Ok(references)
    }

    /// Whether an active reference in any namespace has this main measurement.
    pub async fn is_anchored(&self, platform: &str, anchor: &str) -> Result<bool> {
        let query = sql!(
            "SELECT id FROM reference_values WHERE platform = $1 AND anchor = $2 AND revoked IS NULL LIMIT 1",
            platform,
            anchor
        );
        Ok(query.one(&self.database, |_| Ok(())).await?.is_some())
    }

    /// The active references whose names start with `prefix`.
    pub async fn references_under(&self, namespace: &Namespace, prefix: &str) -> Result<Vec<Reference>> {
        let query = sql!(
            "SELECT * FROM reference_values WHERE namespace = $1 AND substr(name, 1, length($2)) = $2 AND revoked IS NULL",
            namespace,
            prefix
        );
        query.all(&self.database, read).await
    }

    /// The newest active references of a platform, to show beside a guest that is unlike any.
    pub async fn newest_references(&self, namespace: &Namespace, platform: &str) -> Result<Vec<Reference>> {
        let query = sql!(
            "SELECT * FROM reference_values WHERE namespace = $1 AND platform = $2 AND revoked IS NULL
             ORDER BY created DESC, name LIMIT 3",
            namespace,
            platform,
        );
        self.recall(query, read).await
    }

    /// A page of references, by name.
    pub async fn references(&self, query: &ListQuery) -> Result<Page<Reference>> {
        let (namespace, name) = name_cursor(query.after.as_deref());
        let rows = sql!(
            "SELECT * FROM reference_values WHERE ($1 IS NULL OR namespace = $1) AND (namespace, name) > ($2, $3)
             ORDER BY namespace, name LIMIT $4",
            query.namespace.as_ref(),
            namespace,
            name,
            PAGE,
        );
        Ok(page(rows.all(&self.database, read).await?, |reference| reference.name.to_string()))
    }
}

impl Batch {
    /// Adds a reference, indexed by `anchor`.
    pub fn add_reference(self, reference: &Reference, anchor: &str) -> Self {
        let name = &reference.name;
        let insert = sql!(
            "INSERT INTO reference_values (id, namespace, name, platform, anchor, expects, created)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
            &*reference.id,
            name.namespace(),
            name.local(),
            &*reference.expects.platform,
            anchor,
            json::encode(&reference.expects),
            reference.created,
        );
        self.must(
            insert,
            Code::AlreadyExists.because(format!("the reference {name} exists, and a name is never reused")),
        )
    }

    /// Changes what a reference expects, unless someone else has.
    pub fn change_reference(self, before: &Reference, after: &Reference) -> Self {
        let update = sql!(
            "UPDATE reference_values SET expects = $1 WHERE id = $2 AND expects = $3",
            json::encode(&after.expects),
            &*before.id,
            json::encode(&before.expects),
        );
        self.must(update, raced(&before.name))
    }

    /// Revokes an active reference.
    pub fn revoke_reference(self, reference: &Reference, now: Timestamp) -> Self {
        let update = sql!(
            "UPDATE reference_values SET revoked = $1 WHERE id = $2 AND revoked IS NULL",
            now,
            &*reference.id
        );
        self.must(update, raced(&reference.name)).wake_watchers()
    }
}

fn read(row: &Row) -> Result<Reference> {
    Ok(Reference::builder()
        .id(row.get("id")?)
        .name(row.name()?)
        .expects(row.json("expects")?)
        .created(row.time("created")?)
        .revoked(row.nullable("revoked", Row::time)?)
        .build())
}
