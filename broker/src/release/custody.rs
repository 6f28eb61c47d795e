//! The root keys. The rest of the broker can put material under them; only this module can take any out.

use std::sync::Arc;

use keyvouch_protocol::{
    Class, Clock, Code, Digest, Error, Result, Secret, Timestamp,
    admin::{KeyType, KeyVersion},
    crypto,
    edek::{Context, Edek},
    ensure, key_pair,
};
use keyvouch_storage::{Batch, Generation, Keeper, Roots, ServiceKey, Store};
use quick_cache::sync::Cache;
use tokio::sync::Mutex;

use crate::broker::off_thread;

const CACHED_VERSIONS: usize = 4096;

pub(crate) struct Custody {
    roots: Roots,
    /// Unwrapped versions, by the hash of their place, with the time that they were unwrapped.
    cache: Cache<Digest, (Timestamp, Arc<Secret>)>,
    /// Seconds for which those are used. After that the root has to agree again.
    cache_ttl: u64,
    probed: Mutex<Option<(Timestamp, Result<()>)>>,
    /// Held while the root gets a new version, so that no rewrapping takes that rotation for one cut short.
    pub(crate) rotation: Mutex<()>,
}

/// One version of a key, ready for use.
pub(super) struct Opened {
    pub(super) version: KeyVersion,
    /// For a key that is held elsewhere, its name there.
    pub(super) material: Arc<Secret>,
    keeper: Option<Arc<dyn Keeper>>,
}

impl Custody {
    pub(crate) fn new(roots: Roots, cache_ttl: u64) -> Self {
        Self {
            roots,
            cache: Cache::new(CACHED_VERSIONS),
            cache_ttl,
            probed: Mutex::default(),
            rotation: Mutex::default(),
        }
    }

    /// Called by `release`, and by `destroy` below for the name of a key that is held elsewhere.
    pub(super) async fn open(&self, store: &Store, version: KeyVersion, now: Timestamp) -> Result<Opened> {
        let place = version.place();
        let slot = Digest::of(&place);
        let material = match self.cache.get(&slot).filter(|(since, _)| self.is_fresh(*since, now)) {
            Some((_, material)) => material,
            None => {
                let wrapped = store.material(&version).await?;
                let material = Arc::new(self.roots.unwrap(&place, &wrapped).await.map_err(outage)?);
                if self.cache_ttl > 0 {
                    self.cache.insert(slot, (now, Arc::clone(&material)));
                }
                material
            }
        };
        let keeper =
            version.held_in.as_deref().map(|name| self.roots.keeper(name)).transpose().map_err(outage)?;
        Ok(Opened { version, material, keeper: keeper.map(|(keeper, _)| keeper) })
    }

    /// The batch that stores a new version: of `given` material, or else of fresh.
    pub(crate) async fn add_version(
        &self,
        store: &Store,
        version: &KeyVersion,
        given: Option<Secret>,
        now: Timestamp,
    ) -> Result<Batch> {
        let (kind, root) = (version.kind, store.deployment().await?.root);
        let material = match (given, &version.held_in) {
            (Some(given), _) => given,
            (None, Some(holder)) => {
                let readable = version.key.to_string().replace('/', ".");
                let name = format!(
                    "keyvouch-{readable:.32}-v{}-{}",
                    version.version,
                    hex::encode(crypto::random::<8>())
                );
                self.roots.keeper(holder).map_err(outage)?.0.create(&name).await.map_err(outage)?;
                Secret::new(name.into_bytes())
            }
            (None, None) => off_thread(move || key_pair::generate(kind)).await??,
        };
        let wrapped = self.roots.wrap(&root, &version.place(), &material).await.map_err(outage)?;
        Ok(Batch::default().add_key_version(
            version,
            &wrapped,
            key_pair::public_half(kind, &material)?.as_ref(),
            now,
        ))
    }

    /// Checks that `holder` can hold a key of this type.
    pub(crate) fn can_hold(&self, holder: &str, kind: KeyType) -> Result<()> {
        ensure!(kind == KeyType::Aes256, BadInput, "only an aes256 key can be held in Vault or an HSM");
        let is_service =
            self.roots.is_file(holder).inspect_err(|cause| tracing::warn!(%cause, "unusable holder"))
                == Ok(false);
        ensure!(
            is_service,
            BadInput,
            "the broker's roots file has no usable Vault or HSM named {holder:.60}"
        );
        Ok(())
    }

