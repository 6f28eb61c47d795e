//! The one way out for key material.

use keyvouch_policy::{Grant, Permit};
use keyvouch_protocol::{
    Code, Error, Result, Secret, crypto,
    edek::Edek,
    key_pair,
    release::{Delivery, Item, Operation},
};
use keyvouch_storage::Batch;

use super::issue::issue;
use crate::broker::{Broker, off_thread};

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
        let yielded = permit.yields();
        items.push(Item {
            key: yielded.key,
            version: yielded.version,
            revision: permit.revision(),
            edek: edek.map(|edek| edek.to_bytes()),
            id: permit.record().id.clone(),
        });
        secrets.push(secret);
        batch = batch.record(permit.record().clone());
    }
    let sealed = grant.recipient().seal(info, &secrets).map_err(|error| (Some(0), error))?;
    drop(secrets);
    broker.store.commit(batch).await.map_err(|error| (None, error))?;
    Ok(Delivery { items, sealed })
}

/// What to seal to the recipient, and the EDEK to send beside it.
async fn carry_out(broker: &Broker, permit: &Permit) -> Result<(Secret, Option<Edek>)> {
    if let Operation::Issue { form, .. } = permit.operation() {
        return Ok((issue(broker, permit, form)?, None));
    }
    let open = |version| broker.custody.open(&broker.store, version, permit.record().time);
    let key = open(permit.uses().clone()).await?;
    let kind = key.version.kind;
    match permit.operation().clone() {
        Operation::FetchSecret { .. } => Ok((Secret::joined(&[key.material.expose()]), None)),
        Operation::OpenDataKey { edek, context } => Ok((key.open_dek(&edek, &context).await?, None)),
        Operation::NewDataKey { context, .. } => {
            let dek = Secret::random(crypto::KEY_LEN);
            let edek = key.wrap_dek(&dek, &context).await?;
            Ok((dek, Some(edek)))
        }
        Operation::Rewrap { edek, context } => {
            let dek = key.open_dek(&edek, &context).await?;
            let edek = open(permit.yields()).await?.wrap_dek(&dek, &context).await?;
            Ok((Secret::new(Vec::new()), Some(edek)))
        }
        Operation::Sign { message, prehashed, .. } => {
            Ok((off_thread(move || key_pair::sign(kind, &key.material, &message, prehashed)).await??, None))
        }
        Operation::Decrypt { ciphertext, label, .. } => Ok((
            off_thread(move || key_pair::decrypt(kind, &key.material, &ciphertext, &label)).await??,
            None,
        )),
        _ => Err(Code::Malformed.because("the operation is unknown")),
    }
}
