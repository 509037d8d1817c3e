//! A client of the gateway's API that pipelines its requests on one connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Requests sent at once, with up to twice as many in flight. They must fit the socket's buffer, as nothing is read meanwhile.
const PIPELINE: usize = 64;
const PATIENCE: Duration = Duration::from_secs(30);
const LONGEST_BODY: usize = 64 << 20;

trait Connection: Read + Write + Send {}
impl<T: Read + Write + Send> Connection for T {}

pub(super) struct Request<'a> {
    pub method: &'static str,
    pub path: String,
    pub body: Option<&'a Value>,
}

pub(super) struct Client {
    connection: BufReader<Box<dyn Connection>>,
    headers: String,
}

impl Client {
    /// `address` is `HOST:PORT` or `unix:PATH`.
    pub(super) fn connect(address: &str, token: Option<&str>) -> Result<Self> {
        let connection = open(address).with_context(|| {
            format!("cannot reach the gateway's API at {address}: check its `[api] listen`")
        })?;
        let host = if address.starts_with("unix:") { "localhost" } else { address };
        let authorisation = token.map(|token| format!("Authorization: Bearer {token}\r\n"));
        let headers = format!(
            "Host: {host}\r\nContent-Type: application/json\r\n{}",
            authorisation.unwrap_or_default()
        );
        Ok(Self { connection: BufReader::with_capacity(1 << 16, connection), headers })
    }

    pub(super) fn get<T: DeserializeOwned>(&mut self, path: &str) -> Result<T> {
        let request = Request { method: "GET", path: path.into(), body: None };
        let mut answer = Vec::new();
        self.exchange(&[request], |_, body| {
            answer = body.into();
            Ok(())
        })?;
        serde_json::from_slice(&answer).with_context(|| format!("{path}: not nbgw's answer"))
    }

    pub(super) fn delete(&mut self, paths: impl Iterator<Item = String>) -> Result<()> {
        let requests: Vec<_> =
            paths.map(|path| Request { method: "DELETE", path, body: None }).collect();
        self.exchange(&requests, |_, _| Ok(()))
    }

    /// Passes the body of each success to `accepted`, and sends no more after a refusal.
    pub(super) fn exchange(
        &mut self,
        requests: &[Request<'_>],
        mut accepted: impl FnMut(&Request<'_>, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut unsent = requests.chunks(PIPELINE);
        let (mut due, mut refusal) = (self.send(unsent.next())?, None);
        while !due.is_empty() {
            // The gateway works on these while the answers to those are read.
            let next = self.send(unsent.next().filter(|_| refusal.is_none()))?;
            for request in std::mem::replace(&mut due, next) {
                let (status, body) = self.read().context("the gateway's API did not answer")?;
                if (200..300).contains(&status) {
                    accepted(request, &body)?;
                } else {
                    refusal.get_or_insert((request, status, body));
                }
            }
        }
        if let Some((Request { method, path, .. }, status, body)) = refusal {
            bail!("the gateway refused {method} {path} ({status}): {}", explain(&body));
        }
        Ok(())
    }

    fn send<'a, 'b>(&mut self, batch: Option<&'a [Request<'b>]>) -> Result<&'a [Request<'b>]> {
        let batch = batch.unwrap_or_default();
        let text: String = batch.iter().map(|request| self.format(request)).collect();
        self.connection.get_mut().write_all(text.as_bytes())?;
        Ok(batch)
    }

    fn format(&self, Request { method, path, body }: &Request<'_>) -> String {
        let body = body.map(Value::to_string).unwrap_or_default();
        let (headers, length) = (&self.headers, body.len());
        format!("{method} {path} HTTP/1.1\r\n{headers}Content-Length: {length}\r\n\r\n{body}")
    }

    fn read(&mut self) -> Result<(u16, Vec<u8>)> {
        let mut line = String::new();
        self.connection.read_line(&mut line)?;
        let status = line.split(' ').nth(1).and_then(|status| status.parse().ok());
        let status = status.context("the connection is closed, or is not HTTP")?;
        let mut length = 0;
        loop {
            line.clear();
            self.connection.read_line(&mut line)?;
            let Some((name, value)) = line.split_once(':') else { break };
            if name.eq_ignore_ascii_case("content-length") {
                length = value.trim().parse()?;
            }
        }
        ensure!(length <= LONGEST_BODY, "an answer of {length} octets is too long");
        let mut body = vec![0; length];
        self.connection.read_exact(&mut body)?;
        Ok((status, body))
    }
}

fn open(address: &str) -> std::io::Result<Box<dyn Connection>> {
    if let Some(path) = address.strip_prefix("unix:") {
        let stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        return Ok(Box::new(stream));
    }
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

fn explain(body: &[u8]) -> String {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    let parts = ["place", "cause", "remedy"].map(|part| answer["error"][part].as_str());
    parts.into_iter().flatten().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": ")
}
