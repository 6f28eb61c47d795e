//! The deployment and the broker's own keys, which its first start makes.

use keyvouch_protocol::{
    Result, Secret, Timestamp, cbor,
    crypto::{self, SigningKey},
    ensure,
    session::SessionKey,
};

use crate::{
    Database, RootKey, Wrapped,
    sql::{outage, sql},
};

const PURPOSES: [&str; 5] = ["deployment", "result", "reply", "session", "state"];
const SERIAL: u64 = 1;

/// The broker's own keys, in locked memory.
#[derive(Debug)]
pub struct ServiceKeys {
    /// The serial of the working keys.
    pub serial: u64,
    /// Its hash is the pin. It signs the key set and audit checkpoints.
    pub deployment: SigningKey,
    /// Signs Attestation Results, and nothing else.
    pub result: SigningKey,
    /// Signs replies and refusals.
    pub reply: SigningKey,
    /// Makes and recognises sessions.
    pub session: SessionKey,
    /// Wraps the factors of enrolments and identities.
    pub state: Secret,
}

impl Database {
    /// Whether the deployment is a dev one, or `None` before the first start.
    pub async fn is_dev(&self) -> Result<Option<bool>> {
        sql!("SELECT dev FROM deployment").one(self, |row| row.flag("dev")).await
    }

    /// Makes the deployment and its keys, unless another process got there first.
    pub async fn found(&self, root: &RootKey, dev: bool, now: Timestamp) -> Result<()> {
        let mut transaction = self.begin().await?;
        let claim = sql!(
            "INSERT INTO deployment (id, dev, created) VALUES (1, $1, $2) ON CONFLICT DO NOTHING",
            dev,
            now
        );
        if claim.run(&mut transaction).await? == 1 {
            for purpose in PURPOSES {
                let wrapped =
                    root.wrap(&place(purpose, SERIAL, dev), &Secret::random(crypto::KEY_LEN)).await?;
                let insert = sql!(
                    "INSERT INTO service_keys (purpose, serial, root, wrapped, created) VALUES ($1, $2, $3, $4, $5)",
                    purpose,
                    SERIAL,
                    wrapped.root,
                    &*wrapped.bytes,
                    now,
                );
                insert.run(&mut transaction).await?;
            }
        }
        transaction.commit().await.map_err(outage)
    }

    /// Unwraps the broker's own keys.
    pub async fn service_keys(&self, root: &RootKey, dev: bool) -> Result<ServiceKeys> {
        let load = async |purpose: &str| -> Result<Secret> {
            let row = sql!(
                "SELECT root, wrapped FROM service_keys WHERE purpose = $1 AND serial = $2",
                purpose,
                SERIAL
            );
            let wrapped = row
                .one(self, Wrapped::read)
                .await?
                .ok_or_else(|| outage(format!("the {purpose} key is gone")))?;
            ensure!(
                wrapped.root == root.id(),
                BadInput,
                "the database is under the root key {}, not {}; restore the right one",
                wrapped.root,
                root.id()
            );
            root.unwrap(&place(purpose, SERIAL, dev), &wrapped).await?.locked()
        };
        let signing =
            |seed| SigningKey::from_seed(seed).ok_or_else(|| outage("a service key has the wrong length"));
        Ok(ServiceKeys {
            serial: SERIAL,
            deployment: signing(load("deployment").await?)?,
            result: signing(load("result").await?)?,
            reply: signing(load("reply").await?)?,
            session: SessionKey(load("session").await?),
            state: load("state").await?,
        })
    }
}

/// `dev` is bound in, so that editing the flag cannot turn a production deployment into a dev one.
fn place(purpose: &str, serial: u64, dev: bool) -> Vec<u8> {
    cbor::encode(&("keyvouch/v1/service-key", purpose, serial, dev))
}
