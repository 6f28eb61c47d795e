//! Secrets as Trustee's administrators set them, with no rules of their own.

use keyvouch_protocol::{
    Name, Result, Secret,
    admin::{Accept, KeyType, PutSecret, Rules, UpdateKey},
    ensure,
};

use super::{Change, check_size, state};
use crate::admin::Admin;

impl Admin {
    /// A new one serves any guest that its namespace approves, as with Trustee. An old one keeps its rules.
    pub(crate) async fn put_resource(&self, name: Name, value: Secret) -> Result<()> {
        let Some(key) = self.broker.store.key(&name).await? else {
            let mut request = PutSecret::new(name, &value, vec![Rules::ANY.into()]);
            request.accept.push(Accept::Kbs);
            return self.put_secret(request).await.map(drop);
        };
        ensure!(
            key.kind == KeyType::Secret,
            AlreadyExists,
            "{name} is a key of type {}, not a secret",
            key.kind
        );
        state::is_not_doomed(&key)?;
        let mut change = Change::update(key, "secret-put");
        (change.key.enabled, change.key.version) = (true, change.key.version + 1);
        self.save(Change { material: Some(check_size(value)?), ..change }).await.map(drop)
    }

    /// Nothing is destroyed without a waiting period, so this only disables it.
    pub(crate) async fn delete_resource(&self, name: &Name) -> Result<()> {
        ensure!(self.key(name).await?.kind == KeyType::Secret, NotFound, "{name} is not a secret");
        let mut disable = UpdateKey::default();
        disable.enabled = Some(false);
        self.update_key(name, disable).await.map(drop)
    }
}
