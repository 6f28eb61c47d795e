//! The guest's identity on disk. It holds no HPKE key and no released key.
//!
//! `"KVGUEST" | version (1) | cnf seed (32) | length of factors (1) | factors | CBOR`. The secrets
//! stand outside the CBOR so that no parser makes copies of them that are not wiped.

use std::{fs::File, path::PathBuf};

use keyvouch_host::{cannot, private_dir, read_secret, write_private};
use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Secret, cbor,
    crypto::{KEY_LEN, SigningKey},
    eca::{BindingFactor, Factors, renewal::Handover},
    ensure,
};
use serde::{Deserialize, Serialize};

use super::GuestOptions;

const MAGIC: &[u8] = b"KVGUEST";
const VERSION: u8 = 1;
const SIZE_LIMIT: usize = 128 << 10;

pub(super) struct Identity {
    pub(super) cnf: SigningKey,
    /// Kept only by a guest without hardware, which renews with them.
    pub(super) factors: Option<Factors>,
    pub(super) public: Public,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Public {
    pub(super) id: String,
    pub(super) binding_factor: BindingFactor,
    pub(super) renewal_factor: Bytes,
    pub(super) handover: Option<Handover>,
}

impl Identity {
    pub(super) fn locked_key(seed: Secret) -> Result<SigningKey> {
        SigningKey::from_seed(seed.locked()?)
            .ok_or_else(|| Code::BadInput.because("a key's seed has the wrong length"))
    }
}

/// The place of one identity: there is one for each deployment and namespace.
pub(super) struct Slot(PathBuf);

impl Slot {
    pub(super) fn new(options: &GuestOptions, pin: &Digest) -> Result<Self> {
        private_dir(&options.state_dir)?;
        Ok(Self(options.state_dir.join(format!("{}.{pin:.16}.identity", options.namespace))))
    }

    /// A damaged file counts as no identity. One from a newer release is left alone.
    pub(super) fn load(&self) -> Result<Option<Identity>> {
        if !self.0.exists() {
            return Ok(None);
        }
        let file = read_secret(&self.0, SIZE_LIMIT)?;
        let Some((version, rest)) = file.expose().strip_prefix(MAGIC).and_then(<[u8]>::split_first) else {
            return Ok(None);
        };
        ensure!(*version == VERSION, UnsupportedVersion, "{} has format version {version}", self.0.display());
        let parts = rest.split_first_chunk::<KEY_LEN>().and_then(|(seed, rest)| {
            let (length, rest) = rest.split_first()?;
            let (factors, public) = rest.split_at_checked((*length).into())?;
            Some((seed, Factors::from_bytes(factors), cbor::decode(public).ok()?))
        });
        let Some((seed, factors, public)) = parts else { return Ok(None) };
        let lock =
            |factors: Factors| factors.instance.locked().map(|instance| Factors { instance, ..factors });
        Ok(Some(Identity {
            cnf: Identity::locked_key(Secret::joined(&[seed]))?,
            factors: factors.map(lock).transpose()?,
            public,
        }))
    }

    pub(super) fn save(&self, identity: &Identity) -> Result<()> {
        let factors = identity.factors.as_ref().map_or_else(|| Secret::new(Vec::new()), Factors::to_secret);
        let (seed, factors) = (identity.cnf.seed().expose(), factors.expose());
        let file = Secret::joined(&[
            MAGIC,
            &[VERSION],
            seed,
            &[factors.len() as u8],
            factors,
            &cbor::encode(&identity.public),
        ]);
        write_private(&self.0, file.expose())
    }

    /// Excludes other processes until the file that is returned is dropped.
    pub(super) async fn lock(&self) -> Result<File> {
        let path = self.0.with_extension("lock");
        let work = move || {
            File::create(&path).and_then(|file| file.lock().map(|()| file)).map_err(cannot("lock", &path))
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| Code::Unavailable.because("the wait for a lock was cut short"))?
    }
}
