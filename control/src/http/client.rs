//! A blocking client of the API, on one connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde::de::DeserializeOwned;

use crate::ApiAddress;
use crate::api::{SYSTEM_SOCKET, tls};
use crate::http::Problem;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_OCTETS: u64 = 16 * 1024;
const MAX_REPLY_OCTETS: usize = 64 << 20;

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub struct Client {
    address: ApiAddress,
    trust: Option<Arc<ClientConfig>>,
    stream: BufReader<Box<dyn Stream>>,
    headers: String,
}

impl Client {
    pub fn connect(address: &ApiAddress, token: Option<&str>) -> anyhow::Result<Self> {
        Self::connect_trusting(address, token, None)
    }

    /// Over TLS, it trusts the certificates of `ca_file`, or else the system's.
    pub fn connect_trusting(
        address: &ApiAddress,
        token: Option<&str>,
        ca_file: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let trust = matches!(address, ApiAddress::Tls(..)).then(|| tls::trust(ca_file));
        let (trust, token) = (trust.transpose()?, token.map(str::trim));
        ensure!(!token.is_some_and(|t| t.contains(char::is_control)), "the token is not one line");
        let stream = reach(address, trust.as_ref(), TIMEOUT)?;
        let authorization = token.map(|token| format!("Authorization: Bearer {token}\r\n"));
        let host = match address {
            ApiAddress::Unix(_) => "localhost".into(),
            _ => address.to_string().replace("https://", ""),
        };
        Ok(Self {
            address: address.clone(),
            trust,
            stream,
            headers: format!("Host: {host}\r\n{}", authorization.unwrap_or_default()),
        })
    }

    pub fn reconnect(&mut self) -> anyhow::Result<()> {
        self.stream = reach(&self.address, self.trust.as_ref(), TIMEOUT)?;
        Ok(())
    }

    /// Gives a body that comes bit by bit, with pauses of up to `pause`.
    pub fn stream(mut self, path: &str, pause: Duration) -> anyhow::Result<impl Read + use<>> {
        self.stream = reach(&self.address, self.trust.as_ref(), pause + TIMEOUT)?;
        // In this version a body is not cut into chunks, and ends with the connection.
        let request = format!("GET {} HTTP/1.0\r\n{}\r\n", percent_encoded(path), self.headers);
        let reply = self.stream.get_mut().write_all(request.as_bytes());
        match reply.and_then(|()| self.read_reply()).with_context(|| self.not_a_gateway())? {
            (200, _) => Ok(self.stream),
            (status, body) => Err(self.refusal(status, &body)),
        }
    }

    /// Gives the reply's status and body, whatever the status.
    pub fn request(
        &mut self,
        method: &str,
        path: &str,
        body: &str,
    ) -> anyhow::Result<(u16, String)> {
        self.send([(method, path, body.into())])?;
        self.receive()
    }

    /// Sends each method, path and body, and does not wait for the replies.
    pub fn send<'a>(
        &mut self,
        requests: impl IntoIterator<Item = (&'a str, &'a str, String)>,
    ) -> anyhow::Result<()> {
        let write = |(method, path, body): (&str, &str, String)| {
            let path = percent_encoded(path);
            format!(
                "{method} {path} HTTP/1.1\r\n{}Content-Length: {}\r\n\r\n{body}",
                self.headers,
                body.len()
            )
        };
        let text: String = requests.into_iter().map(write).collect();
        self.stream.get_mut().write_all(text.as_bytes()).with_context(|| self.not_a_gateway())
    }

    /// The status and body of the next reply.
    pub fn receive(&mut self) -> anyhow::Result<(u16, String)> {
        self.read_reply().with_context(|| self.not_a_gateway())
    }

    /// Gives the JSON at `path`, or the gateway's own words for why not.
    pub fn get<T: DeserializeOwned>(&mut self, path: &str) -> anyhow::Result<T> {
        let (status, body) = self.request("GET", path, "")?;
        if status == 200 {
            let unknown = || format!("{} is not a gateway of this version", self.address);
            return serde_json::from_str(&body).with_context(unknown);
        }
        Err(self.refusal(status, &body))
    }

    pub fn refusal(&self, status: u16, body: &str) -> anyhow::Error {
        match serde_json::from_str(body) {
            Ok(Problem { error, .. }) => anyhow!("{}; {}", error.cause, error.remedy),
            Err(_) => anyhow!("{} answered {status}; check that it is a gateway", self.address),
        }
    }

    fn not_a_gateway(&self) -> String {
        let hint =
            if self.address.socket().is_some() { "; if it has TLS, add https://" } else { "" };
        format!("{} did not answer as a gateway does{hint}", self.address)
    }

    fn read_reply(&mut self) -> io::Result<(u16, String)> {
        let invalid = || io::Error::other("the reply is cut short, or is not HTTP");
        let mut lines = self.stream.by_ref().take(MAX_HEAD_OCTETS).lines();
        let first = lines.next().ok_or_else(invalid)??;
        let status =
            first.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or_else(invalid)?;
        let mut length = 0;
        loop {
            match lines.next().ok_or_else(invalid)??.split_once(':') {
                Some((name, value)) if name.eq_ignore_ascii_case("content-length") => {
                    let value = value.trim().parse().ok();
                    length =
                        value.filter(|octets| *octets <= MAX_REPLY_OCTETS).ok_or_else(invalid)?;
                }
                Some(_) => {}
                None => break,
            }
        }
        let mut body = vec![0; length];
        self.stream.read_exact(&mut body)?;
        Ok((status, String::from_utf8(body).map_err(io::Error::other)?))
    }
}

