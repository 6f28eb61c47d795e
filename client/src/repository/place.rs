//! The files of a repository: `ID.request` and `ID.reply`, each followed by an empty `.status` once it is
//! whole, and `pending`, which lists the requests because static HTTP has no listings.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use keyvouch_host::cannot;
use keyvouch_protocol::{Code, Result, ensure};
use reqwest::{Method, StatusCode, header::CACHE_CONTROL};
use rustix::fs::{Mode, OFlags};

use super::REQUEST;
use crate::endpoint::Connection;

const PENDING: &str = "pending";
/// Requests that may wait at once. Older ones were left by processes that died.
pub(super) const PENDING_LIMIT: usize = 256;
const ID_LEN: usize = 32;
const FETCH_TIMEOUT: Duration = Duration::from_secs(15);

/// The directory that this side writes. Nothing in it is secret.
#[derive(Clone, Debug)]
pub(super) struct Outbox(PathBuf);

/// A request that is withdrawn when this drops.
pub(super) struct Offered<'a>(&'a Outbox, &'a str);

impl Outbox {
    pub(super) fn open(dir: PathBuf) -> Result<Self> {
        fs::create_dir_all(&dir).map_err(cannot("create", &dir))?;
        Ok(Self(dir))
    }

    pub(super) fn offer<'a>(&'a self, id: &'a str, request: &[u8]) -> Result<Offered<'a>> {
        let offered = Offered(self, id);
        self.publish(id, REQUEST, request)?;
        self.change_pending(|ids| ids.push(id.into())).map(|()| offered)
    }

    pub(super) fn publish(&self, id: &str, kind: &str, artifact: &[u8]) -> Result<()> {
        self.write(&format!("{id}.{kind}"), artifact)?;
        self.write(&format!("{id}.{kind}.status"), &[])
    }

    pub(super) fn has(&self, id: &str, kind: &str) -> bool {
        self.0.join(format!("{id}.{kind}.status")).exists()
    }

    /// What stays behind is only clutter.
    pub(super) fn withdraw(&self, id: &str, kind: &str) {
        for suffix in [".status", ""] {
            let _ = fs::remove_file(self.0.join(format!("{id}.{kind}{suffix}")));
        }
    }

    /// The lock is on the directory, for the processes of one guest, or for guests that share it.
    fn change_pending(&self, change: impl FnOnce(&mut Vec<String>)) -> Result<()> {
        let _lock =
            File::open(&self.0).and_then(|dir| dir.lock().map(|()| dir)).map_err(cannot("lock", &self.0))?;
        let mut ids = listed(read_plain(&self.0.join(PENDING), PENDING_LIMIT * 2 * ID_LEN)?);
        change(&mut ids);
        ids.drain(..ids.len().saturating_sub(PENDING_LIMIT)).for_each(|id| self.withdraw(&id, REQUEST));
        self.write(PENDING, ids.iter().map(|id| format!("{id}\n")).collect::<String>().as_bytes())
    }

    /// By renaming, so that a reader sees all of it or none, and a link in its place is not followed.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let write = || -> io::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
            file.write_all(bytes)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            Ok(file.persist(self.0.join(name)).map(drop)?)
        };
        write().map_err(cannot("write in", &self.0))
    }
}

impl Drop for Offered<'_> {
    fn drop(&mut self) {
        let _ = self.0.change_pending(|ids| ids.retain(|id| id != self.1));
        self.0.withdraw(self.1, REQUEST);
    }
}

/// Where the other side publishes. Anyone may have written what is there.
#[derive(Clone, Debug)]
pub(super) enum Peer {
    Directory(PathBuf),
    Http(Arc<Connection>),
}

impl Peer {
    pub(super) async fn pending(&self) -> Result<Vec<String>> {
        Ok(listed(self.file(PENDING, PENDING_LIMIT * 2 * ID_LEN).await?))
    }

    /// An artifact, once its status file says that it is whole.
    pub(super) async fn artifact(&self, id: &str, kind: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        match self.file(&format!("{id}.{kind}.status"), 0).await? {
            Some(_) => self.file(&format!("{id}.{kind}"), limit).await,
            None => Ok(None),
        }
    }

    async fn file(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let server = match self {
            Self::Directory(dir) => return read_plain(&dir.join(name), limit),
            Self::Http(server) => server,
        };
        let request = server.request(Method::GET, &format!("/{name}")).header(CACHE_CONTROL, "no-cache");
        // An error page has a body too.
        match server.exchange(request.timeout(FETCH_TIMEOUT), limit.max(64 << 10)).await? {
            (StatusCode::OK, _, body) if body.len() <= limit => Ok(Some(body)),
            // Object stores say 403 of what they lack.
            (StatusCode::NOT_FOUND | StatusCode::FORBIDDEN, ..) => Ok(None),
            (status, _, body) => Err(Code::TransportError
                .because(format!("the repository answered {status} and {} bytes for {name}", body.len()))),
        }
    }
}

/// An id becomes part of a path, so any other line is ignored.
fn listed(file: Option<Vec<u8>>) -> Vec<String> {
    let is_id = |line: &&str| line.len() == ID_LEN && line.bytes().all(|byte| byte.is_ascii_hexdigit());
    String::from_utf8_lossy(&file.unwrap_or_default()).lines().filter(is_id).map(Into::into).collect()
}

/// Follows no link and waits on no pipe.
fn read_plain(path: &Path, limit: usize) -> Result<Option<Vec<u8>>> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = match rustix::fs::open(path, flags, Mode::empty()) {
        Err(rustix::io::Errno::NOENT) => return Ok(None),
        opened => File::from(opened.map_err(io::Error::from).map_err(cannot("read", path))?),
    };
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(cannot("read", path))?;
    ensure!(bytes.len() <= limit, LimitExceeded, "{} has more than {limit} bytes", path.display());
    Ok(Some(bytes))
}
