//! Where a broker is, and one HTTP exchange with it.

use std::{error::Error as _, net::IpAddr, path::Path, time::Duration};

use keyvouch_host::read_text;
use keyvouch_protocol::{Code, Error, Result, ensure, json, limits, reply::Problem};
use reqwest::{Certificate, Client, Method, RequestBuilder, StatusCode, Url, header::HeaderMap, redirect};

use crate::repository::Repository;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A broker's address.
#[derive(Clone, Debug)]
pub struct Endpoint {
    url: Url,
    authorities: Option<Vec<Certificate>>,
    repository: Option<Box<Repository>>,
}

impl Endpoint {
    /// The broker at an `https` or `http` URL, which may have a path if a proxy adds one.
    pub fn new(url: &str) -> Result<Self> {
        let plain =
            |url: &Url| url.query().is_none() && url.fragment().is_none() && url.username().is_empty();
        let url =
            Url::parse(url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https") && plain(url));
        let url =
            url.ok_or_else(|| Code::BadInput.because("a URL must look like https://broker.example:7700"))?;
        Ok(Self { url, authorities: None, repository: None })
    }

    /// For a guest: the broker that a [courier](crate::repository::Courier) carries its messages to.
    pub fn through(repository: Repository) -> Result<Self> {
        // Only the path of a request is used, and this name resolves nowhere.
        Ok(Self { repository: Some(repository.into()), ..Self::new("http://repository.invalid")? })
    }

    /// Trusts only the certificate authorities in a PEM file, in place of the system's.
    pub fn trusting(self, file: &Path) -> Result<Self> {
        let found = Certificate::from_pem_bundle(read_text(file)?.as_bytes()).unwrap_or_default();
        ensure!(!found.is_empty(), BadInput, "{} holds no certificate in PEM", file.display());
        Ok(Self { authorities: Some(found), ..self })
    }

    /// Whether nobody on the network can read what is sent.
    pub(crate) fn is_private(&self) -> bool {
        self.url.scheme() == "https" || self.is_loopback()
    }

    pub(crate) fn connect(self) -> Result<Connection> {
        let mut builder =
            Client::builder().redirect(redirect::Policy::none()).connect_timeout(CONNECT_TIMEOUT);
        if self.is_loopback() {
            builder = builder.no_proxy();
        }
        // A minimal guest image has no system roots, and plain HTTP needs none.
        if self.authorities.is_some() || self.url.scheme() == "http" {
            builder = builder.tls_certs_only(self.authorities.unwrap_or_default());
        }
        let client = builder
            .build()
            .map_err(|error| Code::BadInput.because(format!("cannot set up TLS: {}", causes(&error))))?;
        Ok(Connection {
            base: self.url.as_str().trim_end_matches('/').into(),
            client,
            repository: self.repository,
        })
    }

    fn is_loopback(&self) -> bool {
        let host = self.url.host_str().unwrap_or_default();
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }
}

#[derive(Debug)]
pub(crate) struct Connection {
    base: String,
    client: Client,
    repository: Option<Box<Repository>>,
}

/// An answer that nothing has authenticated.
pub(crate) enum Answer {
    Body(Vec<u8>),
    Problem(Box<Problem>),
}

impl Connection {
    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.base))
    }

    /// Sends a request. A lost or cut answer is an outage, and so is a proxy's complaint about the broker.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Answer> {
        let (status, body) = match &self.repository {
            Some(repository) => Box::pin(repository.ask(request)).await?,
            None => self.exchange(request, limits::REPLY).await.map(|(status, _, body)| (status, body))?,
        };
        if status == StatusCode::OK {
            return Ok(Answer::Body(body));
        }
        let passing = status.is_server_error()
            || [StatusCode::TOO_MANY_REQUESTS, StatusCode::REQUEST_TIMEOUT].contains(&status);
        let code = if passing { Code::TransportError } else { Code::ReplyInvalid };
        let stranger =
            |_| code.because(format!("{} answered {status}, and not as a Keyvouch broker does", self.base));
        json::decode(&body).map(Answer::Problem).map_err(stranger)
    }

    /// The answer, whatever its status, if its body has at most `limit` bytes.
    pub(crate) async fn exchange(
        &self,
        request: RequestBuilder,
        limit: usize,
    ) -> Result<(StatusCode, HeaderMap, Vec<u8>)> {
        let (mut response, mut body) =
            (request.send().await.map_err(|error| self.unreachable(error))?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(|error| self.unreachable(error))? {
            ensure!(body.len() + chunk.len() <= limit, ReplyInvalid, "the answer has over {limit} bytes");
            body.extend_from_slice(&chunk);
        }
        Ok((response.status(), std::mem::take(response.headers_mut()), body))
    }

    fn unreachable(&self, error: reqwest::Error) -> Error {
        let causes = causes(&error.without_url());
        if causes.contains("invalid peer certificate") {
            return Code::TlsInvalid.because(format!("{} is not trusted: {causes}", self.base));
        }
        Code::TransportError.because(format!("no answer from {}: {causes}", self.base))
    }
}

/// The innermost cause, which is the one that says what happened.
fn causes(error: &reqwest::Error) -> String {
    let innermost = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    innermost.map_or_else(|| error.to_string(), ToString::to_string)
}
