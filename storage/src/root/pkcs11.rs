//! Keys in an HSM, through PKCS#11.
//!
//! The versions of a key are AES objects with its name as their label and with different ids.
//! A ciphertext is `length of id (1) | id | IV (12) | AES-GCM`.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError, RwLock},
    time::Duration,
};

use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    error::{Error as Fault, RvError},
    mechanism::{Mechanism, aead::GcmParams},
    object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle},
    session::{Session, UserType},
    types::AuthPin,
};
use keyvouch_host::read_token;
use keyvouch_protocol::{Code, Error, Result, Secret, crypto, ensure};
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::{Answer, Keeper, config::default_timeout, lock};

const IV_LEN: usize = 12;
const TAG_BITS: std::ffi::c_ulong = 128;
/// Starts the id of each version that the broker makes. A counter follows, so that the newest sorts last.
const OURS: &[u8] = b"kv";

/// A module is initialised once for the whole process, however many roots use it.
static MODULES: Mutex<BTreeMap<PathBuf, Arc<Module>>> = Mutex::new(BTreeMap::new());

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    pub(super) module: PathBuf,
    /// The token's label.
    token: String,
    pub(super) key: String,
    pub(super) pin_file: PathBuf,
    sessions: Option<usize>,
    #[serde(default = "default_timeout")]
    timeout: u64,
}

struct Module {
    /// Held for reading during each call, and for writing to initialise it again.
    library: RwLock<Pkcs11>,
    /// Sessions that are logged in, by their token's label.
    idle: Mutex<BTreeMap<String, Vec<Session>>>,
}

pub(super) struct Hsm {
    token: Arc<Token>,
    sessions: Arc<Semaphore>,
}

struct Token {
    config: Config,
    module: Arc<Module>,
    /// A PIN that the token refused. It is not tried again, because a few tries lock most tokens.
    refused_pin: Mutex<Option<Secret>>,
}

impl Hsm {
    pub(super) fn new(config: Config) -> Result<Self> {
        let sessions = config.sessions.unwrap_or(4);
        ensure!((1..=256).contains(&sessions), BadInput, "sessions must be from 1 to 256");
        ensure!((1..=60).contains(&config.timeout), BadInput, "timeout must be from 1 to 60 seconds");
        let path =
            std::fs::canonicalize(&config.module).map_err(keyvouch_host::cannot("load", &config.module))?;
        let mut modules = lock(&MODULES);
        let module = match modules.get(&path) {
            Some(module) => Arc::clone(module),
            None => {
                let library = Pkcs11::new(&path).map_err(|error| {
                    Code::BadInput.because(format!("cannot load {}: {error}", path.display()))
                })?;
                Arc::new(Module { library: library.into(), idle: Mutex::default() })
            }
        };
        modules.insert(path, Arc::clone(&module));
        let token = Token { config, module, refused_pin: Mutex::default() };
        Ok(Self { token: token.into(), sessions: Semaphore::new(sessions).into() })
    }

    /// Runs `work` on a thread that may block, with a session and the versions of `key`, newest last.
    fn with<T: Send + 'static>(
        &self,
        key: &str,
        work: impl Fn(&Session, &str, Vec<Version>) -> Result<T> + Send + 'static,
    ) -> Answer<'_, T> {
        let (token, key) = (Arc::clone(&self.token), key.to_owned());
        let run = async move {
            // The thread keeps the permit, so calls that hang cannot use up the threads.
            let permit = Arc::clone(&self.sessions).acquire_owned().await.ok()?;
            let call = move || {
                let _permit = permit;
                token.run(&|session| work(session, &key, versions(session, &key)?))
            };
            tokio::task::spawn_blocking(call).await.ok()
        };
        Box::pin(async move {
            let outcome = tokio::time::timeout(Duration::from_secs(self.token.config.timeout), run).await;
            outcome.ok().flatten().ok_or_else(|| Code::Unavailable.because("the HSM does not answer"))?
        })
    }
}

