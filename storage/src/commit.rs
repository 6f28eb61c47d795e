//! The one door for writes. Batches that arrive while the disk is busy share the next commit.

use std::time::Duration;

use keyvouch_protocol::{Error, Result, audit::Record};
use sqlx::AnyConnection;
use tokio::sync::{mpsc, oneshot};

use crate::{
    Database,
    audit::Appender,
    sql::{Statement, in_time, outage, sql},
};

/// Batches in one transaction, and batches that may wait for the next.
const GROUP: usize = 256;
/// The wait for company before a commit, once requests have begun to overlap. A commit costs as much
/// as several releases. A lone request waits only if the commit before it was shared.
const LINGER: Duration = Duration::from_millis(8);

/// Changes and audit records that stand or fall together.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Batch {
    /// With each statement, the error to give if it changes no row.
    steps: Vec<(Statement, Option<Error>)>,
    pub(crate) records: Vec<Record>,
}

impl Batch {
    /// Adds an audit record.
    pub fn record(mut self, record: Record) -> Self {
        self.records.push(record);
        self
    }

    /// Adds all of another batch, after what this one has.
    pub fn and(mut self, other: Self) -> Self {
        self.steps.extend(other.steps);
        self.records.extend(other.records);
        self
    }

    pub(crate) fn then(mut self, statement: Statement) -> Self {
        self.steps.push((statement, None));
        self
    }

    /// Adds a statement that has to change a row, or else the whole batch fails with `otherwise`.
    pub(crate) fn must(mut self, statement: Statement, otherwise: Error) -> Self {
        self.steps.push((statement, Some(otherwise)));
        self
    }

    fn is_rows(&self) -> bool {
        self.steps.iter().all(|(statement, _)| statement.is_row())
    }
}

type Job = (Batch, oneshot::Sender<Result<()>>);

pub(crate) struct Writer(mpsc::Sender<Job>);

impl Writer {
    pub(crate) fn start(database: Database, mut audit: Appender) -> Self {
        let (sender, mut queue) = mpsc::channel::<Job>(GROUP);
        tokio::spawn(async move {
            let (mut jobs, mut had_company) = (Vec::new(), false);
            while queue.recv_many(&mut jobs, GROUP).await > 0 {
                if (had_company || jobs.len() > 1) && jobs.len() < GROUP / 8 {
                    tokio::time::sleep(LINGER).await;
                    jobs.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(GROUP - jobs.len()));
                }
                had_company = jobs.len() > 1;
                let (batches, callers): (Vec<_>, Vec<_>) = jobs.drain(..).unzip();
                let outcomes = in_time(commit_group(&database, &mut audit, batches)).await;
                let outcomes = outcomes.unwrap_or_else(|outage| vec![Err(outage); callers.len()]);
                for (caller, outcome) in callers.into_iter().zip(outcomes) {
                    // A caller that has gone has been sent nothing, which is safe.
                    let _ = caller.send(outcome);
                }
            }
        });
        Self(sender)
    }

    pub(crate) async fn commit(&self, batch: Batch) -> Result<()> {
        let (sender, outcome) = oneshot::channel();
        self.0.send((batch, sender)).await.map_err(outage)?;
        outcome.await.map_err(outage)?
    }
}

/// The outer error is an outage, which fails the group. The inner ones are each batch's own.
async fn commit_group(
    database: &Database,
    audit: &mut Appender,
    batches: Vec<Batch>,
) -> Result<Vec<Result<()>>> {
    let mut transaction = database.begin().await?;
    // Releases are rows alone, and nearly always go through. If any does not, each batch has its own turn.
    let steps = batches.iter().filter(|batch| batch.is_rows()).flat_map(|batch| &batch.steps);
    let rows: Vec<_> = steps.map(|(statement, _)| statement.clone()).collect();
    let all_went_through = rows.len() as u64 == Statement::run_together(rows, &mut transaction).await?;
    if !all_went_through {
        transaction.rollback().await.map_err(outage)?;
        transaction = database.begin().await?;
    }

    let (mut outcomes, mut records) = (Vec::new(), Vec::new());
    for batch in batches {
        let is_done = all_went_through && batch.is_rows();
        let outcome = if is_done { Ok(()) } else { apply(&mut transaction, batch.steps).await? };
        if outcome.is_ok() {
            records.extend(batch.records);
        }
        outcomes.push(outcome);
    }
    let head = audit.append(&mut transaction, &records).await?;
    transaction.commit().await.map_err(outage)?;
    audit.committed(head);
    Ok(outcomes)
}

async fn apply(connection: &mut AnyConnection, steps: Vec<(Statement, Option<Error>)>) -> Result<Result<()>> {
    // If only the first step can refuse, there is never anything to undo.
    let may_need_undoing = steps.iter().skip(1).any(|(_, otherwise)| otherwise.is_some());
    if may_need_undoing {
        sql!("SAVEPOINT batch").run(connection).await?;
    }
    let mut outcome = Ok(());
    for (statement, otherwise) in steps {
        if let (0, Some(refusal)) = (statement.run(connection).await?, otherwise) {
            outcome = Err(refusal);
            break;
        }
    }
    if may_need_undoing {
        if outcome.is_err() {
            sql!("ROLLBACK TO SAVEPOINT batch").run(connection).await?;
        }
        sql!("RELEASE SAVEPOINT batch").run(connection).await?;
    }
    Ok(outcome)
}
