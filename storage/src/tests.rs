//! One suite, which runs on both databases.

use std::{fs, os::unix::fs::PermissionsExt};

use futures_util::future::join_all;
use keyvouch_protocol::{
    Bytes, Code, Digest, Secret, Timestamp,
    admin::{AuditQuery, IdentityInfo, KeyInfo, KeyType, KeyVersion, ListQuery, Rules},
    appraisal::{Basis, Facts},
    audit::{Head, Outcome, Record},
    crypto::VerifyingKey,
    eca::BindingFactor,
};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;

use super::*;
use crate::sql::{Statement, sql};

const NOW: Timestamp = Timestamp(1_800_000_000);

#[derive(Clone, Copy, PartialEq)]
enum Backend {
    Sqlite,
    Postgres,
}

impl Backend {
    /// A new, empty database.
    async fn connect(self, dir: &TempDir) -> Database {
        let name = format!("test_{}", hex::encode(keyvouch_protocol::crypto::random::<8>()));
        if self == Self::Sqlite {
            return Database::sqlite(&dir.path().join(name + "a b?#%.db")).await.unwrap();
        }
        let server =
            std::env::var("KEYVOUCH_TEST_POSTGRES").expect("KEYVOUCH_TEST_POSTGRES must name a server");
        let mut connection = PgConnection::connect(&format!("{server}/postgres")).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")))
            .execute(&mut connection)
            .await
            .unwrap();
        Database::connect(&format!("{server}/{name}")).await.unwrap()
    }
}

struct Fixture {
    store: Store,
    key: Arc<SigningKey>,
    dir: TempDir,
}

