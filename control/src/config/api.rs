//! `[api]`: where the API listens, and its secrets.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::api::{Credentials, tls};
use crate::{ApiAddress, Error, Result};

/// The keys that a reload takes up.
pub(super) const SECRET_KEYS: [&str; 6] =
    ["token", "token_file", "read_token", "read_token_file", "tls_certificate", "tls_key"];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ApiTable {
    listen: Option<String>,
    token: Option<String>,
    token_file: Option<PathBuf>,
    read_token: Option<String>,
    read_token_file: Option<PathBuf>,
    tls_certificate: Option<PathBuf>,
    tls_key: Option<PathBuf>,
}

/// Where the [`Credentials`] are to be found.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Secrets {
    token: Option<Token>,
    read_token: Option<Token>,
    /// The certificate's file and the key's.
    tls: Option<[PathBuf; 2]>,
}

#[derive(Clone, Debug, PartialEq)]
enum Token {
    Given(String),
    InFile(PathBuf),
}

/// Shows whether any secret has changed, also to a user who may not read it.
#[derive(Clone, PartialEq)]
pub(crate) struct Stamp(Secrets, Vec<(u64, i64, i64)>);

impl ApiTable {
    pub(super) fn resolve(self) -> Result<(Option<ApiAddress>, Secrets)> {
        let listen = self.listen.map(|text| ApiAddress::to_listen_on(&text)).transpose();
        let listen = listen.map_err(|error| error.at("listen"))?;
        let tls = match (self.tls_certificate, self.tls_key) {
            (Some(certificate), Some(key)) => Some([certificate, key]),
            (Some(_), None) => return Err(Error::missing("tls_key", "give the certificate's key")),
            (None, Some(_)) => return Err(Error::missing("tls_certificate", "give the key's")),
            (None, None) => None,
        };
        if tls.is_some() && listen.as_ref().and_then(ApiAddress::socket).is_none() {
            let remedy = r#"give `listen` an address, as in "127.0.0.1:9414""#;
            return Err(Error::invalid("tls_certificate", "a Unix socket has no TLS", remedy));
        }
        let secrets = Secrets {
            token: Token::new("token", self.token, self.token_file)?,
            read_token: Token::new("read_token", self.read_token, self.read_token_file)?,
            tls,
        };
        if secrets.read_token.is_some() && secrets.token.is_none() {
            return Err(Error::missing(
                "token",
                "add one: without it, `read_token` guards nothing",
            ));
        }
        secrets.check_guards(listen.as_ref())?;
        Ok((listen, secrets))
    }
}

impl Secrets {
    /// Whether they are enough for an API at `listen`.
    pub(crate) fn check_guards(&self, listen: Option<&ApiAddress>) -> Result<()> {
        match listen.and_then(ApiAddress::socket) {
            Some(address) if !address.ip().is_loopback() && self.token.is_none() => {
                let cause = format!("anyone who can reach {address} could control the gateway");
                let remedy = "add `token` or `token_file`, or listen on 127.0.0.1";
                Err(Error::invalid("listen", cause, remedy))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let tokens = self.token.iter_mut().chain(&mut self.read_token);
        let tokens = tokens.filter_map(|token| match token {
            Token::Given(_) => None,
            Token::InFile(path) => Some(path),
        });
        tokens.chain(self.tls.iter_mut().flatten())
    }

    /// `None` if a file cannot even be seen.
    pub(crate) fn stamp(&self) -> Option<Stamp> {
        let mut secrets = self.clone();
        let files = secrets.paths().map(|path| path.metadata().ok());
        let files = files.map(|file| file.map(|it| (it.ino(), it.ctime(), it.ctime_nsec())));
        let files = files.collect::<Option<_>>()?;
        Some(Stamp(secrets, files))
    }

    pub(crate) fn read(&self) -> Result<Credentials> {
        self.read_all().map_err(|error| error.at("api"))
    }

    fn read_all(&self) -> Result<Credentials> {
        let token = self.token.as_ref().map(|it| it.read("token_file")).transpose()?;
        let read_token =
            self.read_token.as_ref().map(|it| it.read("read_token_file")).transpose()?;
        if token.is_some() && token == read_token {
            let cause = "this is the same as `token`, and so could do everything";
            return Err(Error::invalid("read_token", cause, MAKE_ONE));
        }
        let identity = self.tls.as_ref().map(|[certificate, key]| {
            tls::identity(&read("tls_certificate", certificate)?, &read("tls_key", key)?)
        });
        Ok(Credentials { token, read_token, identity: identity.transpose()? })
    }
}

const MAKE_ONE: &str = "`openssl rand -hex 16` makes one";

impl Token {
    fn new(key: &str, given: Option<String>, file: Option<PathBuf>) -> Result<Option<Self>> {
        match (given, file) {
            (Some(_), Some(_)) => {
                Err(Error::invalid(key, format!("`{key}_file` is given too"), "keep only one"))
            }
            (Some(token), None) => Ok(Some(Self::Given(check_token(token, key)?))),
            (None, path) => Ok(path.map(Self::InFile)),
        }
    }

    fn read(&self, key: &str) -> Result<String> {
        match self {
            Self::Given(token) => Ok(token.clone()),
            Self::InFile(path) => check_token(read(key, path)?.trim().into(), key),
        }
    }
}

fn read(key: &str, path: &Path) -> Result<String> {
    super::read_text(path).map_err(|error| error.at(key))
}

fn check_token(token: String, key: &str) -> Result<String> {
    if (16..=1024).contains(&token.len()) && token.bytes().all(|octet| octet.is_ascii_graphic()) {
        return Ok(token);
    }
    Err(Error::invalid(key, "a token has 16 to 1,024 ASCII characters, and no spaces", MAKE_ONE))
}
