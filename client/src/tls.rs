//! Whom a client trusts, for calls and for express connections.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::transport::{Certificate, ClientTlsConfig};

#[derive(Clone)]
pub(crate) struct Tls {
    pub for_calls: ClientTlsConfig,
    for_express: TlsConnector,
    server_name: String,
}

impl Tls {
    /// `authorities` is PEM, whose faults `for_calls` reports. Every node must show the name.
    pub fn new(authorities: &str, server_name: &str) -> Result<Self, rustls::Error> {
        let for_calls = ClientTlsConfig::new().domain_name(server_name);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(authorities.as_bytes()).flatten());
        #[allow(deprecated, reason = "tonic chooses the same")]
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| rustls::crypto::ring::default_provider().into());
        let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(Self {
            for_calls: for_calls.ca_certificate(Certificate::from_pem(authorities)),
            for_express: Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into(),
            server_name: server_name.into(),
        })
    }

    pub async fn connect(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.server_name.clone()).map_err(io::Error::other)?;
        self.for_express.connect(name, socket).await
    }
}
