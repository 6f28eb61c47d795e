//! What administrators may do with a key. What touches its material goes through `release`.

use keyvouch_policy::{Ask, authorize_rewrap, authorize_sealing};
use keyvouch_protocol::{
    Code, Name, Result,
    admin::{KeyInfo, RewrapRequest, Rewrapped, SEALING_INFO, SealingKeyRequest, VersionInfo, VersionQuery},
    edek::{self, Edek},
    hpke,
    key_pair::PublicKey,
    release::Delivery,
};
use keyvouch_storage::Batch;

use crate::{
    admin::Admin,
    release::{add_versions, release},
};

impl Admin {
    /// A fresh DEK for sealing a file.
    pub(crate) async fn sealing_key(&self, request: SealingKeyRequest) -> Result<Delivery> {
        let recipient = hpke::PublicKey::from_cose(&request.recipient)?;
        let (key, versions) = &self.key_with_versions(&request.key, None).await?;
        let grant =
            authorize_sealing(self.actor(), Ask { key, versions, policy: None }, recipient, self.now)?;
        release(&self.broker, grant, SEALING_INFO, Batch::default()).await.map_err(|(_, error)| error)
    }

    pub(crate) async fn rewrap(
        &self,
        RewrapRequest { key, edek, context }: RewrapRequest,
    ) -> Result<Rewrapped> {
        edek::check_context(&context)?;
        let (key, versions) = &self.key_with_versions(&key, Some(Edek::from_bytes(&edek)?.version)).await?;
        let grant =
            authorize_rewrap(self.actor(), Ask { key, versions, policy: None }, edek, context, self.now)?;
        let mut delivery =
            release(&self.broker, grant, b"", Batch::default()).await.map_err(|(_, error)| error)?;
        let edek = delivery.items.pop().and_then(|item| item.edek);
        let edek = edek.ok_or_else(|| Code::Unavailable.because("the rewrap yielded no EDEK"))?;
        Ok(Rewrapped::builder().key(key.name.clone()).version(key.version).edek(edek).build())
    }

    pub(crate) async fn public_key(&self, name: &Name, query: VersionQuery) -> Result<PublicKey> {
        let key = self.key(name).await?;
        let version = self.version(&key, query.version.unwrap_or(key.version)).await?;
        let symmetric =
            || Code::BadInput.because(format!("{name} has type {}, which has no public half", key.kind));
        let der = version.public.ok_or_else(symmetric)?;
        Ok(PublicKey::builder().key(key.name).version(version.version).kind(key.kind).der(der).build())
    }

    async fn key_with_versions(
        &self,
        name: &Name,
        older: Option<u32>,
    ) -> Result<(KeyInfo, Vec<VersionInfo>)> {
        let (key, mut versions) = (self.key(name).await?, Vec::new());
        add_versions(&self.broker.store, name, [Some(key.version), older], &mut versions).await?;
        Ok((key, versions))
    }
}
