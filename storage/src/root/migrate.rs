//! Moving every key under another root, a few at a time, while brokers serve.
//!
//! Each row names the root that it is under, and changes in one commit. So at any moment every key
//! opens, and what is left to do can be read from the rows. No plaintext leaves this file.

use std::collections::BTreeMap;

use keyvouch_protocol::{Code, Error, Result, Timestamp, admin::RootStatus};

use super::{Root, Roots, Wrapped};
use crate::{
    Batch, Deployment, ServiceKey, Store,
    sql::{Row, Statement, raced, sql},
    versions,
};

/// Keys in one step.
const STEP: i64 = 64;

/// A key under an earlier root, and the statement that replaces it, less the new values `$1` to `$3`.
struct Pending {
    what: String,
    place: Vec<u8>,
    wrapped: Wrapped,
    update: Statement,
}

impl Store {
    /// What is under which root.
    pub async fn root_status(&self, now: Timestamp) -> Result<RootStatus> {
        let Deployment { root, rotating, .. } = self.deployment().await?;
        let pending = sql!(
            "SELECT root AS name, COUNT(*) AS count FROM (
                 SELECT root FROM service_keys WHERE epoch < $1
                 UNION ALL SELECT root FROM key_versions WHERE epoch < $1 AND wrapped IS NOT NULL) AS pending
             GROUP BY root",
            root.epoch + u64::from(rotating)
        );
        let held = sql!(
            "SELECT held_in AS name, COUNT(*) AS count FROM keys JOIN key_versions USING (namespace, name)
             WHERE held_in IS NOT NULL AND wrapped IS NOT NULL GROUP BY held_in"
        );
        Ok(RootStatus::builder()
            .pending(self.counts(pending).await?)
            .held(self.counts(held).await?)
            .working_keys(self.database.generations(now).await?.last().map_or(0, |newest| newest.serial))
            .root(root.name)
            .epoch(root.epoch)
            .build())
    }

    /// The batch that puts some more keys under the present root, and how many those are.
    ///
    /// A key that does not open holds up no other. It is an error once no progress can be made.
    pub async fn rewrap_step(&self, roots: &Roots) -> Result<(Batch, usize)> {
        let deployment = self.deployment().await?;
        let root = &deployment.root;
        let (mut batch, mut count, mut failure) = (Batch::default().while_under(root), 0, None::<Error>);
        for Pending { what, place, wrapped, mut update } in self.pending(root, deployment.dev).await? {
            let rewrapped =
                async { roots.wrap_checked(root, &place, &roots.unwrap(&place, &wrapped).await?).await };
            match rewrapped.await {
                Ok(new) => {
                    update.arguments.splice(..0, sql!("", &*root.name, root.epoch, &*new.bytes).arguments);
                    (batch, count) = (batch.then(update), count + 1);
                }
                Err(outage) if outage.code == Code::Unavailable => return Err(outage),
                Err(error) => failure = Some(error.about(what)),
            }
        }
        failure.filter(|_| count == 0).map_or(Ok((batch, count)), Err)
    }

    /// Each update holds only if the row is as it was read, so a version that was destroyed meanwhile stays so.
    async fn pending(&self, root: &Root, dev: bool) -> Result<Vec<Pending>> {
        let own = |row: &Row| {
            let (purpose, serial, wrapped) =
                (row.get::<String>("purpose")?, row.number("serial")?, Wrapped::read(row)?);
            let update = sql!(
                "UPDATE service_keys SET root = $1, epoch = $2, wrapped = $3 WHERE purpose = $4 AND serial = $5 AND wrapped = $6",
                &*purpose,
                serial,
                &*wrapped.bytes
            );
            Ok(Pending {
                what: format!("the broker's {purpose} key"),
                place: ServiceKey { purpose: &purpose, serial }.place(dev),
                wrapped,
                update,
            })
        };
        let version = |row: &Row| {
            let (of, wrapped) = (versions::read_identity(row)?, Wrapped::read(row)?);
            let update = sql!(
                "UPDATE key_versions SET root = $1, epoch = $2, wrapped = $3
                 WHERE namespace = $4 AND name = $5 AND version = $6 AND wrapped = $7",
                of.key.namespace(),
                of.key.local(),
                of.version,
                &*wrapped.bytes
            );
            Ok(Pending {
                what: format!("version {} of {}", of.version, of.key),
                place: of.place(),
                wrapped,
                update,
            })
        };
        let mut pending =
            sql!("SELECT * FROM service_keys WHERE epoch < $1", root.epoch).all(&self.database, own).await?;
        let versions = sql!(
            "SELECT namespace, name, v.version, type, held_in, root, epoch, wrapped
             FROM key_versions v JOIN keys USING (namespace, name) WHERE epoch < $1 AND wrapped IS NOT NULL LIMIT $2",
            root.epoch,
            STEP
        );
        pending.extend(versions.all(&self.database, version).await?);
        Ok(pending)
    }

    async fn counts(&self, query: Statement) -> Result<BTreeMap<String, u64>> {
        Ok(query
            .all(&self.database, |row| Ok((row.get("name")?, row.number("count")?)))
            .await?
            .into_iter()
            .collect())
    }
}

impl Batch {
    /// Notes that the root is about to get a new version. Until [`Batch::end_rotation`], no key counts as under it.
    pub fn begin_rotation(self, root: &Root) -> Self {
        let update = sql!("UPDATE deployment SET rotating = 1 WHERE rotating = 0 AND epoch = $1", root.epoch);
        let busy = "a rotation is under way, or was cut short and needs `keyvouch root resume`";
        self.must(update, Code::Unavailable.because(busy))
    }

    /// Starts the epoch in which whatever is wrapped is under the root's newest version.
    pub fn end_rotation(self) -> Self {
        self.then(sql!("UPDATE deployment SET rotating = 0, epoch = epoch + 1"))
    }

    /// Starts a new epoch under the root `to`, unless someone else has started one since `from`.
    pub fn switch_root(self, from: &Root, to: &str) -> Self {
        let update =
            sql!("UPDATE deployment SET root = $1, epoch = epoch + 1 WHERE epoch = $2", to, from.epoch);
        self.must(update, raced("the root key"))
    }
}
