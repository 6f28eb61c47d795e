//! An HTTP server on loopback that answers as a test tells it to.

use std::{net::TcpListener, sync::Arc};

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, http::StatusCode, web};

#[derive(Clone, Debug)]
pub(crate) struct Request {
    /// The path and the query.
    pub(crate) target: String,
    pub(crate) body: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

impl Response {
    pub(crate) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), body: body.into() }
    }
}

/// Serves until the test's runtime ends, and returns its URL.
pub(crate) fn serve<F: Future<Output = Response> + 'static>(
    answer: impl Fn(Request) -> F + Send + Sync + 'static,
) -> String {
    let (listener, answer) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(answer));
    let url = format!("http://{}", listener.local_addr().unwrap());
    let handler = move |request: HttpRequest, body: web::Bytes| {
        let answering = answer(Request { target: request.uri().to_string(), body: body.into() });
        async move {
            let Response { status, headers, body } = answering.await;
            let mut response = HttpResponse::build(StatusCode::from_u16(status).unwrap());
            for header in headers {
                response.insert_header(header);
            }
            response.body(body)
        }
    };
    let server = HttpServer::new(move || App::new().default_service(web::to(handler.clone())));
    tokio::spawn(server.workers(1).disable_signals().listen(listener).unwrap().run());
    url
}

/// A proxy for the native protocol that may change each answer on its way back.
pub(crate) fn proxy(
    upstream: &str,
    change: impl Fn(&Request, Response) -> Response + Send + Sync + 'static,
) -> String {
    let (upstream, change) = (upstream.to_owned(), Arc::new(change));
    serve(move |request| {
        let (url, change) = (format!("{}{}", upstream, request.target), Arc::clone(&change));
        async move { change(&request, send(&url, request.body.clone()).await) }
    })
}

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// A POST, or a GET if there is no body.
pub(crate) async fn send(url: &str, body: Vec<u8>) -> Response {
    try_send(url, body).await.unwrap()
}

pub(crate) async fn try_send(url: &str, body: Vec<u8>) -> reqwest::Result<Response> {
    let request = if body.is_empty() { http().get(url) } else { http().post(url).body(body) };
    let response = request.send().await?;
    Ok(Response::new(response.status().as_u16(), response.bytes().await?))
}
