//! The agent's Unix socket: a line of JSON in, a line of JSON out, and the connection closes.

use std::{
    convert::Infallible,
    fs,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use keyvouch_host::{cannot, parent_of, private_dir};
use keyvouch_protocol::{
    Bytes, Code, Error, Name, Result, Secret, admin::SecretText, edek::Context, ensure, json, limits,
    release::Operation,
};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    task::JoinSet,
    time::timeout,
};

use super::{Agent, PAUSE};
use crate::Released;

const MOST_CONNECTIONS: usize = 64;
/// How long a process may take to send its line, or to read the answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a local process asks of the agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Request {
    /// A secret that the agent holds.
    Secret(String),
    /// The data key that the agent holds under this key.
    Datakey(String),
    /// Any operation, which the agent attests for and does not keep.
    Forward(Operation),
}

/// What the agent answers, and what a data key's file holds.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reply {
    /// The key.
    pub key: Name,
    /// Its version.
    pub version: u32,
    /// The secret, DEK, signature or plaintext, in base64.
    pub value: SecretText,
    /// The EDEK of a data key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub edek: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
struct Failure {
    error: Error,
}

impl Reply {
    pub(super) fn of(item: &Released) -> Self {
        Self {
            key: item.key.clone(),
            version: item.version,
            value: SecretText::base64(&item.secret),
            edek: item.edek.clone(),
        }
    }

    pub(super) fn line(&self) -> Secret {
        line(self)
    }
}

/// Asks the agent that listens on `socket`.
pub async fn ask(socket: &Path, request: &Request) -> Result<Reply> {
    let exchange = async {
        let (mut stream, mut answer) = (UnixStream::connect(socket).await?, Vec::with_capacity(limits::BODY));
        stream.write_all(line(request).expose()).await?;
        stream.take(limits::BODY as u64).read_to_end(&mut answer).await.map(|_| Secret::new(answer))
    };
    let silent = |cause: &dyn std::fmt::Display| {
        Code::Unavailable.because(format!("no answer from an agent at {}: {cause}", socket.display()))
    };
    let answer = exchange.await.map_err(|error| silent(&error))?;
    match json::decode(answer.expose()) {
        Ok(Failure { error }) => Err(error),
        Err(_) => json::decode(answer.expose()).map_err(|_| silent(&"the answer is cut off")),
    }
}

pub(super) struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Replaces the socket of an agent that was killed, and nothing else.
    pub(super) fn bind(path: &Path) -> Result<Self> {
        private_dir(parent_of(path))?;
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
            let is_dead = std::os::unix::net::UnixStream::connect(path).is_err();
            ensure!(is_dead, BadInput, "another process listens on {}", path.display());
            fs::remove_file(path).map_err(cannot("remove", path))?;
        }
        let listener =
            Self { socket: UnixListener::bind(path).map_err(cannot("listen on", path))?, path: path.into() };
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).map_err(cannot("protect", path))?;
        Ok(listener)
    }

    pub(super) async fn serve(&self, agent: &Arc<Agent>) -> Result<Infallible> {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MOST_CONNECTIONS {
                connections.join_next().await;
            }
            match self.socket.accept().await {
                Ok((stream, _)) => drop(connections.spawn(converse(Arc::clone(agent), stream))),
                // Out of descriptors, most likely, which passes.
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn converse(agent: Arc<Agent>, mut stream: UnixStream) {
    let answer = match answer(&agent, &mut stream).await {
        Ok(reply) => reply.line(),
        Err(error) => line(&Failure { error }),
    };
    // A process that has gone has been told nothing, which is safe.
    let _ = timeout(PATIENCE, stream.write_all(answer.expose())).await;
}

async fn answer(agent: &Agent, stream: &mut UnixStream) -> Result<Reply> {
    // The socket's mode says the same, but it is set a moment after the socket appears.
    let is_trusted =
        stream.peer_cred().is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()));
    ensure!(is_trusted, Forbidden, "the agent serves only its own user");
    let (mut reader, mut text) = (BufReader::new(stream.take(limits::BODY as u64)), Vec::new());
    let read = timeout(PATIENCE, reader.read_until(b'\n', &mut text)).await;
    ensure!(matches!(read, Ok(Ok(_))), Malformed, "the request did not arrive whole");
    let operation = match json::decode(&text)? {
        Request::Forward(operation) => return Ok(Reply::of(&agent.guest.one(operation).await?)),
        Request::Secret(name) => Operation::FetchSecret { key: agent.guest.name(&name)? },
        Request::Datakey(name) => {
            Operation::NewDataKey { key: agent.guest.name(&name)?, context: Context::new() }
        }
    };
    let unknown =
        || Code::NotFound.because("the agent was not started with that --hold-secret or --hold-datakey");
    agent.shelf.get(&operation).ok_or_else(unknown)?
}

fn line(item: &impl Serialize) -> Secret {
    Secret::joined(&[Secret::new(json::encode(item).into_bytes()).expose(), b"\n"])
}