    /// Deletes the key that stands behind a version in Vault or an HSM, if one does.
    pub(crate) async fn destroy(&self, store: &Store, version: &KeyVersion, now: Timestamp) -> Result<()> {
        if version.held_in.is_some()
            && let Some((keeper, name)) = self.open(store, version.clone(), now).await?.held()
        {
            keeper.destroy(name).await.map_err(outage)?;
        }
        self.cache.remove(&Digest::of(&version.place()));
        Ok(())
    }

    /// Makes the root `name` ready to take over, or with `rotate` to get a new version.
    pub(crate) async fn prepare_root(&self, store: &Store, name: &str, rotate: bool) -> Result<()> {
        // This replica cannot write to the others' copies of a file.
        let may_change = !(self.roots.is_file(name)? && store.database().is_shared());
        ensure!(
            may_change || !rotate,
            BadInput,
            "replicas have their own copies of a key file: give each the same new file, and migrate to that"
        );
        self.roots.prepare(name, may_change && !rotate).await
    }

    pub(crate) fn knows_root(&self, name: &str) -> Result<()> {
        self.roots.keeper(name).map(drop)
    }

    pub(crate) async fn rotate_root(&self, name: &str) -> Result<()> {
        let (keeper, key) = self.roots.keeper(name)?;
        keeper.rotate(&key).await
    }

    /// See [`Store::rewrap_step`].
    pub(crate) async fn rewrap_step(&self, store: &Store) -> Result<(Batch, usize)> {
        store.rewrap_step(&self.roots).await
    }

    /// The broker's own working keys.
    pub(crate) async fn generation(&self, store: &Store, serial: u64) -> Result<Generation> {
        store.database().generation(&self.roots, serial).await.map_err(outage)
    }

    /// See [`Store::next_generation`].
    pub(crate) async fn next_generation(
        &self,
        store: &Store,
        serial: u64,
        starts: Timestamp,
        retire: Timestamp,
    ) -> Result<Batch> {
        store.next_generation(&self.roots, serial, starts, retire).await.map_err(outage)
    }

    /// Whether the root wraps, and opens a key that is stored. Anyone can ask, so the root is asked at most once a second.
    pub(crate) async fn probe(&self, store: &Store, root: &str, clock: &dyn Clock) -> Result<()> {
        let (asked, mut probed) = (clock.now(), self.probed.lock().await);
        match &*probed {
            // Those who queued behind a slow probe share its answer.
            Some((at, outcome)) if (asked..=clock.now()).contains(at) => outcome.clone(),
            _ => {
                let works = async {
                    self.roots.probe(root).await?;
                    store.database().service_key(&self.roots, ServiceKey::STATE).await.map(drop)
                };
                let outcome = works.await.map_err(outage);
                probed.insert((clock.now(), outcome)).1.clone()
            }
        }
    }

    /// Wipes what has been cached for too long, and keeps logins alive.
    pub(crate) async fn tend(&self, now: Timestamp) {
        self.cache.retain(|_, (since, _)| self.is_fresh(*since, now));
        self.roots.tend().await;
    }

    fn is_fresh(&self, since: Timestamp, now: Timestamp) -> bool {
        since.0.abs_diff(now.0) < self.cache_ttl
    }
}

impl Opened {
    pub(super) async fn wrap_dek(&self, dek: &Secret, context: &Context) -> Result<Edek> {
        let KeyVersion { key, version, .. } = &self.version;
        let Some((keeper, name)) = self.held() else {
            return Ok(Edek::wrap(key, *version, &self.material, context, dek));
        };
        let wrapped = keeper.wrap(name, &Edek::place(key, *version, context), dek).await.map_err(outage)?;
        Ok(Edek::new(key, *version, wrapped))
    }

    pub(super) async fn open_dek(&self, edek: &[u8], context: &Context) -> Result<Secret> {
        let (KeyVersion { key, version, .. }, edek) = (&self.version, Edek::from_bytes(edek)?);
        let Some((keeper, name)) = self.held() else { return edek.open(&self.material, context) };
        let dek = keeper.unwrap(name, &Edek::place(key, *version, context), edek.wrapped()).await;
        dek.map_err(outage)?.ok_or_else(Edek::altered)
    }

    fn held(&self) -> Option<(&dyn Keeper, &str)> {
        Some((self.keeper.as_deref()?, str::from_utf8(self.material.expose()).unwrap_or_default()))
    }
}

/// Whatever is wrong with a root, a caller should retry. Only the log may name the broker's files.
fn outage(cause: Error) -> Error {
    tracing::error!(%cause, "a root key failed");
    if cause.code.class() == Class::Unavailable {
        return cause;
    }
    Code::Unavailable
        .because("a root key is missing, misconfigured or the wrong one; the broker's log says which")
}