impl Fixture {
    async fn with_records(backend: Backend, count: usize) -> Self {
        let (dir, key) = (TempDir::new().unwrap(), Arc::new(SigningKey::generate()));
        let database = backend.connect(&dir).await;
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

    /// Founds the deployment under a key file.
    async fn found(&self) -> Roots {
        let roots =
            Roots::new(self.dir.path().join("root.key"), None, Arc::new(keyvouch_host::SystemClock)).unwrap();
        roots.prepare("file", true).await.unwrap();
        self.store.database.found(&roots, "file", false, NOW).await.unwrap();
        roots
    }

    /// The batch that stores a version of `k`, whose material is its number.
    async fn version(&self, roots: &Roots, root: &Root, number: u32) -> Batch {
        let of = KeyVersion::of(&key("k"), number);
        let wrapped = roots.wrap(root, &of.place(), &Secret::joined(&[&number.to_be_bytes()])).await.unwrap();
        Batch::default().add_key_version(&of, &wrapped, None, NOW)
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

async fn a_refused_batch_leaves_nothing_and_spares_its_neighbours(backend: Backend) {
    let fixture = Fixture::with_records(backend, 0).await;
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

async fn of_rivals_in_one_commit_exactly_one_wins(backend: Backend) {
    let Fixture { store, dir: _dir, .. } = Fixture::with_records(backend, 0).await;
    let identity = |number: u8| {
        let info = IdentityInfo::builder()
            .id(number.to_string())
            .namespace(Default::default())
            .references(Vec::new());
        let info =
            info.facts(Facts::new("snp", Basis::Hardware)).created(NOW).expires(NOW).revoked(None).build();
        Identity {
            info,
            binding_factor: BindingFactor([number; _]),
            wrapped: None,
            cnf: None,
            credential: None,
            instance: None,
        }
    };
    store
        .commit((0..20).fold(Batch::default(), |batch, number| batch.add_identity(&identity(number))))
        .await
        .unwrap();
    let spend = |id: u8| Batch::default().spend_procedure(&Digest([id; 32]), NOW).record(record());
    let pin = |id, cnf: u8| {
        Batch::default().renew_identity(&identity(id), &VerifyingKey([cnf; 32])).record(record())
    };
    for (batches, winners) in [
        ((0..20).map(spend).chain((0..19).map(|id| pin(id, id))).collect::<Vec<_>>(), 39),
        (vec![spend(20), spend(20), spend(21)], 2),
        (vec![pin(19, 1), pin(19, 2)], 1),
    ] {
        let outcomes = join_all(batches.into_iter().map(|batch| store.commit(batch))).await;
        assert_eq!(outcomes.iter().flatten().count(), winners);
    }
    assert_eq!(store.identity("7").await.unwrap().unwrap().cnf, Some(VerifyingKey([7; 32])));
    assert_eq!(store.audit_records(&AuditQuery::default()).await.unwrap().items.len(), 42);
}

async fn what_is_remembered_gives_way_to_any_writer(backend: Backend) {
    let fixture = Fixture::with_records(backend, 0).await;
    fixture.found().await;
    let (replica, name) =
        (Store::start(fixture.store.database.clone(), "other", Arc::clone(&fixture.key)), key("k").name);
    let enabled = || as_of_now(async { replica.key(&name).await.unwrap().map(|key| key.enabled) });
    assert_eq!(enabled().await, None);
    fixture.store.commit(Batch::default().add_key(&key("k"))).await.unwrap();
    for (change, expected) in [
        ("UPDATE keys SET enabled = 1", Some(true)),
        ("UPDATE keys SET enabled = 0", Some(false)),
        ("DELETE FROM keys", None),
    ] {
        fixture.tamper(sql!(change)).await;
        // Those that come second queue for their look.
        let late = async {
            tokio::task::yield_now().await;
            enabled().await
        };
        assert_eq!(tokio::join!(enabled(), enabled(), late), (expected, expected, expected));
        assert_eq!(enabled().await, expected);
    }
}

async fn a_stale_update_of_a_key_loses(backend: Backend) {
    let Fixture { store, dir: _dir, .. } = Fixture::with_records(backend, 0).await;
    let mut next = key("k");
    store.commit(Batch::default().add_key(&next)).await.unwrap();
    next.revision += 1;
    store.commit(Batch::default().update_key(&next)).await.unwrap();
    assert_eq!(store.commit(Batch::default().update_key(&next)).await.unwrap_err().code, Code::Unavailable);
}

async fn pages_cover_every_row_once(backend: Backend) {
    let fixture = Fixture::with_records(backend, 1001).await;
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

async fn any_change_to_the_log_is_detected(backend: Backend) {
    for change in [
        "UPDATE audit_records SET record = replace(record, 'test', 'best') WHERE seq = 2",
        "UPDATE audit_records SET outcome = 'denied' WHERE seq = 2",
        "UPDATE audit_records SET position = 100 WHERE seq = 2",
        "UPDATE audit_records SET chain = 'other' WHERE seq = 3",
        "INSERT INTO audit_records (position, chain, seq, id, time, actor, outcome, record, hash)
         SELECT 0, chain, 0, 'x', time, actor, outcome, record, hash FROM audit_records WHERE seq = 1",
        "DELETE FROM audit_records WHERE seq = 1",
        "DELETE FROM audit_records WHERE seq = 3",
        "UPDATE audit_records SET actor = 'another' WHERE seq = 2",
        "UPDATE audit_records SET version = 7 WHERE seq = 2",
        "UPDATE audit_chains SET pruned = checkpoint",
        "DELETE FROM audit_chains",
    ] {
        let fixture = Fixture::with_records(backend, 3).await;
        fixture.tamper(sql!(change)).await;
        assert_eq!(fixture.verify(&[]).await.unwrap_err(), Code::AuditBroken, "{change}");
    }
}

async fn a_log_that_was_rehashed_fails_at_its_signed_head(backend: Backend) {
    let fixture = Fixture::with_records(backend, 1).await;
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

async fn a_rollback_is_detected_by_a_kept_checkpoint(backend: Backend) {
    let fixture = Fixture::with_records(backend, 2).await;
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

async fn a_purge_keeps_what_could_still_be_replayed(backend: Backend) {
    let Fixture { store, dir: _dir, .. } = Fixture::with_records(backend, 0).await;
    let spend = || store.commit(Batch::default().spend_procedure(&Digest::default(), NOW));
    spend().await.unwrap();
    store.commit(Batch::default().purge(NOW.plus(60))).await.unwrap();
    assert_eq!(spend().await.unwrap_err().code, Code::ReplayDetected);
    store.commit(Batch::default().purge(NOW.plus(86_400))).await.unwrap();
    spend().await.unwrap();
}

async fn the_root_key_is_private_and_a_deployment_cannot_be_turned_into_a_dev_one(backend: Backend) {
    let fixture = Fixture::with_records(backend, 0).await;
    let (roots, path, database) =
        (fixture.found().await, fixture.dir.path().join("root.key"), &fixture.store.database);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(database.deployment_key(&roots).await.unwrap().seed().is_locked());
    fixture.tamper(sql!("UPDATE deployment SET dev = 1")).await;
    assert!(database.deployment_key(&roots).await.is_err());

    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    assert!(roots.probe("file").await.unwrap_err().detail.contains("chmod 600"));
}

async fn one_version_among_ten_thousand_is_found_by_its_index(backend: Backend) {
    let fixture = Fixture::with_records(backend, 0).await;
    let (roots, store, name) = (fixture.found().await, &fixture.store, key("k").name);
    let (root, mut batch) = (store.deployment().await.unwrap().root, Batch::default().add_key(&key("k")));
    batch = batch.and(fixture.version(&roots, &root, 1).await).then(sql!(
        "WITH RECURSIVE numbers (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n < 10000)
         INSERT INTO key_versions (namespace, name, version, root, epoch, wrapped, enabled, created)
         SELECT namespace, name, n, root, epoch, wrapped, enabled, created FROM key_versions, numbers"
    ));
    store.commit(batch.then(sql!("ANALYZE"))).await.unwrap();
    assert_eq!(store.key_version(&name, 10_000).await.unwrap().unwrap().version, 10_000);

    let Statement { text, arguments } = versions::select(&name, 5_000);
    let (explain, column, wanted) = match backend {
        Backend::Sqlite => ("EXPLAIN QUERY PLAN", "detail", "(namespace=? AND name=? AND version=?)"),
        Backend::Postgres => ("EXPLAIN", "QUERY PLAN", "Index Scan using key_versions_pkey"),
    };
    let plan = Statement { text: format!("{explain} {text}").leak(), arguments };
    let plan = plan.all(&store.database, |row| row.get::<String>(column)).await.unwrap().concat();
    assert!(plan.contains(wanted), "{plan}");
}

async fn a_migration_strands_no_key_and_revives_none(backend: Backend) {
    let fixture = Fixture::with_records(backend, 0).await;
    let (roots, store, key) = (fixture.found().await, &fixture.store, key("k"));
    let old = store.deployment().await.unwrap().root;
    store.commit(Batch::default().add_key(&key).and(fixture.version(&roots, &old, 1).await)).await.unwrap();
    let late = fixture.version(&roots, &old, 2).await;
    store.commit(Batch::default().switch_root(&old, "file")).await.unwrap();
    assert_eq!(store.commit(late).await.unwrap_err().code, Code::Unavailable);

    let ((step, count), first) = (store.rewrap_step(&roots).await.unwrap(), KeyVersion::of(&key, 1));
    store.commit(Batch::default().doom_versions(&key.name, NOW).destroy_version(&first, NOW)).await.unwrap();
    store.commit(step).await.unwrap();
    assert!(count == 8 && store.root_status(NOW).await.unwrap().pending.is_empty());
    assert!(store.key_version(&key.name, 1).await.unwrap().unwrap().destroyed);
}

async fn retention_deletes_only_old_records_of_a_whole_chain(backend: Backend) {
    let fixture = Fixture::with_records(backend, 3).await;
    let (store, (_, early)) = (&fixture.store, fixture.verify(&[]).await.unwrap());
    let later = || Record::new(NOW.plus(10), None, "test", "test", Outcome::Changed);
    store.commit(Batch::default().record(later()).record(later())).await.unwrap();
    let count = async || store.audit_records(&AuditQuery::default()).await.unwrap().items.len();

    fixture.tamper(sql!("UPDATE audit_records SET outcome = 'denied' WHERE seq = 2")).await;
    assert_eq!(store.prune_audit(NOW.plus(1), NOW.plus(20)).await.unwrap_err().code, Code::AuditBroken);
    fixture.tamper(sql!("UPDATE audit_records SET outcome = 'changed' WHERE seq = 2")).await;
    store.prune_audit(NOW.plus(1), NOW.plus(20)).await.unwrap();
    assert_eq!((count().await, fixture.verify(&[early]).await.unwrap().0), (3, 6));
    store.prune_audit(NOW.plus(11), NOW.plus(20)).await.unwrap();
    assert_eq!((count().await, fixture.verify(&[]).await.unwrap().0), (2, 7));
    fixture.tamper(sql!("DELETE FROM audit_records WHERE seq = 6")).await;
    assert_eq!(fixture.verify(&[]).await.unwrap_err(), Code::AuditBroken);
}

async fn a_nul_in_a_name_is_no_outage(backend: Backend) {
    let fixture = Fixture::with_records(backend, 1).await;
    assert_eq!(fixture.store.audit_record("a\0b").await, Ok(None));
}

async fn the_schema_is_the_same_as_in_sqlite(backend: Backend) {
    let (dir, mut schemas) = (TempDir::new().unwrap(), Vec::new());
    for backend in [Backend::Sqlite, backend] {
        let database = backend.connect(&dir).await;
        let column = |row: &sql::Row| Ok((row.get::<String>("owner")?, row.get::<String>("name")?));
        let mut columns = database.catalogue().all(&database, column).await.unwrap();
        columns.sort();
        schemas.push(columns);
    }
    assert!(schemas[0].contains(&("key_versions".into(), "wrapped".into())));
    assert_eq!(schemas[0], schemas[1]);
}

macro_rules! on_both {
    ($($test:ident,)+) => {
        mod sqlite {$(
            #[tokio::test]
            async fn $test() {
                super::$test(super::Backend::Sqlite).await;
            }
        )+}

        mod postgres {$(
            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn $test() {
                super::$test(super::Backend::Postgres).await;
            }
        )+}
    };
}

on_both! {
    a_refused_batch_leaves_nothing_and_spares_its_neighbours,
    of_rivals_in_one_commit_exactly_one_wins,
    what_is_remembered_gives_way_to_any_writer,
    a_stale_update_of_a_key_loses,
    pages_cover_every_row_once,
    any_change_to_the_log_is_detected,
    a_log_that_was_rehashed_fails_at_its_signed_head,
    a_rollback_is_detected_by_a_kept_checkpoint,
    a_purge_keeps_what_could_still_be_replayed,
    the_root_key_is_private_and_a_deployment_cannot_be_turned_into_a_dev_one,
    one_version_among_ten_thousand_is_found_by_its_index,
    a_migration_strands_no_key_and_revives_none,
    retention_deletes_only_old_records_of_a_whole_chain,
    a_nul_in_a_name_is_no_outage,
    the_schema_is_the_same_as_in_sqlite,
}