impl Token {
    /// A module that has lost its device may find it again only when initialised anew, so a failure leads to that.
    fn run<T>(&self, work: &dyn Fn(&Session) -> Result<T>) -> Result<T> {
        self.attempt(work).or_else(|error| {
            if error.code != Code::Unavailable {
                return Err(error);
            }
            let library = self.module.library.write().unwrap_or_else(PoisonError::into_inner);
            lock(&self.module.idle).clear();
            // It fails if the module was not initialised, which is the state that is wanted.
            let _ = library.clone().finalize();
            library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)).map_err(fault)?;
            drop(library);
            self.attempt(work)
        })
    }

    fn attempt<T>(&self, work: &dyn Fn(&Session) -> Result<T>) -> Result<T> {
        let (library, label) =
            (self.module.library.read().unwrap_or_else(PoisonError::into_inner), &self.config.token);
        let idle = lock(&self.module.idle).get_mut(label).and_then(Vec::pop);
        let session = idle.map_or_else(|| self.log_in(&library), Ok)?;
        let outcome = work(&session)?;
        lock(&self.module.idle).entry(label.clone()).or_default().push(session);
        Ok(outcome)
    }

    fn log_in(&self, library: &Pkcs11) -> Result<Session> {
        let is_ours =
            |slot: &_| library.get_token_info(*slot).is_ok_and(|token| token.label() == self.config.token);
        let slot = library.get_slots_with_token().map_err(fault)?.into_iter().find(is_ours);
        let slot = slot.ok_or_else(|| Code::Unavailable.because("the HSM has no token with that label"))?;
        let (pin, mut refused) = (read_token(&self.config.pin_file)?, lock(&self.refused_pin));
        let wrong = || {
            Code::BadInput.because(format!("the token refuses the PIN in {}", self.config.pin_file.display()))
        };
        if refused.as_ref() == Some(&pin) {
            return Err(wrong());
        }
        let session = library.open_rw_session(slot).map_err(fault)?;
        match session.login(UserType::User, Some(&AuthPin::from(&*String::from_utf8_lossy(pin.expose())))) {
            Ok(()) | Err(Fault::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(session),
            Err(Fault::Pkcs11(RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange, _)) => {
                *refused = Some(pin);
                Err(wrong())
            }
            Err(error) => Err(fault(error)),
        }
    }
}

impl Keeper for Hsm {
    fn has<'a>(&'a self, key: &'a str) -> Answer<'a, bool> {
        self.with(key, |_, _, versions| Ok(!versions.is_empty()))
    }

    fn create<'a>(&'a self, key: &'a str) -> Answer<'a, ()> {
        self.with(
            key,
            |session, key, versions| if versions.is_empty() { generate(session, key, 1) } else { Ok(()) },
        )
    }

    fn rotate<'a>(&'a self, key: &'a str) -> Answer<'a, ()> {
        self.with(key, |session, key, versions| {
            generate(session, key, newest(&versions)?.counter().saturating_add(1))
        })
    }

    fn destroy<'a>(&'a self, key: &'a str) -> Answer<'a, ()> {
        self.with(key, |session, _, versions| {
            versions.iter().try_for_each(|version| session.destroy_object(version.handle).map_err(fault))
        })
    }

    fn wrap<'a>(&'a self, key: &'a str, place: &'a [u8], secret: &'a Secret) -> Answer<'a, Vec<u8>> {
        let (place, secret) = (place.to_vec(), Secret::joined(&[secret.expose()]));
        self.with(key, move |session, _, versions| {
            let version = newest(&versions)?;
            let length = u8::try_from(version.id.len())
                .map_err(|_| Code::BadInput.because("the key's id is too long"))?;
            Ok([
                &[length][..],
                &version.id,
                &encrypt(session, version, &place, secret.expose()).map_err(fault)?,
            ]
            .concat())
        })
    }

