//! Statements and rows. A statement's text is always a literal, so no input can become SQL.

use std::{
    fmt::{Display, Write},
    str::FromStr,
    time::Duration,
};

use keyvouch_protocol::{Code, Digest, Error, Name, Namespace, Result, Timestamp, admin::Page};
use serde::de::DeserializeOwned;
use sqlx::{Any, AnyConnection, AssertSqlSafe, Row as _, any::AnyRow};

use crate::Database;

/// Rows in one page of a listing.
pub(crate) const PAGE: i64 = 500;
/// How long a read or a commit may take before a database that has gone silent counts as down.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long a request waits for its turn to read. During an outage, each turn takes seconds.
const TURN: Duration = Duration::from_secs(10);
/// Stands for a list of rows after `VALUES`.
const ROWS: &str = "{rows}";
/// Rows in one statement. Each count is prepared apart, and a connection keeps a hundred statements.
const MOST_ROWS: usize = 16;

/// A statement with its arguments: `$1` onwards, or one row of `{rows}`.
macro_rules! sql {
    ($text:expr $(, $argument:expr)* $(,)?) => {
        $crate::sql::Statement { text: $text, arguments: vec![$($crate::sql::Argument::from($argument)),*] }
    };
}
pub(crate) use sql;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Statement {
    pub(crate) text: &'static str,
    pub(crate) arguments: Vec<Argument>,
}

/// Even a NULL has a type, because PostgreSQL wants one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Argument {
    Integer(Option<i64>),
    Text(Option<String>),
    Blob(Option<Vec<u8>>),
}

macro_rules! arguments {
    ($($type:ty => $variant:ident($convert:expr);)+) => {$(
        impl From<$type> for Argument {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }

        impl From<Option<$type>> for Argument {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }
    )+};
}

arguments! {
    i64 => Integer(i64::from);
    u32 => Integer(i64::from);
    bool => Integer(i64::from);
    u64 => Integer(|number| i64::try_from(number).unwrap_or(i64::MAX));
    Timestamp => Integer(|time| i64::try_from(time.0).unwrap_or(i64::MAX));
    &str => Text(str::to_owned);
    String => Text(String::from);
    &Namespace => Text(Namespace::to_string);
    &Name => Text(Name::to_string);
    Digest => Text(|digest| digest.to_string());
    &[u8] => Blob(<[u8]>::to_vec);
}

impl Statement {
    /// Runs it, and returns how many rows it changed.
    pub(crate) async fn run(self, connection: &mut AnyConnection) -> Result<u64> {
        if self.is_row() {
            return Self::run_together(vec![self], connection).await;
        }
        Ok(self.query().execute(connection).await.map_err(outage)?.rows_affected())
    }

    /// Whether it can be run together with others of the same text. Such a statement changes at most one row.
    /// If a request can make it conflict, it needs `ON CONFLICT DO NOTHING`: an error would fail the whole group.
    pub(crate) fn is_row(&self) -> bool {
        self.text.contains(ROWS)
    }

    /// Runs rows in as few statements as will do, and returns how many they changed.
    pub(crate) async fn run_together(mut rows: Vec<Self>, connection: &mut AnyConnection) -> Result<u64> {
        rows.sort_by_key(|row| row.text);
        let is_sqlite = connection.backend_name() == "SQLite";
        let mut changed = 0;
        for alike in rows.chunk_by_mut(|left, right| left.text == right.text) {
            for some in alike.chunks_mut(MOST_ROWS) {
                let text = some[0].for_rows(some.len(), is_sqlite);
                let arguments = some.iter_mut().flat_map(|row| std::mem::take(&mut row.arguments)).collect();
                let query = bind(sqlx::query(AssertSqlSafe(text)), arguments);
                changed += query.execute(&mut *connection).await.map_err(outage)?.rows_affected();
            }
        }
        Ok(changed)
    }

    fn for_rows(&self, count: usize, is_sqlite: bool) -> String {
        // sqlx looks each numbered parameter up in a list, which only SQLite can spare it.
        let text = self.text.replacen(ROWS, &placeholders(count, self.arguments.len(), !is_sqlite), 1);
        // SQLite would copy each page that a statement changes, to undo it alone. An error undoes the whole transaction.
        if is_sqlite { text.replacen("INSERT INTO", "INSERT OR FAIL INTO", 1) } else { text }
    }

    /// Reads its rows, inside a transaction.
    pub(crate) async fn rows(self, connection: &mut AnyConnection) -> Result<Vec<Row>> {
        Ok(self.query().fetch_all(connection).await.map_err(outage)?.into_iter().map(Row).collect())
    }

    pub(crate) async fn all<T>(
        self,
        database: &Database,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let rows = async { self.rows(&mut *database.readers.acquire().await.map_err(outage)?).await };
        in_time(rows).await?.iter().map(read).collect()
    }

