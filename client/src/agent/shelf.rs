//! What the agent holds, in memory and as files.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use keyvouch_host::{cannot, is_in_memory, parent_of, private_dir, write_private};
use keyvouch_protocol::{Code, Error, Name, Result, ensure, release::Operation};

use super::{Event, Reply};
use crate::Released;

const SECRETS: &str = "secrets";
const DATA_KEYS: &str = "datakeys";

pub(super) struct Shelf {
    wanted: Vec<Operation>,
    /// For each of those, its key and its file.
    places: Vec<(Name, Option<PathBuf>)>,
    /// For each, what is held and when the broker last stood by it, or else why nothing is.
    items: Mutex<Vec<Result<(Released, Instant)>>>,
    report: Box<dyn Fn(Event) + Send + Sync>,
    _lock: Option<File>,
}

impl Shelf {
    pub(super) fn new(
        wanted: Vec<Operation>,
        dir: Option<&Path>,
        report: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Result<Self> {
        let lock = dir.map(take_over).transpose()?;
        let place = |operation: &Operation| {
            let (key, _) = operation.target()?;
            let kind = if matches!(operation, Operation::FetchSecret { .. }) { SECRETS } else { DATA_KEYS };
            // No name has a '+', so two keys of a namespace never share a file.
            let file = dir.map(|dir| dir.join(kind).join(key.local().replace('/', "+")));
            file.as_deref().map(parent_of).map(private_dir).transpose()?;
            Ok((key, file))
        };
        let places = wanted.iter().map(place).collect::<Result<_>>()?;
        let items =
            wanted.iter().map(|_| Err(Code::Unavailable.because("the agent has not been given it yet")));
        Ok(Self { items: Mutex::new(items.collect()), places, wanted, report, _lock: lock })
    }

    pub(super) fn wanted(&self) -> &[Operation] {
        &self.wanted
    }

    pub(super) fn report(&self, event: Event) {
        (self.report)(event);
    }

    /// What it holds for `operation`, or `None` if it was not told to hold that.
    pub(super) fn get(&self, operation: &Operation) -> Option<Result<Reply>> {
        let at = self.wanted.iter().position(|wanted| wanted == operation)?;
        Some(self.items()[at].as_ref().map(|(item, _)| Reply::of(item)).map_err(Error::clone))
    }

    /// The id and revision of all that it holds.
    pub(super) fn held(&self) -> Vec<(String, u32)> {
        self.items().iter().flatten().map(|(item, _)| (item.id.clone(), item.revision)).collect()
    }

    /// A data key changes only with its key's version, so that its users are not made to switch for nothing.
    pub(super) fn put(&self, at: usize, item: Released) -> Result<()> {
        let mut items = self.items();
        if let Ok((old, confirmed)) = &mut items[at]
            && old.version == item.version
            && self.places[at].1.as_deref().is_none_or(Path::exists)
        {
            (old.id, old.revision, *confirmed) = (item.id, item.revision, Instant::now());
            return Ok(());
        }
        match (&self.places[at].1, &item.edek) {
            (Some(file), None) => write_private(file, item.secret.expose())?,
            (Some(file), Some(_)) => write_private(file, Reply::of(&item).line().expose())?,
            (None, _) => {}
        }
        let event = Event::Holding { key: item.key.clone(), version: item.version };
        items[at] = Ok((item, Instant::now()));
        drop(items);
        self.report(event);
        Ok(())
    }

    pub(super) fn drop_item(&self, at: usize, cause: Error) -> Result<()> {
        let (key, file) = &self.places[at];
        self.items()[at] = Err(cause.clone());
        file.as_deref().map(remove).transpose()?;
        self.report(Event::Dropped { key: key.clone(), cause });
        Ok(())
    }

    /// Notes that the broker has just stood by all that is held.
    pub(super) fn confirm(&self) {
        self.items().iter_mut().flatten().for_each(|(_, confirmed)| *confirmed = Instant::now());
    }

    pub(super) fn expire(&self, max_hold: Duration) -> Result<()> {
        let is_stale = |at: &usize| {
            self.items()[*at].as_ref().is_ok_and(|(_, confirmed)| confirmed.elapsed() > max_hold)
        };
        let silence = format!("the broker has not been heard for {} seconds", max_hold.as_secs());
        (0..self.wanted.len())
            .filter(is_stale)
            .try_for_each(|at| self.drop_item(at, Code::Unavailable.because(&silence)))
    }

    pub(super) fn remove_files(&self) {
        // A file that cannot be removed cannot be written either, and that is reported.
        self.places.iter().filter_map(|(_, file)| file.as_deref()).for_each(|file| drop(remove(file)));
    }

    fn items(&self) -> MutexGuard<'_, Vec<Result<(Released, Instant)>>> {
        self.items.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Locks the directory, and removes what an agent that was killed has left in it.
fn take_over(dir: &Path) -> Result<File> {
    check_in_memory(dir)?;
    let lock = File::open(dir).map_err(cannot("open", dir))?;
    ensure!(lock.try_lock().is_ok(), BadInput, "another agent is using {}", dir.display());
    let left =
        [SECRETS, DATA_KEYS].into_iter().flat_map(|kind| fs::read_dir(dir.join(kind))).flatten().flatten();
    left.map(|entry| entry.path()).try_for_each(|file| remove(&file)).map(|()| lock)
}

/// The host can read a disk.
fn check_in_memory(dir: &Path) -> Result<()> {
    ensure!(is_in_memory(dir)?, BadInput, "{} is not in tmpfs, so keys would reach a disk", dir.display());
    private_dir(dir)
}

fn remove(file: &Path) -> Result<()> {
    match fs::remove_file(file) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(cannot("remove", file)(error)),
        _ => Ok(()),
    }
}
