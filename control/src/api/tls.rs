//! The cryptography, the server's identity, and what a client trusts.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::{Error, ErrorKind, Result};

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
pub(crate) fn trust(ca_file: Option<&Path>) -> anyhow::Result<Arc<ClientConfig>> {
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
