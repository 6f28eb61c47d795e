//! Carrying commands to a TPM: the kernel's device, or a software TPM's socket.

use std::{
    fmt,
    fs::File,
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    os::unix::{fs::FileTypeExt, net::UnixStream},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use keyvouch_protocol::{Code, Result, ensure};

const HEADER_LEN: usize = 10;
/// No TPM's answer is longer.
const RESPONSE_LIMIT: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(30);
/// TPM_RC_YIELDED, TPM_RC_TESTING and TPM_RC_RETRY: the same command may succeed shortly.
const BUSY: [u32; 3] = [0x908, 0x90A, 0x922];
const ATTEMPTS: u32 = 8;

/// Where a TPM is.
#[derive(Clone, Debug)]
pub(in crate::attester) enum Address {
    Path(PathBuf),
    Loopback(SocketAddr),
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

/// An open TPM.
pub(super) struct Link(Box<dyn Stream>);

/// A response's code, and what follows its header.
pub(super) struct Answer {
    pub(super) code: u32,
    pub(super) body: Vec<u8>,
}

impl Address {
    /// The one that was chosen, or else the device under `root`, with the kernel's resource manager if it has one.
    pub(in crate::attester) fn find(chosen: Option<&str>, root: &Path) -> Result<Option<Self>> {
        let Some(chosen) = chosen else {
            return Ok(["dev/tpmrm0", "dev/tpm0"]
                .map(|device| root.join(device))
                .into_iter()
                .find(|path| path.exists())
                .map(Self::Path));
        };
        let Ok(address) = chosen.parse::<SocketAddr>() else { return Ok(Some(Self::Path(chosen.into()))) };
        // Nothing protects the commands on their way.
        ensure!(address.ip().is_loopback(), BadInput, "the TPM at {address} is not on loopback");
        Ok(Some(Self::Loopback(address)))
    }

    pub(super) fn connect(&self) -> Result<Link> {
        let open = || -> io::Result<Box<dyn Stream>> {
            Ok(match self {
                Self::Loopback(address) => {
                    let stream = TcpStream::connect_timeout(address, PATIENCE)?;
                    stream.set_read_timeout(Some(PATIENCE))?;
                    Box::new(stream)
                }
                Self::Path(path) => match path.metadata()?.file_type() {
                    kind if kind.is_socket() => {
                        let stream = UnixStream::connect(path)?;
                        stream.set_read_timeout(Some(PATIENCE))?;
                        Box::new(stream)
                    }
                    kind if kind.is_char_device() => {
                        Box::new(File::options().read(true).write(true).open(path)?)
                    }
                    // A command written to a file would damage it.
                    _ => return Err(io::Error::other("it is neither a device nor a socket")),
                },
            })
        };
        open().map(Link).map_err(|error| {
            let passing =
                matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::ConnectionRefused);
            let code = if passing { Code::Unavailable } else { Code::BadInput };
            code.because(format!("cannot open the TPM at {self}: {error}"))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Loopback(address) => address.fmt(f),
        }
    }
}

impl Link {
    pub(super) fn exchange(&mut self, tag: u16, command: u32, body: &[u8]) -> Result<Answer> {
        let size = (HEADER_LEN + body.len()) as u32;
        let message = [&tag.to_be_bytes()[..], &size.to_be_bytes(), &command.to_be_bytes(), body].concat();
        let mut attempt = 1;
        loop {
            let answer = self
                .once(&message)
                .map_err(|error| Code::Unavailable.because(format!("the TPM did not answer: {error}")))?;
            if !BUSY.contains(&answer.code) || attempt == ATTEMPTS {
                return Ok(answer);
            }
            thread::sleep(Duration::from_millis(5 << attempt));
            attempt += 1;
        }
    }

    fn once(&mut self, message: &[u8]) -> io::Result<Answer> {
        self.0.write_all(message)?;
        // Older kernels discard whatever one read of the device leaves behind.
        let (mut buffer, mut filled) = ([0; RESPONSE_LIMIT], 0);
        let number = |buffer: &[u8], at: usize| {
            u32::from_be_bytes([buffer[at], buffer[at + 1], buffer[at + 2], buffer[at + 3]])
        };
        while filled < HEADER_LEN.max(number(&buffer, 2) as usize) {
            match self.0.read(&mut buffer[filled..])? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
        }
        Ok(Answer { code: number(&buffer, 6), body: buffer[HEADER_LEN..filled].into() })
    }
}
