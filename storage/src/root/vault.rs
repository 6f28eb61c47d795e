//! Keys in the Transit engine of Vault or OpenBao.
//!
//! vaultrs prints tokens and plaintexts through `Debug`, so none of its values is ever logged.

use std::{
    error::Error as _,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use keyvouch_host::read_token;
use keyvouch_protocol::{Clock, Code, Error, Result, Secret, Timestamp, ensure};
use serde::Deserialize;
use tokio::sync::Mutex;
use vaultrs::{
    api::transit::requests::{DecryptDataRequest, EncryptDataRequest, UpdateKeyConfigurationRequest},
    auth::{approle, kubernetes},
    client::{VaultClient, VaultClientSettingsBuilder},
    error::ClientError,
    token,
    transit::{data, key},
};

use super::{Answer, Keeper, config::default_timeout};
use crate::Remote;

/// Seconds after which the file of a token that has no lease is read again.
const REREAD: u64 = 60;
/// After a failed login, requests get its error for this long instead of queueing to repeat it.
const LOGIN_PAUSE: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    address: String,
    pub(super) key: String,
    mount: Option<String>,
    namespace: Option<String>,
    pub(super) ca_cert: Option<PathBuf>,
    #[serde(default = "default_timeout")]
    timeout: u64,
    pub(super) login: Login,
}

#[derive(Deserialize)]
#[serde(tag = "method", rename_all = "lowercase", deny_unknown_fields)]
pub(super) enum Login {
    Token { token_file: PathBuf },
    AppRole { role_id: String, secret_id_file: PathBuf, mount: Option<String> },
    Kubernetes { role: String, jwt_file: PathBuf, mount: Option<String> },
}

impl Login {
    pub(super) fn secret_file(&mut self) -> &mut PathBuf {
        let (Self::Token { token_file: file }
        | Self::AppRole { secret_id_file: file, .. }
        | Self::Kubernetes { jwt_file: file, .. }) = self;
        file
    }
}

pub(super) struct Vault {
    config: Config,
    remote: Remote,
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
}

enum State {
    LoggedOut,
    Failed(Instant, Error),
    LoggedIn { client: Arc<VaultClient>, lease: u64, renew_at: Timestamp },
}

type Reply<T> = std::result::Result<T, ClientError>;

