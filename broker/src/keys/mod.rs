//! The lifecycle of keys and secrets.

mod replay;
mod resources;
mod rules;
pub(crate) mod schedule;
mod state;
mod uses;

use keyvouch_protocol::{
    Code, Name, Result, Secret,
    admin::{CreateKey, KeyInfo, KeyType, KeyVersion, PutSecret, SecretText, UpdateKey},
    ensure, key_pair, limits,
};
use keyvouch_storage::Batch;

use crate::{ServiceRole, admin::Admin};

/// A key's next revision, on its way to the database.
struct Change {
    /// `None` for a new key.
    before: Option<KeyInfo>,
    key: KeyInfo,
    /// What happens to its versions.
    batch: Batch,
    /// For a new version, material that the caller supplied.
    material: Option<Secret>,
    action: &'static str,
    /// What the audit record and an approver are told, besides the key's new state.
    notes: Vec<String>,
    needs_approval: bool,
}

impl Change {
    fn create(key: KeyInfo, action: &'static str) -> Self {
        Self {
            before: None,
            key,
            batch: Batch::default(),
            material: None,
            action,
            notes: Vec::new(),
            needs_approval: true,
        }
    }

    fn update(key: KeyInfo, action: &'static str) -> Self {
        let mut change = Self { before: Some(key.clone()), ..Self::create(key, action) };
        change.key.revision += 1;
        change
    }
}

impl Admin {
    pub(crate) async fn key(&self, name: &Name) -> Result<KeyInfo> {
        self.broker
            .store
            .key(name)
            .await?
            .ok_or_else(|| Code::NotFound.because(format!("there is no key {name}")))
    }

    /// Material is imported only into a new key. In an old one, rewrapping would put others' DEKs under it.
    pub(crate) async fn create_key(&self, request: CreateKey) -> Result<KeyInfo> {
        let CreateKey { name, kind, allow, accept, policy, material, held_in, rotate_every, .. } = request;
        ensure!(kind != KeyType::Secret, BadInput, "a secret needs a value: use `keyvouch secret put`");
        ensure!(self.broker.store.key(&name).await?.is_none(), AlreadyExists, "the key {name} exists");
        if let Some(holder) = &held_in {
            ensure!(
                material.is_none(),
                BadInput,
                "a key that is held in {holder:.60} is made there, not imported"
            );
            self.broker.custody.can_hold(holder, kind)?;
        }
        let material = material.map(|file| key_pair::import(kind, &decode(&file)?)).transpose()?;
        let rules = self.new_rules(&name, &allow, accept, policy).await?;
        let key =
            KeyInfo::builder().name(name).kind(kind).rules(rules).held_in(held_in).created(self.now).build();
        let mut change = Change::create(key, if material.is_some() { "key-import" } else { "key-create" });
        rotate_every.map(|period| schedule::set(&mut change.key, period, self.now)).transpose()?;
        self.save(Change { material, ..change }).await
    }

    pub(crate) async fn put_secret(&self, request: PutSecret) -> Result<KeyInfo> {
        let (name, material) = (request.name, Some(decode(&request.value)?));
        let mut rules = self.new_rules(&name, &request.allow, request.accept, request.policy).await?;
        let Some(key) = self.broker.store.key(&name).await? else {
            let key =
                KeyInfo::builder().name(name).kind(KeyType::Secret).rules(rules).created(self.now).build();
            return self.save(Change { material, ..Change::create(key, "secret-put") }).await;
        };
        ensure!(
            key.kind == KeyType::Secret,
            AlreadyExists,
            "{name} is a key of type {}, not a secret",
            key.kind
        );
        state::is_not_doomed(&key)?;
        let mut change = Change::update(key, "secret-put");
        // Dropping a policy would widen access, so it never happens by omission.
        rules.policy = rules.policy.or(change.key.rules.policy.take());
        (change.key.rules, change.key.version) = (rules, change.key.version + 1);
        self.save(Change { material, ..change }).await
    }

    pub(crate) async fn update_key(&self, name: &Name, request: UpdateKey) -> Result<KeyInfo> {
        let mut change = Change::update(self.key(name).await?, "key-update");
        change.needs_approval = rules::widens(&request) || request.destroy_after.is_some();
        self.change_state(&mut change, &request).await?;
        request.rotate_every.map(|period| schedule::set(&mut change.key, period, self.now)).transpose()?;
        if request.rotate {
            schedule::rotate(&mut change.key, self.now)?;
            change.action = "key-rotate";
        }
        change.key.rules = self.changed_rules(name, change.key.rules, request).await?;
        self.save(change).await
    }

    /// Commits a change with its record. Approval comes first, so that nothing is made in an HSM without it.
    async fn save(&self, change: Change) -> Result<KeyInfo> {
        let Change { before, mut key, batch, material, action, mut notes, needs_approval } = change;
        ensure!(
            self.broker.config.role != ServiceRole::Verifier,
            BadInput,
            "this service is only a Verifier: make keys at its broker"
        );
        notes.push(rules::describe(&key));
        let mut record = self.record(key.name.namespace(), action).detailed(notes.join("; "));
        (record.key, record.version) = (Some(key.name.clone()), Some(key.version));
        let new_policy =
            before.as_ref().and_then(|before| before.rules.policy.as_ref()) != key.rules.policy.as_ref();
        let mut all = Batch::default();
        if needs_approval {
            all = self.approvals_for(&mut record, key.rules.policy.as_deref().filter(|_| new_policy)).await?;
        }

        key.policy_version += u32::from(new_policy);
        all = if before.is_some() { all.update_key(&key) } else { all.add_key(&key) }.and(batch);
        if new_policy {
            all = all.add_policy_version(&key, self.actor(), self.now);
        }
        if before.is_none_or(|before| before.version != key.version) {
            let version = KeyVersion::of(&key, key.version);
            all = all.and(
                self.broker.custody.add_version(&self.broker.store, &version, material, self.now).await?,
            );
        }
        self.broker.store.commit(all.record(record)).await?;
        Ok(key)
    }
}

fn decode(value: &SecretText) -> Result<Secret> {
    check_size(value.from_base64().ok_or_else(|| Code::Malformed.because("the value is not base64"))?)
}

fn check_size(value: Secret) -> Result<Secret> {
    ensure!(
        value.expose().len() <= limits::SECRET,
        LimitExceeded,
        "a secret has at most {} bytes",
        limits::SECRET
    );
    Ok(value)
}
