//! The lifecycle of keys and secrets.

mod rules;

use keyvouch_policy::authorize_sealing;
use keyvouch_protocol::{
    Code, Name, Result, Secret,
    admin::{CreateKey, KeyInfo, KeyType, PutSecret, SEALING_INFO, SealingKeyRequest, UpdateKey},
    crypto, ensure, hpke, limits,
    release::Delivery,
};
use keyvouch_storage::Batch;

use crate::{admin::Admin, release::release};

impl Admin {
    pub(crate) async fn key(&self, name: &Name) -> Result<KeyInfo> {
        self.broker
            .store
            .key(name)
            .await?
            .ok_or_else(|| Code::NotFound.because(format!("there is no key {name}")))
    }

    pub(crate) async fn create_key(&self, request: CreateKey) -> Result<KeyInfo> {
        ensure!(
            request.kind != KeyType::Secret,
            BadInput,
            "a secret needs a value: use `keyvouch secret put`"
        );
        let rules = self.new_rules(&request.name, &request.allow, request.accept, request.policy).await?;
        let key =
            KeyInfo::builder().name(request.name).kind(request.kind).rules(rules).created(self.now).build();
        self.save(
            Batch::default().add_key(&key),
            key,
            Some(Secret::random(crypto::KEY_LEN)),
            "key-create",
            true,
        )
        .await
    }

    pub(crate) async fn put_secret(&self, request: PutSecret) -> Result<KeyInfo> {
        let value =
            request.value.from_base64().ok_or_else(|| Code::Malformed.because("the value is not base64"))?;
        ensure!(
            value.expose().len() <= limits::SECRET,
            LimitExceeded,
            "a secret has at most {} bytes",
            limits::SECRET
        );
        let mut rules = self.new_rules(&request.name, &request.allow, request.accept, request.policy).await?;
        let Some(mut key) = self.broker.store.key(&request.name).await? else {
            let key = KeyInfo::builder()
                .name(request.name)
                .kind(KeyType::Secret)
                .rules(rules)
                .created(self.now)
                .build();
            return self.save(Batch::default().add_key(&key), key, Some(value), "secret-put", true).await;
        };
        ensure!(
            key.kind == KeyType::Secret,
            AlreadyExists,
            "{} is a key of type {}, not a secret",
            key.name,
            key.kind
        );
        // Dropping a policy would widen access, so it never happens by omission.
        rules.policy = rules.policy.or(key.rules.policy);
        (key.rules, key.version, key.revision) = (rules, key.version + 1, key.revision + 1);
        self.save(Batch::default().update_key(&key), key, Some(value), "secret-put", true).await
    }

    pub(crate) async fn update_key(&self, name: &Name, change: UpdateKey) -> Result<KeyInfo> {
        let mut key = self.key(name).await?;
        ensure!(
            !change.rotate || key.kind != KeyType::Secret,
            BadInput,
            "{name} is a secret: `keyvouch secret put` rotates it"
        );
        let action = match (change.rotate, change.enabled) {
            (true, _) => "key-rotate",
            (_, Some(true)) => "key-enable",
            (_, Some(false)) => "key-disable",
            _ => "key-update",
        };
        let widens = rules::widens(&change);
        let material = change.rotate.then(|| Secret::random(crypto::KEY_LEN));
        key.version += u32::from(change.rotate);
        key.enabled = change.enabled.unwrap_or(key.enabled);
        key.revision += 1;
        key.rules = self.changed_rules(name, key.rules, change).await?;
        self.save(Batch::default().update_key(&key), key, material, action, widens).await
    }

    /// A fresh DEK for sealing a file. It leaves the way that every key does.
    pub(crate) async fn sealing_key(&self, request: SealingKeyRequest) -> Result<Delivery> {
        let recipient = hpke::PublicKey::from_cose(&request.recipient)?;
        let grant = authorize_sealing(self.actor(), &self.key(&request.key).await?, recipient, self.now)?;
        release(&self.broker, grant, SEALING_INFO, Batch::default()).await.map_err(|(_, error)| error)
    }

    /// Commits a change to a key with its record, and with the material of a new version if it has one.
    async fn save(
        &self,
        mut batch: Batch,
        key: KeyInfo,
        material: Option<Secret>,
        action: &str,
        widens: bool,
    ) -> Result<KeyInfo> {
        if let Some(material) = material {
            batch = batch.add_key_version(&key, self.broker.custody.wrap(&key, &material).await?, self.now);
        }
        let mut record = self.record(key.name.namespace(), action).detailed(rules::describe(&key));
        (record.key, record.version) = (Some(key.name.clone()), Some(key.version));
        if widens {
            batch = self.approvals_for(&mut record, key.rules.policy.as_deref()).await?.and(batch);
        }
        self.broker.store.commit(batch.record(record)).await?;
        Ok(key)
    }
}
