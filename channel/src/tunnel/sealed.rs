//! HTTP messages as streams of records: the head, then the body, then the trailers in the record that ends it.

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::{
    HeaderMap, Request, Response,
    body::{Body as _, Frame},
    header::{HeaderName, HeaderValue},
};
use keyvouch_protocol::{self as protocol, Code, Error, Result, agreement::RECORD_LIMIT, cbor, ensure};
use serde::{Deserialize, Serialize};

use super::stream::{Next, Source, chunk, only_if_whole};
use crate::{
    agreement::{Kind, Opener, Record, Sealer, Server},
    body::Body,
};

const FIELD_LIMIT: usize = 256;

type Fields = Vec<(String, protocol::Bytes)>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestHead {
    method: String,
    target: String,
    fields: Fields,
    body: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ResponseHead {
    status: u16,
    fields: Fields,
}

pub(crate) fn seal_request(request: Request<Body>, sealer: Sealer) -> Result<Body> {
    let head = RequestHead {
        method: request.method().to_string(),
        target: request.uri().to_string(),
        fields: fields(request.headers()),
        body: !request.body().is_end_stream(),
    };
    seal(&head, request.into_body(), sealer)
}

/// The request, unless it is a replay, and what seals the response to it.
pub(crate) async fn open_request(
    server: &Server,
    number: u64,
    outer: Body,
) -> Result<(Request<Body>, Sealer)> {
    let (mut wire, mut arriving) = (Wire::new(outer), server.stream(number));
    let first = wire.record(|input| arriving.open(input)).await?;
    let (opener, sealer) = server.accept(arriving)?;
    let head: RequestHead = head(first)?;
    let body = only_if_whole(Opening { wire, opener }.into_body(), (!head.body).then_some(0)).await?;
    let mut request =
        Request::builder().method(&*head.method).uri(head.target).body(body).map_err(not_http)?;
    *request.headers_mut() = headers(head.fields)?;
    Ok((request, sealer))
}

pub(crate) fn seal_response(response: Response<Body>, sealer: Sealer) -> Result<Body> {
    let head = ResponseHead { status: response.status().as_u16(), fields: fields(response.headers()) };
    seal(&head, response.into_body(), sealer)
}

pub(crate) async fn open_response(outer: Body, mut opener: Opener) -> Result<Response<Body>> {
    let mut wire = Wire::new(outer);
    let head: ResponseHead = head(wire.record(|input| opener.open(input)).await?)?;
    let body = Opening { wire, opener }.into_body();
    let mut response = Response::builder().status(head.status).body(body).map_err(not_http)?;
    *response.headers_mut() = headers(head.fields)?;
    Ok(response)
}

fn seal(head: &impl Serialize, body: Body, mut sealer: Sealer) -> Result<Body> {
    let (head, mut sealed) = (cbor::encode(head), Vec::new());
    ensure!(head.len() <= RECORD_LIMIT, LimitExceeded, "a message's head has at most {RECORD_LIMIT} bytes");
    sealer.seal(&head, &mut sealed);
    Ok(Sealing { head: Some(sealed), body, sealer: Some(sealer) }.into_body())
}

struct Sealing {
    head: Option<Vec<u8>>,
    body: Body,
    sealer: Option<Sealer>,
}

impl Source for Sealing {
    async fn next(&mut self) -> Next {
        if let Some(head) = self.head.take() {
            return Ok(Some(Frame::data(head.into())));
        }
        let (Some(mut sealer), mut sealed) = (self.sealer.take(), Vec::new()) else { return Ok(None) };
        // A body that fails gets no end, so the other side cannot take it for whole.
        match self.body.frame().await.transpose()?.map(Frame::into_data) {
            Some(Ok(data)) => {
                sealer.seal(&data, &mut sealed);
                self.sealer = Some(sealer);
            }
            last => {
                let trailers = last.and_then(|frame| frame.err()?.into_trailers().ok()).unwrap_or_default();
                sealer.end(&cbor::encode(&fields(&trailers)), &mut sealed)?;
            }
        }
        Ok(Some(Frame::data(sealed.into())))
    }
}

struct Opening {
    wire: Wire,
    opener: Opener,
}

impl Source for Opening {
    async fn next(&mut self) -> Next {
        if self.opener.finish().is_ok() {
            return Ok(None);
        }
        let record = self.wire.record(|input| self.opener.open(input)).await?.ok_or_else(cut)?;
        if record.kind == Kind::Data {
            return Ok(Some(Frame::data(record.plaintext.into())));
        }
        // Reading on refuses whatever follows the end, and frees the connection for the next request.
        self.wire.record(|input| self.opener.open(input)).await?;
        Ok(Some(Frame::trailers(headers(cbor::decode(&record.plaintext)?)?)))
    }
}

/// Records as they arrive, in whatever pieces.
struct Wire {
    outer: Body,
    unread: Bytes,
}

impl Wire {
    fn new(outer: Body) -> Self {
        Self { outer, unread: Bytes::new() }
    }

    /// The next record, or `None` if the transport ends first.
    async fn record(
        &mut self,
        mut open: impl FnMut(&mut &[u8]) -> Result<Option<Record>>,
    ) -> Result<Option<Record>> {
        loop {
            let mut input = &self.unread[..];
            let record = open(&mut input)?;
            self.unread.advance(self.unread.len() - input.len());
            if record.is_some() {
                return Ok(record);
            }
            let Some(more) = chunk(&mut self.outer).await? else { return Ok(None) };
            self.unread = more;
        }
    }
}

fn head<T: serde::de::DeserializeOwned>(first: Option<Record>) -> Result<T> {
    cbor::decode(&first.filter(|record| record.kind == Kind::Data).ok_or_else(cut)?.plaintext)
}

fn fields(headers: &HeaderMap) -> Fields {
    headers.iter().map(|(name, value)| (name.to_string(), value.as_bytes().into())).collect()
}

fn headers(fields: Fields) -> Result<HeaderMap> {
    ensure!(fields.len() <= FIELD_LIMIT, LimitExceeded, "a message has at most {FIELD_LIMIT} fields");
    let field = |(name, value): (String, protocol::Bytes)| {
        Ok((
            HeaderName::try_from(name).map_err(not_http)?,
            HeaderValue::from_bytes(&value).map_err(not_http)?,
        ))
    };
    fields.into_iter().map(field).collect()
}

fn cut() -> Error {
    Code::RecordInvalid.because("the stream was cut before its end")
}

fn not_http(error: impl std::fmt::Display) -> Error {
    Code::Malformed.because(format!("the sealed message is not HTTP: {error}"))
}
