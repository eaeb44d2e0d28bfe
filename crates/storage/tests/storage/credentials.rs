//! Whose credentials count, and what is said when a provider refuses. Every endpoint is the test's own.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use lockstep_storage::{Access, Error, Folder};
use tempfile::NamedTempFile;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::access;
use crate::server::{Answer, Server, answer, refusal, serve};

pub fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

/// What EKS and AKS put into a pod's environment.
pub fn workload(server: &Server, token: &NamedTempFile) -> Access {
    let (url, token) = (server.url.as_str(), token.path().to_str().unwrap());
    let variables = [
        ("AWS_ROLE_ARN", "arn:aws:iam::1:role/reader"),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", token),
        ("AWS_ENDPOINT_URL_STS", url),
        ("AWS_METADATA_ENDPOINT", url),
        ("AZURE_CLIENT_ID", "client"),
        ("AZURE_TENANT_ID", "tenant"),
        ("AZURE_FEDERATED_TOKEN_FILE", token),
        ("AZURE_AUTHORITY_HOST", url),
        ("AZURE_MSI_ENDPOINT", url),
        ("AZURE_STORAGE_ACCOUNT", "team"),
    ];
    Access::default().with_variables(variables).with_endpoint(Some(url))
}

/// As a node reads a manifest, with less patience.
async fn inspect(url: &str, provider: Answer) -> Error {
    let (server, token) = (serve(vec![provider]).await, file("a-signed-token"));
    let folder = Folder::open(url, &workload(&server, &token)).unwrap();
    folder.read_manifest_within(Duration::from_secs(3)).await.unwrap_err()
}

#[tokio::test]
async fn a_refused_token_exchange_is_a_denial_in_the_providers_words() {
    let azure =
        br#"{"error":"invalid_client","error_description":"AADSTS700213: No matching federated identity"}"#;
    for (url, provider, words) in [
        (
            "s3://data/1",
            refusal("403 Forbidden", "AccessDenied", "Not authorized to perform sts:Assume"),
            "sts:Assume",
        ),
        (
            "s3://data/1",
            refusal("400 Bad Request", "InvalidIdentityToken", "No OpenIDConnect provider"),
            "OpenIDConnect",
        ),
        ("az://data/1", answer("401 Unauthorized", "", azure), "AADSTS700213"),
        ("az://data/1", answer("400 Bad Request", "", azure), "AADSTS700213"),
    ] {
        let error = inspect(url, provider).await;
        assert!(matches!(&error, Error::Denied { cause, .. } if cause.contains(words)), "{error:?}");
    }
}

#[tokio::test]
async fn a_provider_that_is_down_is_named_when_the_wait_is_cut_short() {
    for (provider, words) in [
        (answer("503 Service Unavailable", "", b"maintenance"), "maintenance"),
        (Answer::Stall(Vec::new()), "does not answer"),
    ] {
        let error = inspect("s3://data/1", provider).await;
        let is_told = |cause: &str| cause.contains("identity provider") && cause.contains(words);
        assert!(matches!(&error, Error::Unavailable { cause, .. } if is_told(cause)), "{error:?}");
    }
}

#[tokio::test]
async fn a_secrets_credentials_win_over_the_pods_identity() {
    let sas = "sv=2024&sig=signature";
    for (url, secret, sign) in [
        ("az://data/1", vec![("AZURE_STORAGE_SAS_TOKEN", sas)], "sig=signature"),
        (
            "az://data/1",
            vec![("AZURE_STORAGE_CONNECTION_STRING", &format!("SharedAccessSignature={sas}"))],
            "sig=",
        ),
        ("az://data/1", vec![("AZURE_STORAGE_KEY", "a2V5")], "SharedKey team:"),
        (
            "s3://data/1",
            vec![("AWS_ACCESS_KEY_ID", "own"), ("AWS_SECRET_ACCESS_KEY", "secret")],
            "Credential=own/",
        ),
    ] {
        let (server, token) = (serve(vec![answer("404 Not Found", "", b"")]).await, file("a-signed-token"));
        let folder = Folder::open(url, &workload(&server, &token).with_variables(secret)).unwrap();
        assert!(matches!(folder.read_manifest().await, Err(Error::NotFound { .. })));
        let requests = server.requests.lock().unwrap();
        assert!(requests.len() == 1 && requests[0].contains(sign), "{requests:?}");
    }
}

#[tokio::test]
async fn a_connection_string_with_a_sas_needs_no_account_name() {
    let server = serve(vec![answer("404 Not Found", "", b"")]).await;
    let connection = format!("BlobEndpoint={};SharedAccessSignature=sv=2024&sig=signature", server.url);
    let variables = [("AZURE_STORAGE_CONNECTION_STRING", &connection), ("AZURE_MSI_ENDPOINT", &server.url)];
    let folder = Folder::open("az://data/1", &Access::default().with_variables(variables)).unwrap();
    assert!(matches!(folder.read_manifest().await, Err(Error::NotFound { .. })));
    assert!(
        server.requests.lock().unwrap()[0].starts_with("GET /data/1/manifest.json?sv=2024&sig=signature ")
    );
}

#[test]
fn googles_external_accounts_are_refused_by_name_with_the_way_round() {
    let json = r#"{"type": "external_account", "audience": "pool", "token_url": "http://127.0.0.1:1"}"#;
    let saved = file(json);
    let path = saved.path().to_str().unwrap();
    for variable in [("GOOGLE_SERVICE_ACCOUNT_KEY", json), ("GOOGLE_APPLICATION_CREDENTIALS", path)] {
        let access = Access::default().with_variables([variable]).with_endpoint(Some("http://127.0.0.1:1"));
        let error = Folder::open("gs://data/1", &access).unwrap_err().to_string();
        assert!(
            error.contains("external_account are not supported") && error.contains("print-access-token"),
            "{error}"
        );
    }
}

/// TLS in front of a server. Gives its URL and its self-signed certificate.
async fn secure(server: &Server) -> (String, String) {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(issued.signing_key.serialize_der());
    #[allow(deprecated, reason = "the only provider that is compiled in")]
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![issued.cert.der().clone()], key.into()).unwrap();
    let (acceptor, behind) = (TlsAcceptor::from(Arc::new(config)), server.url.replace("http://", ""));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            if let Ok(mut client) = acceptor.accept(listener.accept().await.unwrap().0).await {
                let mut server = TcpStream::connect(&behind).await.unwrap();
                let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            }
        }
    });
    (url, issued.cert.pem())
}

#[tokio::test]
async fn a_private_authority_is_trusted_from_a_file_or_from_a_secrets_own_text() {
    let (url, pem) = secure(&serve(vec![answer("404 Not Found", "", b"")]).await).await;
    let read = async |name: &str, value: &str| {
        let access = access(&url).with_variables([("LOCKSTEP_STORAGE_RETRIES", "0"), (name, value)]);
        Folder::open("s3://data/1", &access)?.read_manifest().await
    };
    assert!(matches!(read("AWS_CA_BUNDLE", "").await, Err(Error::Unavailable { .. })));
    let saved = file(&pem);
    for name in ["AWS_CA_BUNDLE", "LOCKSTEP_STORAGE_CA_BUNDLE"] {
        for value in [saved.path().to_str().unwrap(), &pem, &pem.replace('\n', "\r\n")] {
            assert!(matches!(read(name, value).await, Err(Error::NotFound { .. })), "{name}={value}");
        }
        let error = read(name, file("no certificate").path().to_str().unwrap()).await.unwrap_err();
        assert!(error.to_string().contains(&format!("{name} holds no certificate")), "{error}");
    }
}
