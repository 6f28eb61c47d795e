//! Rows that every release reads and few requests change: keys, references and endorsements.
//!
//! Triggers give the database a new *edition* with any change to their tables. A remembered row is used only under an
//! edition that was read after the request arrived, so a change holds on every replica from its next request on.

use std::{
    any::Any,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use keyvouch_protocol::Result;
use quick_cache::{Weighter, sync::Cache};

use crate::{
    Store,
    sql::{Row, Statement, sql},
};

/// Bytes of rows as they are stored. Parsed, they take a few times as much.
const CAPACITY: u64 = 2 << 20;
/// What an entry weighs besides its rows.
const OVERHEAD: u64 = 512;

/// The wait for company before a look, once requests have begun to queue for them.
const LINGER: Duration = Duration::from_millis(2);

tokio::task_local! {
    static ARRIVED: Instant;
}

/// Lets `work` share its look at the edition with all that began before it. Elsewhere each read looks for itself.
pub fn as_of_now<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    // Boxed, since a request's future is large, and each layer around it would copy it.
    ARRIVED.scope(Instant::now(), Box::pin(work))
}

pub(crate) struct Recall {
    /// The edition, and the start of the query that found it.
    seen: Mutex<Option<(Instant, i64)>>,
    looking: tokio::sync::Mutex<()>,
    answers: Cache<(i64, Statement), Answer, BySize>,
}

/// A `Vec` of what the statement's reader makes, and its weight.
type Answer = (Arc<dyn Any + Send + Sync>, u64);

#[derive(Clone)]
struct BySize;

impl<K> Weighter<K, Answer> for BySize {
    fn weight(&self, _: &K, (_, size): &Answer) -> u64 {
        OVERHEAD + size
    }
}

impl Recall {
    pub(crate) fn new() -> Self {
        let answers = Cache::with_weighter((CAPACITY / OVERHEAD) as usize, CAPACITY, BySize);
        Self { seen: Mutex::default(), looking: tokio::sync::Mutex::default(), answers }
    }

    /// Takes note of the column `edition`, from a query that was `started` then.
    pub(crate) fn note(&self, started: Instant, row: &Row) -> Result<()> {
        let found = row.nullable("edition", Row::get)?.map(|edition| (started, edition));
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        *seen = found.max(*seen);
        Ok(())
    }

    fn edition_since(&self, arrived: Instant) -> Option<i64> {
        let seen = *self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        seen.filter(|(started, _)| *started > arrived).map(|(_, edition)| edition)
    }
}

impl Store {
    /// Like [`Statement::all`], for a statement that reads only tables with those triggers.
    pub(crate) async fn recall<T: Clone + Send + Sync + 'static>(
        &self,
        statement: Statement,
        read: fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(edition) = self.edition().await? else { return statement.all(&self.database, read).await };
        let place = (edition, statement);
        if let Some((answer, _)) = self.recall.answers.get(&place)
            && let Some(items) = answer.downcast_ref::<Vec<T>>()
        {
            return Ok(items.clone());
        }
        let sized = place.1.clone().all(&self.database, |row| Ok((read(row)?, row.size()))).await?;
        let (items, sizes): (Vec<T>, Vec<u64>) = sized.into_iter().unzip();
        self.recall.answers.insert(place, (Arc::new(items.clone()), sizes.iter().sum()));
        Ok(items)
    }

    /// Those who queue behind one look are all served by the next.
    async fn edition(&self) -> Result<Option<i64>> {
        let (recall, arrived) = (&self.recall, ARRIVED.try_get().unwrap_or_else(|_| Instant::now()));
        if recall.edition_since(arrived).is_none() {
            let look = async {
                let (_turn, queued) = match recall.looking.try_lock() {
                    Ok(turn) => (turn, false),
                    Err(_) => (recall.looking.lock().await, true),
                };
                if recall.edition_since(arrived).is_none() {
                    // Requests that arrive meanwhile share this look.
                    if queued {
                        tokio::time::sleep(LINGER).await;
                    } else {
                        tokio::task::yield_now().await;
                    }
                    let started = Instant::now();
                    sql!("SELECT edition FROM deployment")
                        .all(&self.database, |row| recall.note(started, row))
                        .await?;
                }
                Ok(())
            };
            crate::sql::briefly(look).await?;
        }
        Ok(recall.edition_since(arrived))
    }
}
