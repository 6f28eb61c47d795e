//! Reads what `authorize` needs, as it stands now. Nothing here decides anything.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
};

use keyvouch_policy::{
    Ask, Denial, Grant, Policy, Standing, authorize,
    reference::anchor,
    trustee::{Governance, Kind},
};
use keyvouch_protocol::{
    Class, Digest, Name, Result, Timestamp,
    admin::VersionInfo,
    bind::{BoundKey, Holder, Origin},
    reference::Reference,
    release::Operation,
};
use keyvouch_storage::{Identity, Store};
use quick_cache::sync::Cache;

use super::issue::dev_identity;
use crate::broker::{Broker, off_thread};

const CACHED_POLICIES: usize = 1024;

/// A guest's standing.
#[derive(Default)]
pub(crate) struct Known {
    pub(crate) references: Vec<Reference>,
    pub(crate) credential: Option<String>,
    pub(crate) active: bool,
    pub(crate) trustee: Option<Governance>,
}

impl Known {
    pub(super) fn of(identity: Option<Identity>, references: Vec<Reference>) -> Self {
        let active = identity.as_ref().is_some_and(|identity| identity.info.revoked.is_none());
        Self {
            references,
            credential: identity.and_then(|identity| identity.credential),
            active,
            trustee: None,
        }
    }

    async fn read(store: &Store, holder: &Holder) -> Result<Self> {
        let (namespace, appraisal) = (holder.namespace(), holder.appraisal());
        if let Origin::Issuer(_) = holder.origin() {
            // Its identity is the issuer's to revoke, and the issuer has spoken within this very session.
            let (platform, measurements) = (&appraisal.facts.platform, &appraisal.facts.measurements);
            let references =
                store.references_for(namespace, platform, anchor(platform, measurements)).await?;
            return Ok(Self { references, active: true, ..Self::default() });
        }
        let mut references = Vec::new();
        for matched in &appraisal.references {
            references.extend(store.reference_by_id(namespace, &matched.id).await?);
        }
        Ok(Self::of(store.identity(holder.identity()).await?, references))
    }
}

/// The outer error is an outage. `known` is given if the guest's appraisal has just read it.
pub(super) async fn decide(
    broker: &Broker,
    bound: BoundKey,
    known: Option<Known>,
    now: Timestamp,
) -> Result<Result<Grant, Box<Denial>>> {
    let (store, holder) = (&broker.store, bound.holder());
    let known = match known {
        Some(known) => known,
        None => Known::read(store, holder).await?,
    };
    let mut keys = BTreeMap::new();
    for operation in holder.operations() {
        let (name, version) = operation.target()?;
        if name.namespace() == holder.namespace()
            && let Entry::Vacant(entry) = keys.entry(name.clone())
            && let Some(key) = store.key(entry.key()).await?
        {
            let policy = broker.policies.for_release(key.rules.policy.as_deref()).await?;
            entry.insert((key, Vec::new(), policy));
        }
        if broker.config.dev
            && matches!(operation, Operation::Issue { .. })
            && holder.appraisal().references.iter().any(|matched| matched.name == name.local())
            && keys.get(&name).is_none_or(|(key, ..)| !key.kind.serves(operation))
        {
            let (key, versions) = dev_identity(holder, &name, now);
            keys.insert(name.clone(), (key, versions, None));
        }
        if let Some((key, versions, _)) = keys.get_mut(&name) {
            let rewraps = matches!(operation, Operation::Rewrap { .. });
            let newest = (version.is_none() || rewraps).then_some(key.version);
            add_versions(store, &name, [version, newest], versions).await?;
        }
    }

    let runs_rego = keys.values().any(|(_, _, policy)| policy.is_some())
        || known.trustee.as_ref().is_some_and(|trustee| !trustee.policies.is_empty());
    let dev = broker.config.dev;
    let run = move || {
        let Known { references, credential, active, trustee } = &known;
        let standing = Standing {
            references,
            credential: credential.as_deref(),
            active: *active,
            dev,
            trustee: trustee.as_ref(),
        };
        let lookup = |name: &Name| {
            keys.get(name).map(|(key, versions, policy)| Ask { key, versions, policy: policy.as_deref() })
        };
        authorize(bound, &standing, lookup, now)
    };
    match if runs_rego { off_thread(run).await? } else { run() } {
        Err(denial) if denial.cause.code.class() == Class::Unavailable => Err(denial.cause),
        decision => Ok(decision),
    }
}

/// Reads those of the `wanted` versions that exist and are not yet in `found`.
pub(crate) async fn add_versions(
    store: &Store,
    key: &Name,
    wanted: [Option<u32>; 2],
    found: &mut Vec<VersionInfo>,
) -> Result<()> {
    for version in wanted.into_iter().flatten() {
        if found.iter().all(|known| known.version != version) {
            found.extend(store.key_version(key, version).await?);
        }
    }
    Ok(())
}

/// Compiled policies, by the hash of their text.
pub(crate) struct Policies(Cache<(Option<Kind>, Digest), Arc<Policy>>);

impl Default for Policies {
    fn default() -> Self {
        Self(Cache::new(CACHED_POLICIES))
    }
}

impl Policies {
    pub(crate) async fn compile(&self, source: &str) -> Result<Arc<Policy>> {
        self.compile_as(None, source).await
    }

    /// With a `kind`, the policy is one of Trustee's.
    pub(crate) async fn compile_as(&self, kind: Option<Kind>, source: &str) -> Result<Arc<Policy>> {
        let compile = async {
            let source = source.to_owned();
            off_thread(move || kind.map_or_else(|| Policy::compile(&source), |kind| kind.compile(&source)))
                .await?
                .map(Arc::new)
        };
        self.0.get_or_insert_async(&(kind, Digest::of(source.as_bytes())), compile).await
    }

    /// A stored policy that no longer compiles yields `None`, which `authorize` denies.
    async fn for_release(&self, source: Option<&str>) -> Result<Option<Arc<Policy>>> {
        let Some(source) = source else { return Ok(None) };
        match self.compile(source).await {
            Err(outage) if outage.code.class() == Class::Unavailable => Err(outage),
            compiled => Ok(compiled.ok()),
        }
    }
}
