//! Backups: one moment of the whole database as JSON Lines, which either database can be restored from.
//!
//! A heading; then for each table a line of its columns and a line for each row; then the deployment
//! key's signature over a hash of all those lines. Keys stay wrapped, so a backup needs its root key.
//! Tables and columns come from the database's catalogue, so a migration cannot leave one out.

use std::{collections::BTreeMap, io::Write};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::TryStreamExt;
use keyvouch_protocol::{
    Bytes, Code, Digest, Error, Result, Timestamp,
    cose::{self, Envelope},
    ensure, json,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{AnyConnection, AssertSqlSafe};

use crate::{
    Database, Roots, ServiceKey, Store, deployment,
    sql::{Argument, Row, bind, outage, sql},
};

const VERSION: u32 = 1;
const CONTEXT: &[u8] = b"keyvouch/v1/backup";

/// What a backup holds.
#[derive(Clone, Debug, Serialize)]
pub struct BackupSummary {
    /// The deployment.
    pub pin: Digest,
    /// When it was made.
    pub created: Timestamp,
    /// How many rows.
    pub rows: u64,
}

#[derive(Serialize, Deserialize)]
struct Heading {
    keyvouch_backup: u32,
    schema: i64,
    pin: Digest,
    created: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Line {
    Row(Vec<Value>),
    Table { table: String, columns: Vec<String> },
    End { signature: Bytes },
}

#[derive(Clone, Copy)]
enum Kind {
    Integer,
    Text,
    Blob,
}

type Tables = BTreeMap<String, Vec<(String, Kind)>>;

impl Store {
    /// Writes a backup, while brokers go on serving.
    pub async fn back_up(&self, out: &mut impl Write, now: Timestamp) -> Result<BackupSummary> {
        let (pin, mut hash, mut rows) = (self.deployment.public().id(), Digest::default(), 0);
        let mut write = |line: String| {
            hash = extend(hash, &line);
            writeln!(out, "{line}").map_err(cannot_write)
        };
        write(json::encode(&Heading {
            keyvouch_backup: VERSION,
            schema: Database::schema(),
            pin,
            created: now,
        }))?;
        let mut snapshot = self.database.snapshot().await?;
        for (table, columns) in tables(&self.database, &mut snapshot).await? {
            let select = format!("SELECT * FROM \"{table}\"");
            write(json::encode(&Line::Table {
                table,
                columns: columns.iter().map(|(name, _)| name.clone()).collect(),
            }))?;
            let mut stream = sqlx::query(AssertSqlSafe(select)).fetch(&mut *snapshot);
            while let Some(row) = stream.try_next().await.map_err(outage)?.map(Row) {
                let values = columns.iter().map(|(name, kind)| kind.read(&row, name));
                write(json::encode(&Line::Row(values.collect::<Result<_>>()?)))?;
                rows += 1;
            }
        }
        let signature = cose::sign(&self.deployment, &pin.0, CONTEXT, hash.0.to_vec()).into();
        writeln!(out, "{}", json::encode(&Line::End { signature })).map_err(cannot_write)?;
        Ok(BackupSummary { pin, created: now, rows })
    }
}

impl Database {
    /// Fills an empty database from a backup. Nothing is kept unless the backup is whole, one of
    /// `roots` opens its deployment key, and that key signed it.
    pub async fn restore(
        &self,
        roots: &Roots,
        mut lines: impl Iterator<Item = Result<String>>,
    ) -> Result<BackupSummary> {
        let first = lines.next().transpose()?.unwrap_or_default();
        let heading: Heading = json::decode(first.as_bytes())
            .map_err(|_| Code::BadInput.because("this is not a backup; make one with `keyvouch backup`"))?;
        ensure!(
            heading.keyvouch_backup == VERSION && heading.schema <= Self::schema(),
            UnsupportedVersion,
            "the backup is from a newer release"
        );
        let mut transaction = self.begin().await?;
        self.take_time(&mut transaction).await?;
        let is_empty = sql!("SELECT id FROM deployment").rows(&mut transaction).await?.is_empty();
        ensure!(is_empty, BadInput, "the database holds a deployment already; restore into a new one");

        let tables = tables(self, &mut transaction).await?;
        let (mut hash, mut rows, mut target) = (extend(Digest::default(), &json::encode(&heading)), 0, None);
        let signature = loop {
            let line = lines.next().transpose()?.ok_or_else(|| damaged("it is cut off"))?;
            match json::decode(line.as_bytes()).map_err(|_| damaged("a line is damaged"))? {
                Line::End { signature } => break signature,
                Line::Table { table, columns } => {
                    target = Some(
                        insert(&tables, &table, &columns)
                            .ok_or_else(|| damaged("it has an unknown table or column"))?,
                    );
                }
                Line::Row(values) => {
                    let (text, kinds) = target.as_ref().ok_or_else(|| damaged("a row has no table"))?;
                    let arguments: Option<Vec<_>> =
                        kinds.iter().zip(&values).map(|(kind, value)| kind.argument(value)).collect();
                    let arguments = arguments
                        .filter(|_| kinds.len() == values.len())
                        .ok_or_else(|| damaged("a row is damaged"))?;
                    let inserted = bind(sqlx::query(AssertSqlSafe(text.clone())), arguments)
                        .execute(&mut *transaction)
                        .await;
                    inserted.map_err(|error| match error.as_database_error().map(|error| error.kind()) {
                        None | Some(sqlx::error::ErrorKind::Other) => outage(error),
                        Some(_) => damaged("a row does not fit its table"),
                    })?;
                    rows += 1;
                }
            }
            hash = extend(hash, &line);
        };

        let stored = ServiceKey::DEPLOYMENT.select().rows(&mut transaction).await?.pop();
        let stored = ServiceKey::read(&stored.ok_or_else(|| damaged("it has no deployment key"))?)?;
        let key = deployment::signing(ServiceKey::DEPLOYMENT.open(roots, Some(stored)).await?)?.public();
        let signed = Envelope::parse(&signature)
            .is_ok_and(|envelope| envelope.payload_signed_by(&[key], CONTEXT) == Some(&hash.0));
        ensure!(signed, BackupInvalid, "the backup was altered after its deployment signed it");
        transaction.commit().await.map_err(outage)?;
        Ok(BackupSummary { pin: key.id(), created: heading.created, rows })
    }
}

async fn tables(database: &Database, connection: &mut AnyConnection) -> Result<Tables> {
    let mut tables = Tables::new();
    for row in database.catalogue().rows(connection).await? {
        let kind = match &*row.get::<String>("type")?.to_ascii_lowercase() {
            "bigint" | "integer" => Kind::Integer,
            "text" => Kind::Text,
            "blob" | "bytea" => Kind::Blob,
            other => {
                return Err(Code::BadInput
                    .because(format!("the database has a foreign table, with the type {other}")));
            }
        };
        tables.entry(row.get("owner")?).or_default().push((row.get("name")?, kind));
    }
    Ok(tables)
}

/// Only names that the catalogue has get into the statement.
fn insert(tables: &Tables, table: &str, columns: &[String]) -> Option<(String, Vec<Kind>)> {
    let known = tables.get(table).filter(|_| !columns.is_empty())?;
    let kind = |column| known.iter().find(|(name, _)| name == column).map(|(_, kind)| *kind);
    let kinds = columns.iter().map(kind).collect::<Option<_>>()?;
    let marks: Vec<_> = (1..=columns.len()).map(|number| format!("${number}")).collect();
    Some((
        format!("INSERT INTO \"{table}\" (\"{}\") VALUES ({})", columns.join("\", \""), marks.join(", ")),
        kinds,
    ))
}

impl Kind {
    fn read(self, row: &Row, column: &str) -> Result<Value> {
        let value = row.nullable(column, |row, column| {
            Ok(match self {
                Self::Integer => row.get::<i64>(column)?.into(),
                Self::Text => row.get::<String>(column)?.into(),
                Self::Blob => STANDARD.encode(row.get::<Vec<u8>>(column)?).into(),
            })
        });
        value.map(Option::unwrap_or_default)
    }

    fn argument(self, value: &Value) -> Option<Argument> {
        Some(match self {
            Self::Integer => Argument::Integer(Deserialize::deserialize(value).ok()?),
            Self::Text => Argument::Text(Deserialize::deserialize(value).ok()?),
            Self::Blob => Argument::Blob(Option::<Bytes>::deserialize(value).ok()?.map(|bytes| bytes.0)),
        })
    }
}

fn extend(hash: Digest, line: &str) -> Digest {
    Digest::of_parts(&[&hash.0, line.as_bytes()])
}

fn damaged(how: &str) -> Error {
    Code::BackupInvalid.because(format!("the backup cannot be used: {how}"))
}

fn cannot_write(error: std::io::Error) -> Error {
    Code::BadInput.because(format!("cannot write the backup: {error}"))
}
