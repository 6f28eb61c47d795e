//! What stands behind and between the proxies.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::{Child, Command},
    sync::{Arc, Mutex},
    thread,
};

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, http::StatusCode, web};
use futures_util::stream;
use serde_json::json;
use tokio::sync::Semaphore;

use crate::support::background::eventually;
use crate::support::{mock, process::Shell};

pub(super) const TOKENS: [&str; 3] = ["Aardvarks", " dream", " of-termites"];

/// Serves on a thread of its own, so that a test may block.
fn serve<F: Future<Output = HttpResponse> + 'static>(
    answer: impl Fn(HttpRequest, web::Bytes) -> F + Clone + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let app = move || {
        App::new().app_data(web::PayloadConfig::new(16 << 20)).default_service(web::to(answer.clone()))
    };
    thread::spawn(move || {
        let server =
            async { HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run().await };
        actix_web::rt::System::new().block_on(server)
    });
    url
}

/// A small OpenAI-style server. Each token after the first waits for a request to `/next`,
/// so a client gets the whole answer only if nothing on the way holds a token back.
pub(super) struct Model {
    pub(super) url: String,
    /// The method and target of each whole request.
    pub(super) seen: Arc<Mutex<Vec<String>>>,
    pub(super) next: Arc<Semaphore>,
}

impl Model {
    pub(super) fn start() -> Self {
        let (seen, next) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Semaphore::new(0)));
        let shared = (Arc::clone(&seen), Arc::clone(&next));
        let url = serve(move |request, body| {
            let (seen, next) = shared.clone();
            seen.lock().unwrap().push(format!("{} {}", request.method(), request.uri()));
            async move { answer(&request, body, next) }
        });
        Self { url, seen, next }
    }

    pub(super) fn requests(&self) -> usize {
        self.seen.lock().unwrap().len()
    }
}

fn answer(request: &HttpRequest, body: web::Bytes, next: Arc<Semaphore>) -> HttpResponse {
    match request.path() {
        "/next" => {
            next.add_permits(1);
            HttpResponse::NoContent().finish()
        }
        "/v1/chat/completions" | "/crash" => {
            let crashes = request.path() == "/crash";
            let events = stream::unfold((0, next), move |(at, next)| async move {
                if (1..=TOKENS.len()).contains(&at) {
                    next.acquire().await.unwrap().forget();
                }
                let chunk = |token| {
                    json!({ "id": "1", "object": "chat.completion.chunk", "created": 1, "model": "tiny",
                    "choices": [{ "index": 0, "delta": { "content": token } }] })
                };
                let event = match TOKENS.get(at) {
                    Some(_) if crashes && at > 0 => Err("out of memory"),
                    Some(token) => Ok(format!("data: {}\n\n", chunk(token)).into()),
                    None if at == TOKENS.len() => Ok(web::Bytes::from("data: [DONE]\n\n")),
                    None => return None,
                };
                Some((event, (at + 1, next)))
            });
            HttpResponse::Ok().content_type("text/event-stream").streaming(events)
        }
        "/missing" => HttpResponse::NotFound().body("no such thing"),
        // An echo, with the request's fields under other names.
        _ => {
            let mut response = HttpResponse::Ok();
            for (name, value) in request.headers() {
                response.append_header((format!("saw-{name}"), value.clone()));
            }
            response.body(body)
        }
    }
}

/// One of the protocol's requests, as a proxy on the way sees it.
#[derive(Clone)]
pub(super) struct Passing {
    url: String,
    fields: Vec<(String, Vec<u8>)>,
    pub(super) body: Vec<u8>,
}

impl Passing {
    pub(super) fn route(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    pub(super) async fn send(&self) -> mock::Response {
        let request = mock::http().post(&self.url).body(self.body.clone());
        let request =
            self.fields.iter().fold(request, |request, (name, value)| request.header(name, &value[..]));
        let response = request.send().await.unwrap();
        mock::Response::new(response.status().as_u16(), response.bytes().await.unwrap())
    }
}

/// A proxy that cannot be trusted.
pub(super) struct Meddler {
    pub(super) url: String,
    pub(super) seen: Arc<Mutex<Vec<Passing>>>,
}

impl Meddler {
    pub(super) fn start<F: Future<Output = mock::Response> + 'static>(
        front: &str,
        meddle: impl Fn(Passing) -> F + Clone + Send + 'static,
    ) -> Self {
        let (front, seen) = (front.to_owned(), Arc::new(Mutex::new(Vec::new())));
        let shared = Arc::clone(&seen);
        let url = serve(move |request, body| {
            let ours = request.headers().iter().filter(|(name, _)| name.as_str().starts_with("keyvouch-"));
            let fields = ours.map(|(name, value)| (name.to_string(), value.as_bytes().into())).collect();
            let passing = Passing { url: format!("{front}{}", request.uri()), fields, body: body.into() };
            shared.lock().unwrap().push(passing.clone());
            let meddling = meddle(passing);
            async move {
                let response = meddling.await;
                HttpResponse::build(StatusCode::from_u16(response.status).unwrap()).body(response.body)
            }
        });
        Self { url, seen }
    }

    pub(super) fn routes(&self) -> Vec<String> {
        self.seen.lock().unwrap().iter().map(|passing| passing.route().into()).collect()
    }
}

/// A TCP relay that keeps every byte.
pub(super) struct Tap {
    pub(super) url: String,
    bytes: Arc<Mutex<Vec<u8>>>,
}

impl Tap {
    pub(super) fn before(url: &str) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), url.replace("http://", ""));
        let tap = Self { url: format!("http://{}", listener.local_addr().unwrap()), bytes: Arc::default() };
        let bytes = Arc::clone(&tap.bytes);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(&target).unwrap();
                for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)]
                {
                    let (bytes, mut buffer) = (Arc::clone(&bytes), [0; 16 << 10]);
                    thread::spawn(move || {
                        while let Ok(count @ 1..) = from.read(&mut buffer) {
                            bytes.lock().unwrap().extend(&buffer[..count]);
                            let _ = to.write_all(&buffer[..count]);
                        }
                        to.shutdown(Shutdown::Write)
                    });
                }
            }
        });
        tap
    }

    pub(super) fn saw(&self, text: &str) -> bool {
        self.bytes.lock().unwrap().windows(text.len()).any(|window| window == text.as_bytes())
    }
}

/// nginx, ending TLS under `nginx.pem`, with nothing but `proxy_pass`.
pub(super) struct Nginx {
    child: Child,
    pub(super) url: String,
}

impl Nginx {
    pub(super) fn before(url: &str, shell: &Shell) -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        shell.write("nginx.pem", made.cert.pem());
        shell.write("nginx.key", made.signing_key.serialize_pem());
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"));
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{ access_log off; {} server {{
                listen {address} ssl http2; ssl_protocols TLSv1.3; ssl_certificate nginx.pem; ssl_certificate_key nginx.key;
                location / {{ proxy_pass {url}; proxy_ssl_protocols TLSv1.3; }}
            }} }}",
            temporary.concat()
        );
        shell.write("nginx.conf", configuration);
        let mut command = Command::new("/usr/sbin/nginx");
        let child = command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(shell.path("")).spawn();
        let nginx =
            Self { child: child.expect("nginx must be installed"), url: format!("https://{address}") };
        eventually(|| TcpStream::connect(address).ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
