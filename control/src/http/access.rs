//! Who may use the API, and for what.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode, header};
use rustls::ServerConfig;
use tokio::sync::watch;

use super::{Problem, Reply};
use crate::api::{ApiAddress, Credentials};
use crate::error::printable;

/// What the read-only token opens. None of it has media, or a call's name or peer.
pub(super) const FOR_MONITORING: [&str; 4] =
    ["/v1/status", "/v1/health", "/v1/latency", "/metrics"];

#[derive(Clone)]
pub(crate) struct Access {
    credentials: watch::Sender<Credentials>,
    /// `None` on a Unix socket, which no browser reaches.
    tcp_port: Option<u16>,
}

impl Access {
    pub(crate) fn new(credentials: Credentials, address: &ApiAddress) -> Self {
        let tcp_port = address.socket().map(|address| address.port());
        Self { credentials: watch::Sender::new(credentials), tcp_port }
    }

    /// Says whether a token has changed. TLS stays on or off, as the socket was opened.
    pub(crate) fn replace(&self, new: Credentials) -> bool {
        let old = self.credentials.borrow().clone();
        let has_changed = (&old.token, &old.read_token) != (&new.token, &new.read_token);
        let identity = old.identity.map(|old| new.identity.clone().unwrap_or(old));
        self.credentials.send_replace(Credentials { identity, ..new });
        has_changed
    }

    pub(super) fn identity(&self) -> Option<Arc<ServerConfig>> {
        self.credentials.borrow().identity.clone()
    }

    /// Ends when the token that is valid now no longer is.
    pub(super) fn revocation(&self) -> impl Future<Output = ()> + use<> {
        let mut credentials = self.credentials.subscribe();
        let token = credentials.borrow().token.clone();
        async move { drop(credentials.wait_for(|now| now.token != token).await) }
    }

    pub(super) fn admit(&self, request: &Request) -> Reply<()> {
        let credentials = self.credentials.borrow();
        let Some(token) = &credentials.token else { return self.keep_web_pages_out(request) };
        let given = request.headers().get(header::AUTHORIZATION);
        if bears(given, token) {
            return Ok(());
        }
        if !credentials.read_token.as_ref().is_some_and(|token| bears(given, token)) {
            let cause = "the token is missing or wrong".into();
            let remedy = "send `Authorization: Bearer TOKEN`; for nbgw's commands, set NBGW_TOKEN";
            return Err(Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", cause, remedy));
        }
        let only_reads = matches!(*request.method(), Method::GET | Method::HEAD);
        if only_reads && FOR_MONITORING.contains(&request.uri().path()) {
            return Ok(());
        }
        let cause = format!("this token can only read {}", FOR_MONITORING.join(", "));
        Err(forbidden(cause, "use the gateway's `token`"))
    }

    /// Any web page can make a browser send a request to a loopback address. If the page's own
    /// name is then made to resolve to that address, it can also read the reply.
    fn keep_web_pages_out(&self, request: &Request) -> Reply<()> {
        let headers = request.headers();
        let is_from_page = headers.contains_key(header::ORIGIN)
            || headers.get("sec-fetch-site").is_some_and(|site| site != "none");
        if is_from_page {
            let cause = "without a token, requests from web pages are refused".into();
            return Err(forbidden(cause, "configure a token"));
        }
        let Some(port) = self.tcp_port else { return Ok(()) };
        let in_target = request.uri().authority().map(|authority| authority.as_str().as_bytes());
        let mut hosts =
            headers.get_all(header::HOST).iter().map(|it| it.as_bytes()).chain(in_target);
        hosts.find(|host| !is_loopback(host, port)).map_or(Ok(()), |host| {
            let host = printable(&String::from_utf8_lossy(host));
            let cause = format!("without a token, only loopback is served, and not `{host}`");
            Err(forbidden(cause, "ask for 127.0.0.1 or localhost, or configure a token"))
        })
    }
}

fn forbidden(cause: String, remedy: &str) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "forbidden", cause, remedy)
}

/// With no token, the address that the API listens on is a loopback address too.
fn is_loopback(host: &[u8], own_port: u16) -> bool {
    // The commands of version 0.1 send this. A browser leaves out no port but 80 and 443.
    if host.is_empty() || host == b"nbgw" && !matches!(own_port, 80 | 443) {
        return true;
    }
    let Ok(authority) = Authority::try_from(host) else { return false };
    let name = authority.host().trim_end_matches('.').to_ascii_lowercase();
    match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        // RFC 6761 6.3.
        Err(_) => name == "localhost" || name.ends_with(".localhost"),
    }
}

fn bears(authorization: Option<&HeaderValue>, token: &str) -> bool {
    let parts = authorization.and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((scheme, given)) = parts else { return false };
    // The time taken must not tell how much of a guess was right.
    let pairs = given.bytes().zip(token.bytes());
    let difference = pairs.fold(0, |sum, (a, b)| std::hint::black_box(sum | a ^ b));
    scheme.eq_ignore_ascii_case("bearer") && given.len() == token.len() && difference == 0
}
