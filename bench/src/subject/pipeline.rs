//! Requests to the gateway's API, many at a time on one connection.

use std::net::ToSocketAddrs;

use anyhow::{Context, Result};
use nbgw_control::{ApiAddress, Client};
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Requests sent at once, with up to twice as many in flight. They must fit the socket's buffer, as nothing is read meanwhile.
const PIPELINE: usize = 64;

pub(super) struct Request<'a> {
    pub method: &'static str,
    pub path: String,
    pub body: Option<&'a Value>,
}

pub(super) struct Pipeline(Client);

impl Pipeline {
    /// `address` may have a host's name in it.
    pub(super) fn connect(address: &str, token: Option<&str>) -> Result<Self> {
        let looked_up = || address.to_socket_addrs().ok()?.next().map(ApiAddress::Tcp);
        let address = address.parse().or_else(|error| looked_up().ok_or(error))?;
        Client::connect(&address, token).map(Self)
    }

    pub(super) fn get<T: DeserializeOwned>(&mut self, path: &str) -> Result<T> {
        self.0.get(path)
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
                let (status, body) = self.0.receive()?;
                if (200..300).contains(&status) {
                    accepted(request, body.as_bytes())?;
                } else {
                    refusal.get_or_insert((request, status, body));
                }
            }
        }
        if let Some((Request { method, path, .. }, status, body)) = refusal {
            let cause = self.0.refusal(status, &body);
            return Err(cause).context(format!("the gateway refused {method} {path} ({status})"));
        }
        Ok(())
    }

    fn send<'a, 'b>(&mut self, batch: Option<&'a [Request<'b>]>) -> Result<&'a [Request<'b>]> {
        let batch = batch.unwrap_or_default();
        let body = |request: &Request<'_>| request.body.map(Value::to_string).unwrap_or_default();
        self.0.send(batch.iter().map(|request| (request.method, &*request.path, body(request))))?;
        Ok(batch)
    }
}
