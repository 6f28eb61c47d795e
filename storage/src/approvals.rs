//! Namespaces that demand a second person, and the changes that wait for one.

use keyvouch_protocol::{
    Namespace, Result, Timestamp,
    admin::{Approval, ListQuery, Page},
};

use crate::{
    Batch, Store,
    sql::{PAGE, Row, page, raced, sql},
};

impl Store {
    /// `namespace` if it demands approval; with `None`, every namespace that does.
    pub async fn guarded(&self, namespace: Option<&Namespace>) -> Result<Vec<Namespace>> {
        sql!("SELECT namespace FROM guarded_namespaces WHERE $1 IS NULL OR namespace = $1", namespace)
            .all(&self.database, |row| row.parsed("namespace"))
            .await
    }

    /// The approval with this id, unless it has expired.
    pub async fn approval(&self, id: &str, now: Timestamp) -> Result<Option<Approval>> {
        sql!("SELECT * FROM approvals WHERE id = $1 AND expires > $2", id, now)
            .one(&self.database, read)
            .await
    }

    /// A page of unexpired approvals, by id.
    pub async fn approvals(&self, query: &ListQuery, now: Timestamp) -> Result<Page<Approval>> {
        let rows = sql!(
            "SELECT * FROM approvals WHERE ($1 IS NULL OR namespace = $1) AND id > $2 AND expires > $3
             ORDER BY id LIMIT $4",
            query.namespace.as_ref(),
            query.after.as_deref().unwrap_or_default(),
            now,
            PAGE,
        );
        Ok(page(rows.all(&self.database, read).await?, |approval| approval.id.clone()))
    }
}

impl Batch {
    /// Turns a namespace's demand for approval on or off.
    pub fn guard(self, namespace: &Namespace, on: bool) -> Self {
        self.then(if on {
            sql!("INSERT INTO guarded_namespaces (namespace) VALUES ($1) ON CONFLICT DO NOTHING", namespace)
        } else {
            sql!("DELETE FROM guarded_namespaces WHERE namespace = $1", namespace)
        })
    }

    /// Adds a change that waits, in place of an expired request for the same.
    pub fn request_approval(self, approval: &Approval) -> Self {
        self.then(sql!(
            "INSERT INTO approvals (id, namespace, change, actor, person, expires) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (id) DO UPDATE SET approver = NULL, expires = excluded.expires",
            &*approval.id,
            &approval.namespace,
            &*approval.change,
            &*approval.actor,
            &*approval.person,
            approval.expires,
        ))
    }

    /// Approves a change that waits.
    pub fn approve(self, id: &str, approver: &str) -> Self {
        self.must(
            sql!("UPDATE approvals SET approver = $2 WHERE id = $1", id, approver),
            raced("the approval"),
        )
    }

    /// Uses up or rejects an approval. Of two requests that race for one, one wins.
    pub fn end_approval(self, id: &str) -> Self {
        self.must(sql!("DELETE FROM approvals WHERE id = $1", id), raced("the approval"))
    }
}

fn read(row: &Row) -> Result<Approval> {
    Ok(Approval::builder()
        .id(row.get("id")?)
        .namespace(row.parsed("namespace")?)
        .change(row.get("change")?)
        .actor(row.get("actor")?)
        .person(row.get("person")?)
        .approver(row.get("approver")?)
        .expires(row.time("expires")?)
        .build())
}
