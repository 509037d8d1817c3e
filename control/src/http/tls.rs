//! TLS for the API: the cryptography, the server's identity, and a listener that shakes hands.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::serve::Listener;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::runtime;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::Access;
use crate::{Error, ErrorKind, Result};

/// They count among the API's connections.
pub(super) const MAX_HANDSHAKES: usize = 32;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

/// A handshake keeps its place for this long, and then gives way to a client that waits.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// Graviola needs no C compiler, but panics on a processor that lacks what it is written for.
fn provider() -> Result<Arc<CryptoProvider>> {
    #[cfg(target_arch = "x86_64")]
    let (is_able, needs) = {
        use std::arch::is_x86_feature_detected as has;
        let has_crypto = has!("aes") && has!("pclmulqdq");
        let has_arithmetic = has!("avx2") && has!("adx") && has!("bmi1") && has!("bmi2");
        (has_crypto && has_arithmetic, "AES-NI, AVX2, ADX and BMI2")
    };
    #[cfg(target_arch = "aarch64")]
    let (is_able, needs) = {
        use std::arch::is_aarch64_feature_detected as has;
        (has!("aes") && has!("pmull") && has!("sha2"), "the cryptographic extension")
    };
    if !is_able {
        let cause = format!("TLS needs a processor with {needs}");
        return Err(Error::new(ErrorKind::Unavailable, cause, "have a proxy do it"));
    }
    Ok(Arc::new(rustls_graviola::default_provider()))
}

/// From a chain of certificates and the first one's key, both in PEM.
pub(crate) fn identity(chain: &str, key: &str) -> Result<Arc<ServerConfig>> {
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes());
    let chain = chain.collect::<std::result::Result<Vec<_>, _>>().unwrap_or_default();
    if chain.is_empty() {
        let remedy = "give a PEM file, with the gateway's own certificate first";
        return Err(Error::invalid("tls_certificate", "the file holds no certificate", remedy));
    }
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| {
        let remedy = "give a PEM file that is not encrypted";
        Error::invalid("tls_key", "the file holds no private key", remedy)
    })?;
    let provider = provider().map_err(|error| error.at("tls_certificate"))?;
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(|error| {
        let cause = format!("the key cannot be used with `tls_certificate`: {error}");
        Error::invalid("tls_key", cause, "give that certificate's own ECDSA, Ed25519 or RSA key")
    })
}

/// For a client: the certificates of `ca_file`, or else the system's.
pub(super) fn trust(ca_file: Option<&Path>) -> anyhow::Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca_file {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = ClientConfig::builder_with_provider(provider()?);
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

/// Gives the connections whose handshakes have succeeded. Anybody can ask for one, and each takes
/// up to milliseconds of arithmetic, so they are done on a thread of their own.
pub(super) struct Secured<L> {
    listener: L,
    access: Access,
    thread: runtime::Handle,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
    /// When each began, the oldest first.
    begun: VecDeque<(Instant, AbortHandle)>,
}

impl<L> Secured<L> {
    pub(super) fn new(listener: L, access: Access) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
        let thread = runtime.handle().clone();
        let serve = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new().name("nbgw-tls".into()).spawn(serve)?;
        Ok(Self { listener, access, thread, handshakes: JoinSet::new(), begun: VecDeque::new() })
    }

    fn begin(&mut self, stream: TcpStream, from: SocketAddr) {
        if self.begun.len() == MAX_HANDSHAKES {
            self.begun.pop_front().into_iter().for_each(|(_, oldest)| oldest.abort());
        }
        let Some(identity) = self.access.identity() else { return };
        let handshake = async move {
            let shaken = timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(identity).accept(stream)).await;
            let failed =
                |error: &io::Error| tracing::warn!(%from, %error, "a TLS handshake failed");
            let stream = shaken.unwrap_or_else(|late| Err(late.into())).inspect_err(failed);
            Some((stream.ok()?, from))
        };
        self.begun.push_back((Instant::now(), self.handshakes.spawn_on(handshake, &self.thread)));
    }
}

impl<L: Listener<Io = TcpStream, Addr = SocketAddr>> Listener for Secured<L> {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let oldest = self.begun.front().filter(|_| self.begun.len() == MAX_HANDSHAKES);
            let room_at = oldest.map(|(since, _)| *since + LEAST_PATIENCE);
            let listener = &mut self.listener;
            let newcomer = async {
                if let Some(room_at) = room_at {
                    sleep_until(room_at.into()).await;
                }
                listener.accept().await
            };
            tokio::select! {
                biased;
                Some(ended) = self.handshakes.join_next_with_id() => {
                    let Ok((id, connection)) = ended else { continue };
                    self.begun.retain(|(_, handshake)| handshake.id() != id);
                    if let Some(connection) = connection {
                        return connection;
                    }
                }
                (stream, from) = newcomer => self.begin(stream, from),
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
