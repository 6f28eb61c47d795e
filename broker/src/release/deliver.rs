//! The one way out for key material.

use keyvouch_policy::{Grant, Permit};
use keyvouch_protocol::{
    Code, Error, Name, Result, Secret,
    admin::{KeyInfo, KeyType},
    cbor, crypto,
    edek::Edek,
    release::{Delivery, Item, Operation},
};
use keyvouch_storage::{Batch, RootKey, Wrapped};

use crate::broker::Broker;

/// Carries out a grant: seals its secrets to its recipient, then spends its session and records it,
/// in one commit with `alongside`. Nothing is returned until that commit is durable.
///
/// An error comes with the position of the operation that caused it, if one did.
pub(crate) async fn release(
    broker: &Broker,
    grant: Grant,
    info: &[u8],
    alongside: Batch,
) -> Result<Delivery, (Option<usize>, Error)> {
    let mut batch = grant.session().into_iter().fold(Batch::default(), Batch::spend_session).and(alongside);
    let (mut secrets, mut items) = (Vec::new(), Vec::new());
    for (position, permit) in grant.permits().iter().enumerate() {
        let (secret, edek) = carry_out(broker, permit).await.map_err(|error| (Some(position), error))?;
        let (key, version) = permit.key();
        items.push(Item {
            key: key.clone(),
            version,
            edek: edek.map(|edek| edek.to_bytes()),
            id: permit.record().id.clone(),
        });
        secrets.push(secret);
        batch = batch.record(permit.record().clone());
    }
    let sealed = grant
        .recipient()
        .seal(info, secrets.iter().map(|secret| (secret, &[][..])))
        .map_err(|error| (Some(0), error))?;
    drop(secrets);
    broker.store.commit(batch).await.map_err(|error| (None, error))?;
    Ok(Delivery { items, sealed })
}

async fn carry_out(broker: &Broker, permit: &Permit) -> Result<(Secret, Option<Edek>)> {
    let (key, version) = permit.key();
    let material = async |kind| {
        let wrapped = broker.store.key_version(key, version).await?;
        broker.custody.root.unwrap(&place(key, kind, version), &wrapped).await
    };
    match permit.operation() {
        Operation::FetchSecret { .. } => Ok((material(KeyType::Secret).await?, None)),
        Operation::OpenDataKey { edek, context } => {
            Ok((Edek::from_bytes(edek)?.open(&material(KeyType::Aes256).await?, context)?, None))
        }
        Operation::NewDataKey { context, .. } => {
            let dek = Secret::random(crypto::KEY_LEN);
            let edek = Edek::wrap(key, version, &material(KeyType::Aes256).await?, context, &dek);
            Ok((dek, Some(edek)))
        }
        _ => Err(Code::Malformed.because("the operation is unknown")),
    }
}

/// The root key. The rest of the broker can put material under it; only this file can take any out.
pub(crate) struct Custody {
    root: RootKey,
}

impl Custody {
    pub(crate) fn new(root: RootKey) -> Self {
        Self { root }
    }

    /// Wraps the material of a key's newest version.
    pub(crate) async fn wrap(&self, key: &KeyInfo, material: &Secret) -> Result<Wrapped> {
        self.root.wrap(&place(&key.name, key.kind, key.version), material).await
    }
}

/// The type is bound too, so that relabelling a wrapping key as a secret does not get it released.
fn place(key: &Name, kind: KeyType, version: u32) -> Vec<u8> {
    cbor::encode(&("keyvouch/v1/key-version", key, kind, version))
}
