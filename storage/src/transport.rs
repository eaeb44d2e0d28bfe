//! The HTTP client under every store. object_store's own follows redirects, which could leave an allowed
//! source, and limits a whole body to 30 seconds, which ends large or throttled transfers.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use reqwest::header::{AUTHORIZATION, HeaderValue};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 seconds after which S3 closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const LARGE_BODY_BYTES: usize = 64 << 10;
/// The wait for an answer includes sending the body, so uploads get this many times the patience.
pub(crate) const UPLOAD_PATIENCE: u32 = 8;

#[derive(Clone, Debug)]
pub(crate) struct Transport {
    /// How long a server may send nothing.
    patience: Duration,
    authorization: Option<HeaderValue>,
    /// By whether they speak TLS, then by whether they upload. Each is made on first use, so that `http://`
    /// works where no certificate authority is installed.
    clients: Arc<[[OnceLock<reqwest::Client>; 2]; 2]>,
}

impl Transport {
    pub fn new(patience: Duration) -> Self {
        Self { patience, authorization: None, clients: Arc::default() }
    }

    pub fn with_authorization(self, mut authorization: HeaderValue) -> Self {
        authorization.set_sensitive(true);
        Self { authorization: Some(authorization), ..self }
    }

    fn client(&self, tls: bool, upload: bool) -> reqwest::Result<&reqwest::Client> {
        let slot = &self.clients[usize::from(tls)][usize::from(upload)];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        // An error means that the process has chosen a provider already.
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::Client::builder()
            .user_agent(concat!("lockstep/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .http1_only()
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .read_timeout(self.patience * if upload { UPLOAD_PATIENCE } else { 1 });
        let client = if tls { builder } else { builder.tls_certs_only([]) }.build()?;
        Ok(slot.get_or_init(|| client))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(authorization) = &self.authorization {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
        }
        let tls = request.uri().scheme_str() == Some("https");
        let client = self.client(tls, request.body().content_length() > LARGE_BODY_BYTES);
        client.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?.call(request).await
    }
}
