//! Credentials as the settings of either end of a TLS connection.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Credentials;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

impl Credentials {
    /// If `mutual`, it admits only clients with a certificate of the authorities.
    pub fn server_config(&self, mutual: bool) -> Result<ServerConfig> {
        let verifier = match mutual {
            true => WebPkiClientVerifier::builder_with_provider(self.roots()?.into(), provider()).build()?,
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let key = self.private_key()?;
        Ok(ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(&self.certificate)?, key)?)
    }

    pub(crate) fn client_config(&self) -> Result<ClientConfig> {
        Ok(ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots()?)
            .with_client_auth_cert(certificates(&self.certificate)?, self.private_key()?)?)
    }

    fn roots(&self) -> Result<RootCertStore> {
        let mut roots = RootCertStore::empty();
        certificates(&self.authorities)?.into_iter().try_for_each(|authority| roots.add(authority))?;
        Ok(roots)
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        // The parser's own message may quote the key.
        Ok(PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| "tls.key holds no key")?)
    }
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    // The parser's own message may quote a key that was put here by mistake.
    let certificates = CertificateDer::pem_slice_iter(pem.as_bytes());
    certificates.map(|certificate| Ok(certificate.map_err(|_| "a certificate is not PEM")?)).collect()
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
