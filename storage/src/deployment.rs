//! The deployment and the broker's own keys, which its first start makes.

use keyvouch_protocol::{
    Code, Result, Secret, Timestamp, cbor,
    crypto::{self, SigningKey},
    hpke,
    session::SessionKey,
    wimse::Issuer,
};

use crate::{
    Batch, Database, Root, Roots, Store, Wrapped,
    sql::{Row, Statement, outage, raced, sql},
};

/// The keys that rotate together.
const WORKING: [&str; 5] = ["result", "reply", "session", "issuer", "enrolment"];

/// What there is one of.
#[derive(Clone, Debug)]
pub struct Deployment {
    /// Whether it is a dev deployment.
    pub dev: bool,
    /// What wraps whatever is stored from now on.
    pub root: Root,
    /// Whether a rotation of that root has begun and not ended.
    pub rotating: bool,
    /// Grows with whatever a watching guest has to hear of.
    pub changes: u64,
}

/// One of the broker's own keys.
#[derive(Clone, Copy, Debug)]
pub struct ServiceKey<'a> {
    pub(crate) purpose: &'a str,
    pub(crate) serial: u64,
}

impl ServiceKey<'_> {
    /// Its hash is the pin. It signs the key set, audit checkpoints and backups.
    pub const DEPLOYMENT: Self = Self { purpose: "deployment", serial: 1 };
    /// Wraps the factors of enrolments and identities.
    pub const STATE: Self = Self { purpose: "state", serial: 1 };

    /// `dev` is bound in, so that editing the flag cannot turn a production deployment into a dev one.
    pub(crate) fn place(self, dev: bool) -> Vec<u8> {
        cbor::encode(&("keyvouch/v1/service-key", self.purpose, self.serial, dev))
    }

    /// Its row, with the deployment's `dev`.
    pub(crate) fn select(self) -> Statement {
        sql!(
            "SELECT k.root, k.epoch, k.wrapped, d.dev FROM service_keys k, deployment d WHERE purpose = $1 AND serial = $2",
            self.purpose,
            self.serial
        )
    }

    pub(crate) async fn open(self, roots: &Roots, found: Option<(Wrapped, bool)>) -> Result<Secret> {
        let (wrapped, dev) = found.ok_or_else(|| outage(format!("the {} key is gone", self.purpose)))?;
        roots.unwrap(&self.place(dev), &wrapped).await?.locked()
    }

    pub(crate) fn read(row: &Row) -> Result<(Wrapped, bool)> {
        Ok((Wrapped::read(row)?, row.flag("dev")?))
    }

    async fn generate(self, roots: &Roots, root: &Root, dev: bool, starts: Timestamp) -> Result<Statement> {
        let wrapped = roots.wrap(root, &self.place(dev), &Secret::random(crypto::KEY_LEN)).await?;
        Ok(sql!(
            "INSERT INTO service_keys (purpose, serial, root, epoch, wrapped, starts) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT DO NOTHING",
            self.purpose,
            self.serial,
            &*root.name,
            root.epoch,
            &*wrapped.bytes,
            starts,
        ))
    }
}

/// One generation of working keys, in locked memory.
#[derive(Debug)]
pub struct Generation {
    /// Signs Attestation Results, and nothing else.
    pub result: SigningKey,
    /// Signs replies and refusals.
    pub reply: SigningKey,
    /// Makes and recognises sessions, and the stored handshakes of Trustee's protocol.
    pub session: SessionKey,
    /// Signs workloads' credentials.
    pub issuer: Issuer,
    /// Opens service-account tokens.
    pub enrolment: hpke::PrivateKey,
}

/// When a generation counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// Its serial.
    pub serial: u64,
    /// When it starts to sign.
    pub starts: Timestamp,
    /// When it stops being believed. The newest has no such time.
    pub expires: Option<Timestamp>,
}

impl Database {
    /// The deployment, or `None` before the first start.
    pub async fn deployment(&self) -> Result<Option<Deployment>> {
        let read = |row: &Row| {
            Ok(Deployment {
                dev: row.flag("dev")?,
                root: Root::read(row)?,
                rotating: row.flag("rotating")?,
                changes: row.number("changes")?,
            })
        };
        sql!("SELECT * FROM deployment").one(self, read).await
    }