impl Vault {
    pub(super) fn new(config: Config, clock: Arc<dyn Clock>) -> Result<Self> {
        // vaultrs panics on what cannot stand in a path or a header.
        let plain = |text: &String| {
            !text.is_empty()
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte))
        };
        let login_mount = match &config.login {
            Login::Token { .. } => &None,
            Login::AppRole { mount, .. } | Login::Kubernetes { mount, .. } => mount,
        };
        ensure!(
            [&config.mount, &config.namespace, login_mount]
                .into_iter()
                .flatten()
                .chain([&config.key])
                .all(plain),
            BadInput,
            "key, mount and namespace are made of ASCII letters, digits, '.', '_', '-' and '/'"
        );
        ensure!((1..=60).contains(&config.timeout), BadInput, "timeout must be from 1 to 60 seconds");
        let remote =
            Remote::new(&config.address, config.ca_cert.as_deref(), Duration::from_secs(config.timeout));
        Ok(Self {
            remote: remote.map_err(|error| error.about("address"))?,
            config,
            clock,
            state: Mutex::new(State::LoggedOut),
        })
    }

    fn mount(&self) -> &str {
        self.config.mount.as_deref().unwrap_or("transit")
    }

    /// Makes a call. Vault answers an expired token as it does a denial, so after a 403 it logs in and tries once more.
    async fn call<T, F: Future<Output = Reply<T>>>(
        &self,
        call: impl Fn(Arc<VaultClient>) -> F,
    ) -> Result<Reply<T>> {
        let client = self.logged_in(None).await?;
        Ok(match call(Arc::clone(&client)).await {
            Err(ClientError::APIError { code: 403, .. }) => call(self.logged_in(Some(&client)).await?).await,
            reply => reply,
        })
    }

    /// A client whose token is in the first half of its lease, and is not the one that was `refused`.
    async fn logged_in(&self, refused: Option<&Arc<VaultClient>>) -> Result<Arc<VaultClient>> {
        let (mut state, now) = (self.state.lock().await, self.clock.now());
        match &mut *state {
            State::Failed(at, error) if at.elapsed() < LOGIN_PAUSE => return Err(error.clone()),
            State::LoggedIn { client, lease, renew_at }
                if refused.is_none_or(|refused| !Arc::ptr_eq(refused, client)) =>
            {
                // Near its maximum lifetime a token renews, but for less time. Then it is time for a new one.
                if now >= *renew_at
                    && token::renew_self(&**client, None)
                        .await
                        .is_ok_and(|auth| auth.lease_duration >= *lease)
                {
                    *renew_at = renewal(now, *lease);
                }
                if now < *renew_at {
                    return Ok(Arc::clone(client));
                }
            }
            _ => {}
        }
        let login = self.log_in().await;
        *state = match &login {
            Ok((client, lease)) => {
                State::LoggedIn { client: Arc::clone(client), lease: *lease, renew_at: renewal(now, *lease) }
            }
            Err(error) => State::Failed(Instant::now(), error.clone()),
        };
        login.map(|(client, _)| client)
    }

    /// A client and its token's lease in seconds. The secret is read afresh, since another program may replace it.
    async fn log_in(&self) -> Result<(Arc<VaultClient>, u64)> {
        let auth = match &self.config.login {
            Login::Token { token_file } => {
                let client = self.client(text(&read_token(token_file)?)?)?;
                // A token that cannot be renewed may still work.
                let lease = token::renew_self(&*client, None).await.map_or(0, |auth| auth.lease_duration);
                return Ok((client, lease));
            }
            Login::AppRole { role_id, secret_id_file, mount } => {
                let (mount, secret) = (mount.as_deref().unwrap_or("approle"), read_token(secret_id_file)?);
                approle::login(&*self.client("")?, mount, role_id, text(&secret)?).await
            }
            Login::Kubernetes { role, jwt_file, mount } => {
                let (mount, jwt) = (mount.as_deref().unwrap_or("kubernetes"), read_token(jwt_file)?);
                kubernetes::login(&*self.client("")?, mount, role, text(&jwt)?).await
            }
        };
        let auth = auth.map_err(|error| match error {
            ClientError::APIError { code: 400 | 403, .. } => {
                Code::Unavailable.because("Vault refuses the broker's login")
            }
            error => outage(error),
        })?;
        let token = Secret::new(auth.client_token.into_bytes());
        Ok((self.client(text(&token)?)?, auth.lease_duration))
    }

    /// Every setting is given, so that no `VAULT_*` variable has a say. The HTTP client is then replaced,
    /// because vaultrs's own has no timeout and follows a redirect with the token attached.
    fn client(&self, token: &str) -> Result<Arc<VaultClient>> {
        let mut settings = VaultClientSettingsBuilder::default();
        settings
            .address("http://replaced.invalid")
            .token(token)
            .verify(true)
            .ca_certs(Vec::new())
            .identity(None);
        let settings = settings.namespace(self.config.namespace.clone()).build().ok();
        let client = settings.and_then(|settings| VaultClient::new(settings).ok());
        let mut client =
            client.ok_or_else(|| Code::Unavailable.because("cannot set up a client for Vault"))?;
        client.http.http = self.remote.client.clone();
        client.http.base = self.remote.url.to_string();
        Ok(Arc::new(client))
    }

    async fn decrypt(&self, name: &str, place: &[u8], ciphertext: &str) -> Result<Reply<Secret>> {
        self.call(|client| async move {
            // Not `context`, which Vault silently ignores unless the key is a derived one.
            let mut options = DecryptDataRequest::builder();
            options.associated_data(STANDARD.encode(place));
            let reply = data::decrypt(&*client, self.mount(), name, ciphertext, Some(&mut options)).await?;
            let encoded = Secret::new(reply.plaintext.into_bytes());
            STANDARD
                .decode(encoded.expose())
                .map(Secret::new)
                .map_err(|_| ClientError::ResponseDataEmptyError)
        })
        .await
    }
}

impl Keeper for Vault {
    /// Asked by decrypting, which needs no further permission and, unlike encrypting, never makes a key.
    fn has<'a>(&'a self, name: &'a str) -> Answer<'a, bool> {
        Box::pin(async move {
            match self.decrypt(name, b"probe", "vault:v1:AAAA").await? {
                Err(error) if says(&error, NOT_FOUND) => Ok(false),
                Ok(_) | Err(ClientError::APIError { code: 400, .. }) => Ok(true),
                Err(error) => Err(outage(error)),
            }
        })
    }

    fn create<'a>(&'a self, name: &'a str) -> Answer<'a, ()> {
        let create =
            move |client: Arc<_>| async move { key::create(&*client, self.mount(), name, None).await };
        Box::pin(async move { self.call(create).await?.map_err(outage) })
    }

