//! The `--metrics` address. It answers one request on each connection, and changes nothing.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::clients::{CLIENT_PATIENCE, LONGEST_REQUEST};

/// Even a name that got into the page as markup could then run nothing, and load nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'";

/// Otherwise the kernel takes megabytes for each client that does not read.
const MOST_UNSENT_BYTES: u32 = 128 << 10;

/// A request to read.
pub(crate) struct Visit {
    uri: Uri,
    /// Whether it names the server by its address, or as localhost. Any other name may be a foreign
    /// site's own, pointed at us so that its scripts can read the answer.
    pub is_direct: bool,
}

pub(crate) struct Content {
    status: StatusCode,
    kind: &'static str,
    body: Bytes,
}

pub(super) async fn answer<F: Future<Output = io::Result<Content>>>(
    stream: TcpStream,
    get: impl Fn(Visit) -> F,
) -> io::Result<()> {
    SockRef::from(&stream).set_tcp_notsent_lowat(MOST_UNSENT_BYTES)?;
    let respond = |request: Request<Incoming>| {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let getting = is_read.then(|| get(Visit::of(&request)));
        async {
            let content = match getting {
                Some(getting) => getting.await.unwrap_or_else(|error| {
                    Content::refusal(StatusCode::SERVICE_UNAVAILABLE, &error.to_string())
                }),
                None => Content::refusal(StatusCode::METHOD_NOT_ALLOWED, "Only GET is served."),
            };
            Ok::<_, Infallible>(content.response())
        }
    };
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_PATIENCE)
        // Browsers send the cookies of every other service on the same host.
        .max_buf_size(8 * LONGEST_REQUEST)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service_fn(respond));
    // Time to ask, to wait for a turn, and to read.
    timeout(4 * CLIENT_PATIENCE, connection).await?.map_err(io::Error::other)
}

impl Visit {
    fn of(request: &Request<Incoming>) -> Self {
        let host = request
            .headers()
            .get(header::HOST)
            .and_then(|host| Uri::try_from(host.as_bytes()).ok());
        let is_direct = host.as_ref().and_then(Uri::host).is_some_and(|host| {
            host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        });
        Self { uri: request.uri().clone(), is_direct }
    }

    pub(crate) fn path(&self) -> &str {
        self.uri.path()
    }

    /// `None` if it is missing or empty.
    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.uri.query()?.as_bytes());
        pairs
            .find(|(key, value)| key == name && !value.is_empty())
            .map(|(_, value)| value.into_owned())
    }
}

impl Content {
    pub(super) fn new(kind: &'static str, body: impl Into<Bytes>) -> Self {
        Self { status: StatusCode::OK, kind, body: body.into() }
    }

    pub(crate) fn metrics(page: impl Into<Bytes>) -> Self {
        Self::new("text/plain; version=0.0.4; charset=utf-8", page)
    }

    pub(super) fn json(value: &impl Serialize) -> io::Result<Self> {
        Ok(Self::new("application/json", serde_json::to_vec(value)?))
    }

    pub(crate) fn healthy() -> Self {
        Self::new("text/plain; charset=utf-8", "ok\n")
    }

    pub(crate) fn not_found() -> Self {
        Self::refusal(StatusCode::NOT_FOUND, "There is no such page.")
    }

    pub(super) fn refusal(status: StatusCode, why: &str) -> Self {
        Self { status, kind: "text/plain; charset=utf-8", body: format!("{why}\n").into() }
    }

    fn response(self) -> Response<Full<Bytes>> {
        let mut response = Response::new(Full::new(self.body));
        *response.status_mut() = self.status;
        for (name, value) in [
            (header::CONTENT_TYPE, self.kind),
            (header::ALLOW, "GET, HEAD"),
            (header::CACHE_CONTROL, "no-store"),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ] {
            response.headers_mut().insert(name, header::HeaderValue::from_static(value));
        }
        response
    }
}
