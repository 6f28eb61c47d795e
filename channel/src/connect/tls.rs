//! A link that is one TLS connection, with HTTP/2 inside.

use hyper::{
    Request, Response, Uri,
    client::conn::http2::{self, SendRequest},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use keyvouch_protocol::{Code, Error, Result, ensure};
use reqwest::Url;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{Context, link::reply};
use crate::{
    authenticator::Challenge,
    body::{self, Body},
    peer::{Admitted, Refusal},
    tunnel::tls::{self, Shared},
};

pub(super) struct Dialer {
    connector: TlsConnector,
    name: ServerName<'static>,
    port: u16,
    authority: String,
}

pub(super) struct Link {
    stream: Shared<TlsStream<TcpStream>>,
    sender: SendRequest<Body>,
    authority: String,
}

impl Dialer {
    pub(super) fn new(url: &Url) -> Result<Self> {
        let bare = url.scheme() == "https" && url.path() == "/";
        ensure!(bare, BadInput, "in the mode tls the server's URL is https, with no path");
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let name =
            host.try_into().map_err(|_| Code::BadInput.because("the server's URL has no valid host"))?;
        let (port, authority) = (url.port().unwrap_or(443), url.authority().into());
        Ok(Self { connector: tls::client_config()?.into(), name, port, authority })
    }

    pub(super) async fn open(&self, context: &Context) -> Result<(Link, Admitted), Refusal> {
        let unreachable = |error| {
            body::failure(Code::UpstreamUnavailable, &format!("no answer from {}", self.authority), &error)
        };
        let stream = TcpStream::connect((&*self.name.to_str(), self.port)).await.map_err(unreachable)?;
        stream.set_nodelay(true).map_err(unreachable)?;
        let stream = self.connector.connect(self.name.clone(), stream).await.map_err(|error| match error
            .kind()
        {
            std::io::ErrorKind::InvalidData => Code::HandshakeInvalid.because(format!("TLS failed: {error}")),
            _ => unreachable(error),
        })?;
        let speaks_http2 = stream.get_ref().1.alpn_protocol() == Some(tls::HTTP2);
        ensure!(speaks_http2, AuthenticatorInvalid, "TLS does not end at `keyvouch front --mode tls`");

        let stream = Shared::new(stream);
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(tls::STREAM_WINDOW)
            // Room for every stream, so that readers who stall cannot hold up a challenge.
            .initial_connection_window_size(tls::STREAMS * tls::STREAM_WINDOW)
            .max_frame_size(tls::FRAME)
            .max_header_list_size(tls::HEAD)
            .handshake(TokioIo::new(stream.clone()))
            .await
            .map_err(lost)?;
        // It ends with the link and its last stream.
        tokio::spawn(connection);
        let unattested = Link { stream, sender, authority: self.authority.clone() };
        let peer = unattested.challenge(context).await?;
        Ok((unattested, peer))
    }
}

impl Link {
    pub(super) async fn send(&self, mut request: Request<Body>) -> Result<Response<Body>> {
        let uri = Uri::try_from(format!("https://{}{}", self.authority, request.uri()));
        *request.uri_mut() = uri.map_err(|error| Code::Malformed.because(error))?;
        let response = self.sender.clone().send_request(request).await.map_err(lost)?;
        Ok(response.map(|incoming| body::received(incoming, Code::ChannelClosed)))
    }

    pub(super) async fn challenge(&self, context: &Context) -> Result<Admitted, Refusal> {
        let (challenge, request) = self.stream.with(|tls| Challenge::new(tls.get_ref().1))?;
        let authenticator = reply(self.send(context.challenge(request)).await?).await?;
        let (statement, attestation) = challenge.verify(&authenticator)?;
        context.judge(&statement, &attestation).await
    }

    pub(super) fn is_lost(&self) -> bool {
        self.sender.is_closed()
    }
}

fn lost(error: hyper::Error) -> Error {
    body::failure(Code::ChannelClosed, "the TLS connection failed", &error)
}