fn reach(
    address: &ApiAddress,
    trust: Option<&Arc<ClientConfig>>,
    patience: Duration,
) -> anyhow::Result<BufReader<Box<dyn Stream>>> {
    let mut stream = open(address, patience).map_err(|error| {
        let remedy = remedy(&error, std::fs::metadata(SYSTEM_SOCKET).err().as_ref());
        anyhow!("no gateway answers at {address}: {error}; {remedy}")
    })?;
    if let (ApiAddress::Tls(host, _), Some(trust)) = (address, trust) {
        let mut session =
            ClientConnection::new(trust.clone(), ServerName::try_from(host.clone())?)?;
        session.complete_io(&mut stream).map_err(|error| {
            anyhow!("TLS with {address} fails: {error}; check the address, and --ca-file")
        })?;
        stream = Box::new(StreamOwned::new(session, stream));
    }
    Ok(BufReader::new(stream))
}

/// The service's folder hides its socket from other users, who must not be told only to start a
/// second gateway. `at_system_socket` is why that socket cannot be seen.
fn remedy(error: &io::Error, at_system_socket: Option<&io::Error>) -> &'static str {
    use io::ErrorKind::{NotFound, PermissionDenied};
    match (error.kind(), at_system_socket.map(io::Error::kind)) {
        (PermissionDenied, _) => "ask as the gateway's user, or with sudo",
        (NotFound, Some(PermissionDenied)) => {
            "ask the system's with sudo, start one with `nbgw run`, or give its address with --api"
        }
        _ => "start one with `nbgw run`, or give its address with --api",
    }
}

fn open(address: &ApiAddress, patience: Duration) -> io::Result<Box<dyn Stream>> {
    match address {
        ApiAddress::Unix(path) => {
            let stream = UnixStream::connect(path)?;
            stream.set_read_timeout(Some(patience))?;
            Ok(Box::new(stream))
        }
        ApiAddress::Tcp(address) => {
            let stream = TcpStream::connect_timeout(address, TIMEOUT)?;
            stream.set_read_timeout(Some(patience))?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream))
        }
        ApiAddress::Tls(host, port) => {
            let mut stream = Err(io::ErrorKind::NotFound.into());
            for address in (&**host, *port).to_socket_addrs()? {
                stream = stream.or_else(|_| open(&ApiAddress::Tcp(address), patience));
            }
            stream
        }
    }
}

/// A call's name may have spaces, and be in any script.
fn percent_encoded(path: &str) -> String {
    let encode = |octet: u8| match octet.is_ascii_graphic() {
        true => char::from(octet).to_string(),
        false => format!("%{octet:02X}"),
    };
    path.bytes().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::{ConnectionRefused, NotFound, PermissionDenied};

    #[test]
    fn sudo_is_advised_only_where_a_socket_is_out_of_reach() {
        for (error, at_system_socket, advised) in [
            (PermissionDenied, NotFound, true),
            (NotFound, PermissionDenied, true),
            (NotFound, NotFound, false),
            (ConnectionRefused, PermissionDenied, false),
        ] {
            let remedy = super::remedy(&error.into(), Some(&at_system_socket.into()));
            assert_eq!(remedy.contains("sudo"), advised, "{error}, {at_system_socket}");
        }
    }
}
