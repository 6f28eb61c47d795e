use std::{fs, os::unix::fs::PermissionsExt};

use futures_util::future::join_all;
use keyvouch_protocol::{
    Bytes, Code, Digest, Secret, Timestamp,
    admin::{AuditQuery, KeyInfo, KeyType, ListQuery, Rules},
    audit::{Head, Outcome, Record},
};
use tempfile::TempDir;

use super::*;
use crate::sql::{Statement, sql};

const NOW: Timestamp = Timestamp(1_800_000_000);

struct Fixture {
    store: Store,
    key: Arc<SigningKey>,
    dir: TempDir,
}

impl Fixture {
    async fn with_records(count: usize) -> Self {
        let (dir, key) = (TempDir::new().unwrap(), Arc::new(SigningKey::generate()));
        let database = Database::sqlite(&dir.path().join("a b?#%.db")).await.unwrap();
        let fixture = Self { store: Store::start(database, "main", Arc::clone(&key)), key, dir };
        fixture
            .store
            .commit((0..count).fold(Batch::default(), |batch, _| batch.record(record())))
            .await
            .unwrap();
        fixture
    }

    async fn verify(&self, known: &[Bytes]) -> Result<(u64, Bytes), Code> {
        let report =
            self.store.verify_audit(&self.key.public().id(), known).await.map_err(|error| error.code)?;
        Ok((report.chains[0].records, report.chains[0].checkpoint.clone()))
    }

    async fn tamper(&self, statement: Statement) {
        self.store.commit(Batch::default().then(statement)).await.unwrap();
    }
}

fn record() -> Record {
    Record::new(NOW, None, "test", "test", Outcome::Changed)
}

fn key(name: &str) -> KeyInfo {
    KeyInfo::builder()
        .name(name.parse().unwrap())
        .kind(KeyType::Aes256)
        .rules(Rules::default())
        .created(NOW)
        .build()
}

#[tokio::test]
async fn a_refused_batch_leaves_nothing_and_spares_its_neighbours() {
    let fixture = Fixture::with_records(0).await;
    let batch = |index: u8| {
        let own = Batch::default().add_key(&key(&format!("k{index}")));
        own.spend_procedure(&Digest([index % 10; 32]), NOW).record(record())
    };
    let outcomes = join_all((0..50).map(|index| fixture.store.commit(batch(index)))).await;
    let refusals: Vec<_> = outcomes.into_iter().filter_map(Result::err).map(|error| error.code).collect();
    assert_eq!(refusals, [Code::ReplayDetected; 40]);
    assert_eq!(fixture.store.keys(&ListQuery::default()).await.unwrap().items.len(), 10);
    assert_eq!(fixture.verify(&[]).await.unwrap().0, 10);
}

#[tokio::test]
async fn a_stale_update_of_a_key_loses() {
    let Fixture { store, dir: _dir, .. } = Fixture::with_records(0).await;
    let mut next = key("k");
    store.commit(Batch::default().add_key(&next)).await.unwrap();
    next.revision += 1;
    store.commit(Batch::default().update_key(&next)).await.unwrap();
    assert_eq!(store.commit(Batch::default().update_key(&next)).await.unwrap_err().code, Code::Unavailable);
}

#[tokio::test]
async fn pages_cover_every_row_once() {
    let fixture = Fixture::with_records(1001).await;
    let keys = (0..501)
        .fold(Batch::default(), |batch, index| batch.add_key(&key(&format!("n{}/k{index}", index % 3))));
    fixture.store.commit(keys).await.unwrap();
    let mut query = ListQuery::default();
    query.after = fixture.store.keys(&query).await.unwrap().next;
    let last = fixture.store.keys(&query).await.unwrap();
    assert_eq!((last.items.len(), last.next), (1, None));

    let (mut query, mut ids) = (AuditQuery::default(), std::collections::BTreeSet::new());
    for _ in 0..3 {
        let page = fixture.store.audit_records(&query).await.unwrap();
        ids.extend(page.items.into_iter().map(|record| record.id));
        query.after = page.next;
    }
    assert_eq!((ids.len(), query.after), (1001, None));
    assert_eq!(fixture.verify(&[]).await.unwrap().0, 1001);
}