    pub(crate) async fn one<T>(
        self,
        database: &Database,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(database, read).await?.pop())
    }

    fn query(self) -> Query {
        bind(sqlx::query(self.text), self.arguments)
    }
}

/// `($1,$2),($3,$4)` and so on, or `(?,?),(?,?)`.
fn placeholders(rows: usize, width: usize, numbered: bool) -> String {
    let mut text = String::new();
    for index in 0..rows * width {
        text += if index == 0 {
            "("
        } else if index % width == 0 {
            "),("
        } else {
            ","
        };
        let _ = if numbered { write!(text, "${}", index + 1) } else { text.write_char('?') };
    }
    text + ")"
}

type Query = sqlx::query::Query<'static, Any, sqlx::any::AnyArguments>;

pub(crate) fn bind(query: Query, arguments: Vec<Argument>) -> Query {
    arguments.into_iter().fold(query, |query, argument| match argument {
        Argument::Integer(value) => query.bind(value),
        // PostgreSQL refuses a NUL, which would make a caller's bad input look like an outage.
        Argument::Text(Some(text)) if text.contains('\0') => query.bind(Some(text.replace('\0', "\u{fffd}"))),
        Argument::Text(value) => query.bind(value),
        Argument::Blob(value) => query.bind(value),
    })
}

pub(crate) async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(PATIENCE, work).await.map_err(outage)?
}

pub(crate) async fn briefly<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(TURN, work).await.map_err(outage)?
}

pub(crate) struct Row(pub(crate) AnyRow);

impl Row {
    pub(crate) fn get<T: for<'r> sqlx::Decode<'r, Any> + sqlx::Type<Any>>(&self, column: &str) -> Result<T> {
        self.0.try_get(column).map_err(outage)
    }

    pub(crate) fn number<T: TryFrom<i64>>(&self, column: &str) -> Result<T> {
        self.get::<i64>(column)?.try_into().map_err(|_| damaged(column))
    }

    pub(crate) fn flag(&self, column: &str) -> Result<bool> {
        Ok(self.get::<i64>(column)? != 0)
    }

    pub(crate) fn time(&self, column: &str) -> Result<Timestamp> {
        self.number(column).map(Timestamp)
    }

    pub(crate) fn parsed<T: FromStr>(&self, column: &str) -> Result<T> {
        self.get::<String>(column)?.parse().map_err(|_| damaged(column))
    }

    pub(crate) fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        serde_json::from_str(&self.get::<String>(column)?).map_err(|_| damaged(column))
    }

    pub(crate) fn array<const N: usize>(&self, column: &str) -> Result<[u8; N]> {
        self.get::<Vec<u8>>(column)?.try_into().map_err(|_| damaged(column))
    }

    /// Bytes of text and binary.
    pub(crate) fn size(&self) -> u64 {
        let length = |at| self.0.try_get(at).map(str::len).or_else(|_| self.0.try_get(at).map(<[u8]>::len));
        (0..self.0.len()).filter_map(|at| length(at).ok()).sum::<usize>() as u64
    }

    /// The columns `namespace` and `name`.
    pub(crate) fn name(&self) -> Result<Name> {
        Name::new(self.parsed("namespace")?, &self.get::<String>("name")?).map_err(|_| damaged("name"))
    }

    /// A column that may be NULL, through one of the readers above.
    pub(crate) fn nullable<T>(
        &self,
        column: &str,
        read: impl Fn(&Self, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        let null = sqlx::ValueRef::is_null(&self.0.try_get_raw(column).map_err(outage)?);
        if null { Ok(None) } else { read(self, column).map(Some) }
    }
}

/// A page of `items`, with a cursor if it is full.
pub(crate) fn page<T>(items: Vec<T>, cursor: impl Fn(&T) -> String) -> Page<T> {
    Page { next: items.get(PAGE as usize - 1).map(cursor), items }
}

/// Reads a cursor that is a number. No cursor is 0.
pub(crate) fn number_cursor(after: Option<&str>) -> Result<i64> {
    after.map_or(Ok(0), str::parse).map_err(|_| Code::BadInput.because("`after` is not the `next` of a page"))
}

/// Splits a cursor of the form `namespace/name`. No cursor sorts before every name.
pub(crate) fn name_cursor(after: Option<&str>) -> (&str, &str) {
    after.and_then(|after| after.split_once('/')).unwrap_or_default()
}

/// The cause goes to the log. The caller, who may be anyone, learns only that it should retry.
pub(crate) fn outage(cause: impl Display) -> Error {
    tracing::error!(%cause, "the database failed");
    Code::Unavailable.because("the broker's database is unavailable")
}

/// For a write that lost a race. Read again, the row will say what to do.
pub(crate) fn raced(what: impl Display) -> Error {
    Code::Unavailable.because(format!("{what} changed while this request ran"))
}

fn damaged(column: &str) -> Error {
    outage(format!("a value in the column {column} is damaged"))
}
