//! Identities, and the instances that an operator has barred.

use std::time::Instant;

use keyvouch_protocol::{
    Code, Digest, Namespace, Result, Timestamp,
    admin::{IdentityInfo, ListQuery, Page},
    crypto::VerifyingKey,
    eca::BindingFactor,
    json,
};

use crate::{
    Batch, Store,
    sql::{PAGE, Row, page, raced, sql},
};

/// What the Verifier keeps about a guest.
#[derive(Clone, Debug)]
pub struct Identity {
    /// What an administrator may see.
    pub info: IdentityInfo,
    /// BF.
    pub binding_factor: BindingFactor,
    /// The factors of a guest without hardware, under the state key.
    pub wrapped: Option<Vec<u8>>,
    /// The key that its first renewal pinned.
    pub cnf: Option<VerifyingKey>,
    /// The id of the reference that its enrolment credential was made for.
    pub credential: Option<String>,
    /// The running instance that it last attested from.
    pub instance: Option<Digest>,
}

impl Store {
    /// The identity with this id.
    pub async fn identity(&self, id: &str) -> Result<Option<Identity>> {
        let started = Instant::now();
        let read = |row: &Row| {
            self.recall.note(started, row)?;
            Ok(Identity {
                info: read_info(row)?,
                binding_factor: BindingFactor(row.array("binding_factor")?),
                wrapped: row.get("wrapped")?,
                cnf: row.nullable("cnf", Row::array)?.map(VerifyingKey),
                credential: row.get("credential")?,
                instance: row.nullable("instance", Row::parsed)?,
            })
        };
        // The edition comes along, which saves the request a query.
        sql!("SELECT *, (SELECT edition FROM deployment) AS edition FROM identities WHERE id = $1", id)
            .one(&self.database, read)
            .await
    }

    /// A page of identities, by id.
    pub async fn identities(&self, query: &ListQuery) -> Result<Page<IdentityInfo>> {
        let rows = sql!(
            "SELECT * FROM identities WHERE ($1 IS NULL OR namespace = $1) AND id > $2 ORDER BY id LIMIT $3",
            query.namespace.as_ref(),
            query.after.as_deref().unwrap_or_default(),
            PAGE,
        );
        Ok(page(rows.all(&self.database, read_info).await?, |identity| identity.id.clone()))
    }

    /// This identity, the others of its running instance, and every guest below any of those, with their instances.
    pub async fn dependants(&self, id: &str) -> Result<Vec<(String, Option<Digest>)>> {
        let rows = sql!(
            "WITH RECURSIVE below (id, namespace, instance) AS (
                 SELECT id, namespace, instance FROM identities WHERE id = $1
                 UNION SELECT i.id, i.namespace, i.instance FROM below b LEFT JOIN identity_hosts h ON h.host = b.id
                       JOIN identities i ON i.id = h.guest OR (i.namespace = b.namespace AND i.instance = b.instance))
             SELECT id, instance FROM below",
            id
        );
        rows.all(&self.database, |row| Ok((row.get("id")?, row.nullable("instance", Row::parsed)?))).await
    }

    /// Whether an operator has barred this running instance from the namespace.
    pub async fn is_barred(&self, namespace: &Namespace, instance: Option<Digest>) -> Result<bool> {
        let query = sql!(
            "SELECT created FROM barred_instances WHERE namespace = $1 AND instance = $2",
            namespace,
            instance
        );
        Ok(instance.is_some() && !self.recall(query, |_| Ok(())).await?.is_empty())
    }
}

impl Batch {
    /// Adds an identity, or fails with `IDENTITY_REUSE`.
    pub fn add_identity(self, identity: &Identity) -> Self {
        let info = &identity.info;
        let insert = sql!(
            "INSERT INTO identities
                 (id, namespace, binding_factor, wrapped, credential, instance, facts, matched, created, expires)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT DO NOTHING",
            &*info.id,
            &info.namespace,
            &identity.binding_factor.0[..],
            identity.wrapped.as_deref(),
            identity.credential.as_deref(),
            identity.instance,
            json::encode(&info.facts),
            json::encode(&info.references),
            info.created,
            info.expires,
        );
        self.must(insert, Code::IdentityReuse.because("the identity exists already"))
    }

    /// Notes a renewal and pins its `cnf` key, unless the identity was revoked or pinned to another meanwhile.
    ///
    /// Its host stays on record, so that neither leaving the chain out nor naming another escapes a revocation.
    pub fn renew_identity(self, identity: &Identity, cnf: &VerifyingKey) -> Self {
        let info = &identity.info;
        let host = info.facts.hosts.first().map(|host| &*host.identity);
        let update = sql!(
            "WITH new (id, cnf, instance, facts, matched, expires, host) AS (VALUES {rows})
             UPDATE identities SET cnf = new.cnf, instance = new.instance, facts = new.facts, matched = new.matched, expires = new.expires
             FROM new WHERE identities.id = new.id AND revoked IS NULL AND (identities.cnf IS NULL OR identities.cnf = new.cnf)
               AND NOT EXISTS (SELECT 1 FROM identities h WHERE h.id = new.host AND h.revoked IS NOT NULL)",
            &*info.id,
            &cnf.0[..],
            identity.instance,
            json::encode(&info.facts),
            json::encode(&info.references),
            info.expires,
            host,
        );
        let note = |host| {
            sql!(
                "INSERT INTO identity_hosts (host, guest) VALUES ($1, $2) ON CONFLICT DO NOTHING",
                host,
                &*info.id
            )
        };
        host.map(note).into_iter().fold(self.must(update, raced("the identity")), Self::then)
    }

    /// Revokes an identity, and every guest below it.
    pub fn revoke_identity(self, id: &str, now: Timestamp) -> Self {
        self.then(sql!(
            "UPDATE identities SET revoked = $2 WHERE revoked IS NULL AND id IN (
                 WITH RECURSIVE below (id) AS (
                     SELECT id FROM identities WHERE id = $1
                     UNION SELECT guest FROM identity_hosts JOIN below ON host = below.id)
                 SELECT id FROM below)",
            id,
            now
        ))
        .wake_watchers()
    }

    /// Bars a running instance, and revokes every identity that it has in the namespace.
    pub fn bar_instance(self, namespace: &Namespace, instance: Digest, now: Timestamp) -> Self {
        self.then(sql!(
            "INSERT INTO barred_instances (namespace, instance, created) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            namespace,
            instance,
            now,
        ))
        .then(sql!(
            "UPDATE identities SET revoked = $3 WHERE namespace = $1 AND instance = $2 AND revoked IS NULL",
            namespace,
            instance,
            now,
        ))
    }
}

fn read_info(row: &Row) -> Result<IdentityInfo> {
    Ok(IdentityInfo::builder()
        .id(row.get("id")?)
        .namespace(row.parsed("namespace")?)
        .facts(row.json("facts")?)
        .references(row.json("matched")?)
        .created(row.time("created")?)
        .expires(row.time("expires")?)
        .revoked(row.nullable("revoked", Row::time)?)
        .build())
}