    fn unwrap<'a>(&'a self, key: &'a str, place: &'a [u8], wrapped: &'a [u8]) -> Answer<'a, Option<Secret>> {
        let (place, wrapped) = (place.to_vec(), wrapped.to_vec());
        self.with(key, move |session, _, versions| {
            newest(&versions)?;
            let parts =
                wrapped.split_first().and_then(|(length, rest)| rest.split_at_checked((*length).into()));
            let found =
                parts.and_then(|(id, body)| Some((versions.iter().find(|version| version.id == id)?, body)));
            let Some((version, body)) = found.filter(|(_, body)| body.len() >= IV_LEN + 16) else {
                return Ok(None);
            };
            if let Ok(secret) = decrypt(session, version, &place, body) {
                return Ok(Some(secret));
            }
            // A bad tag may come back as a general error, as it does from SoftHSM. It is the
            // ciphertext's fault only if the key works on another, and this one then fails again.
            let control = encrypt(session, version, &place, &[0; 16]);
            control.and_then(|control| decrypt(session, version, &place, &control)).map_err(fault)?;
            Ok(decrypt(session, version, &place, body).ok())
        })
    }
}

struct Version {
    id: Vec<u8>,
    handle: ObjectHandle,
}

impl Version {
    /// 0 for a key that the operator made.
    fn counter(&self) -> u32 {
        self.id
            .strip_prefix(OURS)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |counter| u32::from_be_bytes(*counter))
    }
}

fn naming(key: &str) -> Vec<Attribute> {
    vec![
        Attribute::Class(ObjectClass::SECRET_KEY),
        Attribute::KeyType(KeyType::AES),
        Attribute::Label(key.into()),
    ]
}

fn versions(session: &Session, key: &str) -> Result<Vec<Version>> {
    let mut versions = Vec::new();
    for handle in session.find_objects(&naming(key)).map_err(fault)? {
        match session.get_attributes(handle, &[AttributeType::Id]).map_err(fault)?.pop() {
            Some(Attribute::Id(id)) => versions.push(Version { id, handle }),
            _ => versions.push(Version { id: Vec::new(), handle }),
        }
    }
    versions.sort_by(|left, right| (left.counter(), &left.id).cmp(&(right.counter(), &right.id)));
    Ok(versions)
}

fn newest(versions: &[Version]) -> Result<&Version> {
    versions.last().ok_or_else(|| Code::Unavailable.because("the HSM has no such key"))
}

fn generate(session: &Session, key: &str, counter: u32) -> Result<()> {
    let mut template = naming(key);
    template.extend([
        // The random part keeps apart the versions that two replicas make at once.
        Attribute::Id([OURS, &counter.to_be_bytes(), &crypto::random::<6>()].concat()),
        Attribute::ValueLen(32.into()),
        Attribute::Token(true),
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Extractable(false),
        Attribute::Encrypt(true),
        Attribute::Decrypt(true),
        Attribute::Wrap(false),
        Attribute::Unwrap(false),
    ]);
    session.generate_key(&Mechanism::AesKeyGen, &template).map(drop).map_err(fault)
}

/// The IV is read after the call, because some tokens replace it with their own.
fn encrypt(session: &Session, version: &Version, place: &[u8], plaintext: &[u8]) -> Result<Vec<u8>, Fault> {
    let mut iv = crypto::random::<IV_LEN>();
    let body = session.encrypt(
        &Mechanism::AesGcm(GcmParams::new(&mut iv, place, TAG_BITS.into())?),
        version.handle,
        plaintext,
    )?;
    Ok([&iv[..], &body].concat())
}

fn decrypt(session: &Session, version: &Version, place: &[u8], body: &[u8]) -> Result<Secret, Fault> {
    let (iv, body) = body.split_at_checked(IV_LEN).ok_or(Fault::InvalidValue)?;
    let mut iv = iv.to_vec();
    session
        .decrypt(&Mechanism::AesGcm(GcmParams::new(&mut iv, place, TAG_BITS.into())?), version.handle, body)
        .map(Secret::new)
}

fn fault(error: Fault) -> Error {
    Code::Unavailable.because(match error {
        Fault::Pkcs11(code, function) => format!("the HSM answers {code:?} to {function:?}"),
        error => format!("the HSM's module fails: {error}"),
    })
}