#[tokio::test]
async fn any_change_to_the_log_is_detected() {
    for change in [
        "UPDATE audit_records SET record = replace(record, 'test', 'best') WHERE seq = 2",
        "UPDATE audit_records SET outcome = 'denied' WHERE seq = 2",
        "UPDATE audit_records SET position = 100 WHERE seq = 2",
        "UPDATE audit_records SET chain = 'other' WHERE seq = 3",
        "INSERT INTO audit_records (chain, seq, id, time, outcome, record, hash)
         SELECT chain, 0, 'x', time, outcome, record, hash FROM audit_records WHERE seq = 1",
        "DELETE FROM audit_records WHERE seq = 1",
        "DELETE FROM audit_records WHERE seq = 3",
        "DELETE FROM audit_chains",
    ] {
        let fixture = Fixture::with_records(3).await;
        fixture.tamper(sql!(change)).await;
        assert_eq!(fixture.verify(&[]).await.unwrap_err(), Code::AuditBroken, "{change}");
    }
}

#[tokio::test]
async fn a_log_that_was_rehashed_fails_at_its_signed_head() {
    let fixture = Fixture::with_records(1).await;
    let mut edited = fixture.store.audit_records(&AuditQuery::default()).await.unwrap().items.remove(0);
    edited.actor = "someone else".into();
    let (text, mut head) = (keyvouch_protocol::json::encode(&edited), Head::start("main"));
    head.append(&text);
    fixture.tamper(sql!("UPDATE audit_records SET record = $1, hash = $2", text, &head.hash.0[..])).await;
    assert_eq!(fixture.verify(&[]).await.unwrap_err(), Code::AuditBroken);

    // Nor will the broker sign on top of a head that it cannot vouch for.
    fixture
        .tamper(sql!("UPDATE audit_chains SET checkpoint = $1", &*head.sign(&SigningKey::generate())))
        .await;
    assert_eq!(
        fixture.store.commit(Batch::default().record(record())).await.unwrap_err().code,
        Code::Unavailable
    );
}

#[tokio::test]
async fn a_rollback_is_detected_by_a_kept_checkpoint() {
    let fixture = Fixture::with_records(2).await;
    let (_, early) = fixture.verify(&[]).await.unwrap();
    fixture.store.commit(Batch::default().record(record())).await.unwrap();
    let (_, late) = fixture.verify(std::slice::from_ref(&early)).await.unwrap();
    fixture.tamper(sql!("DELETE FROM audit_records WHERE seq = 3")).await;
    fixture.tamper(sql!("UPDATE audit_chains SET checkpoint = $1", &*early)).await;
    assert_eq!(fixture.verify(&[late]).await.unwrap_err(), Code::AuditBroken);
    assert_eq!(
        fixture.store.commit(Batch::default().record(record())).await.unwrap_err().code,
        Code::Unavailable
    );
}

#[tokio::test]
async fn a_purge_keeps_what_could_still_be_replayed() {
    let Fixture { store, dir: _dir, .. } = Fixture::with_records(0).await;
    let spend = || store.commit(Batch::default().spend_procedure(&Digest::default(), NOW));
    spend().await.unwrap();
    store.commit(Batch::default().purge(NOW.plus(60))).await.unwrap();
    assert_eq!(spend().await.unwrap_err().code, Code::ReplayDetected);
    store.commit(Batch::default().purge(NOW.plus(86_400))).await.unwrap();
    spend().await.unwrap();
}

#[tokio::test]
async fn the_root_key_is_private_and_binds_each_place() {
    let fixture = Fixture::with_records(0).await;
    let path = fixture.dir.path().join("root.key");
    RootKey::create(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let (root, secret) = (RootKey::open(&path).unwrap(), Secret::random(32));
    let wrapped = root.wrap(b"here", &secret).await.unwrap();
    assert_eq!(root.unwrap(b"here", &wrapped).await, Ok(secret));
    assert!(root.unwrap(b"there", &wrapped).await.is_err());

    let database = &fixture.store.database;
    database.found(&root, false, NOW).await.unwrap();
    assert!(database.service_keys(&root, false).await.unwrap().deployment.seed().is_locked());
    assert!(database.service_keys(&root, true).await.is_err());

    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    assert!(RootKey::open(&path).unwrap_err().detail.contains("chmod 600"));
}
