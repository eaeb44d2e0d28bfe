//! Whom a client trusts, for calls and for express connections.

use std::io;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::connection::CONNECT_TIMEOUT;

#[derive(Clone)]
pub(crate) struct Tls {
    /// As PEM.
    pub authorities: Arc<str>,
    /// Every node must show it.
    pub server_name: Arc<str>,
}

impl Tls {
    pub fn for_calls(&self) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().domain_name(&*self.server_name).timeout(CONNECT_TIMEOUT);
        config.ca_certificate(Certificate::from_pem(&*self.authorities))
    }

    pub async fn connect(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots
            .add_parsable_certificates(CertificateDer::pem_slice_iter(self.authorities.as_bytes()).flatten());
        // As tonic chooses.
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
        )]
        let provider = rustls::crypto::CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| rustls::crypto::ring::default_provider().into());
        let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth();
        let name = ServerName::try_from(self.server_name.to_string()).map_err(io::Error::other)?;
        TlsConnector::from(Arc::new(config)).connect(name, socket).await
    }
}
