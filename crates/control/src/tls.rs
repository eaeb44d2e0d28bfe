//! Credentials as the settings of either end of a TLS connection.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};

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

    /// When the first certificate of `tls.crt` ends, in seconds since 1970.
    pub fn expiry_seconds(&self) -> Option<u64> {
        let own = certificates(&self.certificate).ok()?.into_iter().next()?;
        // rustls tells the date only of a certificate that has expired. Asking it so spares a second X.509 parser.
        let (parsed, end_of_time) =
            (ParsedCertificate::try_from(&own).ok()?, UnixTime::since_unix_epoch(Duration::MAX));
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &RootCertStore::empty(),
            &[],
            end_of_time,
            &[],
        ) {
            Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after, ..
            })) => Some(not_after.as_secs()),
            _ => None,
        }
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
