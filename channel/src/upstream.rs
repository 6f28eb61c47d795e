//! The plain HTTP service behind a proxy.

use std::{net::IpAddr, time::Duration};

use hyper::{
    HeaderMap, Method, Request, Response, Uri, Version,
    body::Body as _,
    header::{self, HeaderName, HeaderValue},
    http::uri::{Authority, PathAndQuery, Scheme},
};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use keyvouch_protocol::{Code, Result, ensure};

use crate::body::{self, Body};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the five seconds after which uvicorn and llama.cpp hang up, so that no request meets a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// RFC 9110 section 7.6.1, with `Expect` and `Host`, which each hop deals with for itself.
const HOP_BY_HOP: [&str; 11] = [
    "connection",
    "expect",
    "host",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// A service, with a pool of connections to it.
#[derive(Clone, Debug)]
pub(crate) struct Upstream {
    authority: Authority,
    client: Client<HttpConnector, Body>,
}

impl Upstream {
    /// The service at an `http` URL with no path. It does not connect yet.
    pub(crate) fn new(url: &str) -> Result<Self> {
        let bare =
            |uri: &Uri| uri.scheme() == Some(&Scheme::HTTP) && uri.path() == "/" && uri.query().is_none();
        let port_is_valid = |found: &Authority| found.port().is_some() || found.as_str() == found.host();
        let authority = url.trim().parse().ok().filter(bare).and_then(|uri| uri.into_parts().authority);
        let authority = authority.filter(|found| port_is_valid(found) && !found.as_str().contains('@'));
        let authority = authority.ok_or_else(|| {
            Code::BadInput.because("the upstream must look like http://127.0.0.1:8000, with no path")
        })?;
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector);
        Ok(Self { authority, client })
    }

    /// Whether what is sent to it stays on this machine.
    pub(crate) fn is_loopback(&self) -> bool {
        is_loopback(self.authority.host())
    }

    /// Passes a request on, and streams both bodies. `added` goes in after the hop-by-hop fields are out,
    /// so that a caller cannot have it removed by naming it in `Connection`.
    pub(crate) async fn forward(&self, request: Request<Body>, added: HeaderMap) -> Result<Response<Body>> {
        let (mut head, body) = request.into_parts();
        let uri = Uri::builder().scheme(Scheme::HTTP).authority(self.authority.clone());
        let uri = uri.path_and_query(target(&head.method, &head.uri)?).build();
        (head.uri, head.version) = (uri.map_err(|error| Code::Malformed.because(error))?, Version::HTTP_11);
        strip_hop_by_hop(&mut head.headers);
        head.headers.extend(added);
        // hyper would otherwise leave out the body of a GET.
        if body.size_hint().exact().is_none() && !head.headers.contains_key(header::CONTENT_LENGTH) {
            head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let response = self.client.request(Request::from_parts(head, body)).await;
        let mut response = response.map_err(|error| {
            body::failure(Code::UpstreamUnavailable, "no answer from the upstream", &error)
        })?;
        strip_hop_by_hop(response.headers_mut());
        *response.version_mut() = Version::HTTP_11;
        Ok(response.map(|incoming| body::received(incoming, Code::UpstreamUnavailable)))
    }
}

/// A request's path and query. Whatever host it names is ignored: these proxies lead to one place.
pub(crate) fn target(method: &Method, uri: &Uri) -> Result<PathAndQuery> {
    ensure!(method != Method::CONNECT, MethodNotAllowed, "this proxy opens no tunnels");
    let target = uri.path_and_query().filter(|target| target.as_str().starts_with('/'));
    target.cloned().ok_or_else(|| Code::Malformed.because("the request's target is not a path"))
}

/// Whether a URL's host is this machine.
pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Removes the fields that are about one connection.
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    // A length that two parsers could read differently would let one message pass for two.
    let is_plain = |length: &HeaderValue| {
        (1..20).contains(&length.len()) && length.as_bytes().iter().all(u8::is_ascii_digit)
    };
    let lengths: Vec<_> = headers.get_all(header::CONTENT_LENGTH).iter().map(is_plain).collect();
    if lengths != [true] || headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let lists = headers.get_all(header::CONNECTION).iter();
    let named = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    let named: Vec<_> = named.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect();
    for name in named.iter().map(HeaderName::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_end_to_end_fields_are_left() {
        let fields = [
            ("connection", "close, X-Private"),
            ("x-private", "1"),
            ("transfer-encoding", "chunked"),
            ("content-length", "5"),
            ("authorization", "Bearer b"),
        ];
        let mut headers: HeaderMap =
            fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        strip_hop_by_hop(&mut headers);
        assert_eq!(headers.keys().collect::<Vec<_>>(), ["authorization"]);
    }

    #[test]
    fn an_ambiguous_length_is_dropped() {
        for (lengths, kept) in [(&["5"][..], 1), (&["5", "6"], 0), (&["+5"], 0), (&["5, 5"], 0)] {
            let mut headers =
                lengths.iter().map(|length| (header::CONTENT_LENGTH, length.parse().unwrap())).collect();
            strip_hop_by_hop(&mut headers);
            assert_eq!(headers.len(), kept, "{lengths:?}");
        }
    }

    #[test]
    fn an_upstream_is_a_bare_http_origin() {
        for good in ["http://127.0.0.1:8000", "http://localhost/", "http://[::1]:80"] {
            assert!(Upstream::new(good).unwrap().is_loopback(), "{good}");
        }
        for bad in [
            "",
            "localhost:80",
            "https://localhost",
            "http://localhost/v1",
            "http://a@localhost:1",
            "http://localhost:99999",
        ] {
            assert_eq!(Upstream::new(bad).unwrap_err().code, Code::BadInput, "{bad}");
        }
    }
}