    /// Makes the deployment and its keys under the root key `root`, unless another process got there first.
    pub async fn found(&self, roots: &Roots, root: &str, dev: bool, now: Timestamp) -> Result<()> {
        let (root, mut inserts) = (Root { name: root.into(), epoch: 1 }, Vec::new());
        let working = WORKING.map(|purpose| ServiceKey { purpose, serial: 1 });
        for key in [ServiceKey::DEPLOYMENT, ServiceKey::STATE].into_iter().chain(working) {
            inserts.push(key.generate(roots, &root, dev, now).await?);
        }
        let mut transaction = self.begin().await?;
        let claim = sql!(
            "INSERT INTO deployment (id, dev, root, epoch, changes, created) VALUES (1, $1, $2, $3, 0, $4)
             ON CONFLICT DO NOTHING",
            dev,
            root.name,
            root.epoch,
            now
        );
        if claim.run(&mut transaction).await? == 1 {
            for insert in inserts {
                insert.run(&mut transaction).await?;
            }
        }
        transaction.commit().await.map_err(outage)
    }

    /// Unwraps one of the broker's own keys into locked memory.
    pub async fn service_key(&self, roots: &Roots, key: ServiceKey<'_>) -> Result<Secret> {
        key.open(roots, key.select().one(self, ServiceKey::read).await?).await
    }

    /// Unwraps the deployment key.
    pub async fn deployment_key(&self, roots: &Roots) -> Result<SigningKey> {
        signing(self.service_key(roots, ServiceKey::DEPLOYMENT).await?)
    }

    /// Unwraps one generation of working keys.
    pub async fn generation(&self, roots: &Roots, serial: u64) -> Result<Generation> {
        let [result, reply, session, issuer, enrolment] =
            WORKING.map(|purpose| self.service_key(roots, ServiceKey { purpose, serial }));
        Ok(Generation {
            result: signing(result.await?)?,
            reply: signing(reply.await?)?,
            session: SessionKey(session.await?),
            issuer: Issuer::new(issuer.await?)?,
            enrolment: hpke::PrivateKey::from_raw(hpke::Suite::X25519, enrolment.await?)
                .ok_or_else(|| outage("the enrolment key has the wrong length"))?,
        })
    }

    /// The generations that have not expired, oldest first.
    pub async fn generations(&self, now: Timestamp) -> Result<Vec<Validity>> {
        let rows = sql!(
            "SELECT serial, starts, expires FROM service_keys WHERE purpose = $1 AND (expires IS NULL OR expires > $2)
             ORDER BY serial",
            WORKING[0],
            now
        );
        let read = |row: &Row| {
            Ok(Validity {
                serial: row.number("serial")?,
                starts: row.time("starts")?,
                expires: row.nullable("expires", Row::time)?,
            })
        };
        rows.all(self, read).await
    }
}

impl Store {
    /// The deployment as it is now.
    pub async fn deployment(&self) -> Result<Deployment> {
        self.database.deployment().await?.ok_or_else(|| outage("the deployment is gone"))
    }

    /// The batch that adds the generation `serial`, and has every earlier one expire by `retire`.
    pub async fn next_generation(
        &self,
        roots: &Roots,
        serial: u64,
        starts: Timestamp,
        retire: Timestamp,
    ) -> Result<Batch> {
        let Deployment { dev, root, .. } = self.deployment().await?;
        let mut batch = Batch::default().while_under(&root);
        for purpose in WORKING {
            let insert = ServiceKey { purpose, serial }.generate(roots, &root, dev, starts).await?;
            batch = batch.must(insert, raced("the working keys")).then(sql!(
                "UPDATE service_keys SET expires = $3 WHERE purpose = $1 AND serial < $2 AND (expires IS NULL OR expires > $3)",
                purpose,
                serial,
                retire
            ));
        }
        Ok(batch)
    }
}

impl Batch {
    /// Fails if the root has moved on. Otherwise a slow request could store a key under a root that a
    /// migration has just declared unused.
    pub(crate) fn while_under(self, root: &Root) -> Self {
        self.must(
            sql!("UPDATE deployment SET epoch = $1 WHERE epoch = $1", root.epoch),
            raced("the root key"),
        )
    }

    pub(crate) fn wake_watchers(self) -> Self {
        self.then(sql!("UPDATE deployment SET changes = changes + 1"))
    }
}

pub(crate) fn signing(seed: Secret) -> Result<SigningKey> {
    SigningKey::from_seed(seed).ok_or_else(|| Code::Unavailable.because("a service key has the wrong length"))
}