    fn rotate<'a>(&'a self, name: &'a str) -> Answer<'a, ()> {
        let rotate = move |client: Arc<_>| async move { key::rotate(&*client, self.mount(), name).await };
        Box::pin(async move { self.call(rotate).await?.map_err(outage) })
    }

    fn destroy<'a>(&'a self, name: &'a str) -> Answer<'a, ()> {
        let delete = move |client: Arc<_>| async move {
            let mut options = UpdateKeyConfigurationRequest::builder();
            key::update(&*client, self.mount(), name, Some(options.deletion_allowed(true))).await?;
            key::delete(&*client, self.mount(), name).await
        };
        Box::pin(async move {
            if self.has(name).await? { self.call(delete).await?.map_err(outage) } else { Ok(()) }
        })
    }

    fn wrap<'a>(&'a self, name: &'a str, place: &'a [u8], secret: &'a Secret) -> Answer<'a, Vec<u8>> {
        let encrypt = move |client: Arc<_>| async move {
            let mut options = EncryptDataRequest::builder();
            options.associated_data(STANDARD.encode(place));
            let plaintext = Secret::new(STANDARD.encode(secret.expose()).into_bytes());
            data::encrypt(
                &*client,
                self.mount(),
                name,
                &String::from_utf8_lossy(plaintext.expose()),
                Some(&mut options),
            )
            .await
        };
        Box::pin(async move { Ok(self.call(encrypt).await?.map_err(outage)?.ciphertext.into_bytes()) })
    }

    fn unwrap<'a>(&'a self, name: &'a str, place: &'a [u8], wrapped: &'a [u8]) -> Answer<'a, Option<Secret>> {
        Box::pin(async move {
            let Some(ciphertext) = canonical(wrapped) else { return Ok(None) };
            match self.decrypt(name, place, ciphertext).await? {
                Ok(secret) => Ok(Some(secret)),
                Err(error)
                    if says(&error, "message authentication failed")
                        || says(&error, "invalid ciphertext") =>
                {
                    Ok(None)
                }
                Err(error) => Err(outage(error)),
            }
        })
    }

    fn tend(&self) -> Answer<'_, ()> {
        Box::pin(async { self.logged_in(None).await.map(drop) })
    }
}

const NOT_FOUND: &str = "encryption key not found";

/// `vault:vN:BASE64`, spelt the one way that Vault writes it. Vault itself reads several.
fn canonical(wrapped: &[u8]) -> Option<&str> {
    let text = str::from_utf8(wrapped).ok()?;
    let (version, body) = text.strip_prefix("vault:v")?.split_once(':')?;
    let is_number = !version.starts_with(['0', '+']) && version.parse::<u16>().is_ok();
    (is_number && STANDARD.decode(body).is_ok()).then_some(text)
}

fn renewal(now: Timestamp, lease: u64) -> Timestamp {
    now.plus(if lease == 0 { REREAD } else { lease.div_ceil(2) })
}

fn text(secret: &Secret) -> Result<&str> {
    let text =
        str::from_utf8(secret.expose()).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
    text.ok_or_else(|| Code::BadInput.because("the secret for Vault's login is not one word of ASCII"))
}

/// A bad tag, a missing key and a retired version are all 400, and differ only in their text.
fn says(error: &ClientError, words: &str) -> bool {
    matches!(error, ClientError::APIError { code: 400, errors } if errors.iter().any(|text| text.contains(words)))
}

fn outage(error: ClientError) -> Error {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    let transport = causes.find_map(|cause| cause.downcast_ref::<reqwest::Error>());
    Code::Unavailable.because(match (&error, transport) {
        _ if says(&error, NOT_FOUND) => "Vault has no such key".into(),
        _ if says(&error, "too old") => "Vault has retired that version of the key".into(),
        (ClientError::APIError { code: 503, .. }, _) => "Vault is sealed, or not ready".into(),
        (ClientError::APIError { code: 403, .. }, _) => {
            "Vault refuses the broker's token, which has expired or lacks a permission".into()
        }
        (ClientError::APIError { code: 404, .. }, _) => "Vault has no such mount or namespace".into(),
        (ClientError::APIError { code, .. }, _) => format!("Vault answers with status {code}"),
        (_, Some(transport)) => format!("Vault does not answer: {}", Remote::cause(transport)),
        _ => "Vault's answer is a redirect, or is not understood".into(),
    })
}
