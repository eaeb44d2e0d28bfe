use std::fs;
use std::path::Path;

use lockstep_client::{Client, ErrorKind};
use lockstep_control::Control;
use lockstep_control::Credentials;
use lockstep_proto::control::v1::CallRequest;
use lockstep_proto::control::v1::control_service_client::ControlServiceClient;
use lockstep_rollout::Nodes;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::cluster::{Cluster, DAY, STORE, eventually, read_all};
use crate::host::{web, web_builder};
use crate::redis::Redis;

async fn is_let_in(cluster: &Cluster, credentials: &Credentials) -> bool {
    let control = Control::new(credentials.clone());
    control.set_addresses(cluster.control.addresses());
    futures::future::join_all((0..cluster.topology.running).map(|node| control.stores(node)))
        .await
        .iter()
        .all(Option::is_some)
}

#[tokio::test]
async fn the_control_port_refuses_callers_without_the_clusters_certificate() {
    let cluster = Cluster::start(1).await;
    let own = cluster.credentials.clone();
    eventually("the cluster's own to be let in", async || is_let_in(&cluster, &own).await).await;
    let foreign = Credentials::generate(DAY).unwrap();
    assert!(!is_let_in(&cluster, &Credentials { authorities: own.authorities.clone(), ..foreign }).await);

    let address = cluster.hosts[0].port(3);
    let tls = ClientTlsConfig::new()
        .domain_name("lockstep")
        .ca_certificate(Certificate::from_pem(&own.authorities));
    let anonymous = Endpoint::from_shared(format!("https://{address}")).unwrap().tls_config(tls).unwrap();
    for endpoint in [anonymous, Endpoint::from_shared(format!("http://{address}")).unwrap()] {
        let call = CallRequest { node: 0, json: r#""stores""#.into() };
        assert!(ControlServiceClient::new(endpoint.connect_lazy()).call(call).await.is_err());
    }
}

#[tokio::test]
async fn a_call_that_reaches_another_node_than_it_means_is_refused() {
    let cluster = Cluster::start(2).await;
    let mut book = cluster.control.addresses();
    book[1].control = book[0].control.clone();
    cluster.control.set_addresses(book);
    eventually("node 0", async || cluster.control.report(0, STORE).await.is_some()).await;
    assert_eq!(cluster.control.report(1, STORE).await, None);
}

#[tokio::test]
async fn the_authority_is_replaced_with_no_restart_and_no_lost_read() {
    let (cluster, _) = Cluster::serving().await;
    let (folder, readers) = (cluster.root.path().join("credentials"), cluster.readers(&[0, 1, 2]));
    let (old, new) = (Credentials::read(&folder).unwrap(), Credentials::generate(DAY).unwrap());
    let both = |credentials: &Credentials| Credentials {
        authorities: old.authorities.clone() + &new.authorities,
        ..credentials.clone()
    };
    both(&old).write(&folder).unwrap();
    eventually("trust in the new authority", async || is_let_in(&cluster, &both(&new)).await).await;
    both(&new).write(&folder).unwrap();
    eventually("the new certificates", async || is_let_in(&cluster, &new).await).await;
    new.write(&folder).unwrap();
    eventually("the end of the old authority", async || !is_let_in(&cluster, &both(&old)).await).await;
    readers.finish().await;
}

#[tokio::test]
async fn tokens_limit_readers_to_their_stores_on_all_three_protocols() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let folder = cluster.root.path().join("tokens");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("app"), "\u{feff}secret\r\nrecs\r\n").unwrap();
    let utf16: Vec<u8> = "\u{feff}root\r*".encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(folder.join("admin"), utf16).unwrap();
    fs::write(folder.join("binary"), b"\xff\x00").unwrap();
    fs::write(folder.join("blank"), "\n").unwrap();
    cluster.configure(|config| config.tokens_folder = Some(folder.clone()));
    cluster.boot().await;
    let built = cluster.bucket.build_from(1, [("a", "1")], |_| {});
    cluster.serve(&built.wish).await;
    cluster.serve_store("other", &built.wish).await;
    let host = &cluster.hosts[0];

    assert_eq!(Client::connect(host.port(0)).await.unwrap_err().kind(), ErrorKind::Denied);
    let client = Client::builder(host.port(0)).token("secret").connect().await.unwrap();
    assert_eq!(client.stores().await.unwrap(), [STORE]);
    client.get(STORE, "a").await.unwrap();
    let other = client.store("other");
    let refusals =
        [other.get("a").await.err(), other.describe().await.err(), other.scan().next_page().await.err()];
    assert_eq!(refusals.map(|error| error.unwrap().kind()), [ErrorKind::Denied; 3]);

    let status = async |token: &str, store: &str| {
        web()
            .get(host.url(&format!("/v1/stores/{store}/keys/a")))
            .bearer_auth(token)
            .send()
            .await
            .unwrap()
            .status()
    };
    for (token, store, expected) in [
        ("", STORE, 401),
        ("recs", STORE, 401),
        ("secret", "other", 403),
        ("secret", STORE, 200),
        ("root", "other", 200),
    ] {
        assert_eq!(status(token, store).await, expected, "{token} {store}");
    }

    let mut redis = Redis::connect(host).await;
    redis
        .check(
            "GET recs:a; INFO",
            "-NOAUTH this cluster needs a token\r\n-NOAUTH Authentication required.\r\n",
        )
        .await;
    redis
        .check(
            "AUTH wrong; AUTH default secret; GET recs:a",
            "-WRONGPASS the token is not known\r\n+OK\r\n$1\r\n1\r\n",
        )
        .await;
    redis.check("MGET recs:a other:a", "-NOPERM the token may not read store \"other\"\r\n").await;

    fs::remove_file(folder.join("app")).unwrap();
    eventually("the token to be revoked", async || status("secret", STORE).await == 401).await;
    redis.check("GET recs:a", "-NOAUTH the token is not known\r\n").await;
}

/// Gives the certificate, which ends as the year begins. From 2050 on, X.509 writes dates in another form.
pub fn write_certificate(folder: &Path, year: i32) -> String {
    let mut parameters = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    parameters.not_after = rcgen::date_time_ymd(year, 1, 1);
    let key = rcgen::KeyPair::generate().unwrap();
    let (certificate, key) = (parameters.self_signed(&key).unwrap().pem(), key.serialize_pem());
    Credentials { authorities: String::new(), certificate: certificate.clone(), key }.write(folder).unwrap();
    certificate
}

#[tokio::test]
async fn client_tls_covers_all_three_protocols_is_reloaded_and_spares_the_probes() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let folder = cluster.root.path().join("tls");
    let pem = write_certificate(&folder, 2050);
    cluster.configure(|config| config.tls_folder = Some(folder.clone()));
    cluster.boot().await;
    cluster.serve(&cluster.bucket.build_from(1, [("a", "1")], |_| {}).wish).await;
    let host = &cluster.hosts[0];
    assert!(host.is_ready().await && read_all(host).await.is_err());
    assert_eq!(host.get("/v1/stores/recs/keys/a").await.unwrap().0, 403);

    let connect = async |pem: &str| Client::builder(host.port(0)).ca_certificate(pem).connect().await;
    assert_eq!(connect(&pem).await.unwrap().get(STORE, "a").await.unwrap().value.unwrap(), "1");

    let web = web_builder()
        .tls_certs_only([reqwest::Certificate::from_pem(pem.as_bytes()).unwrap()])
        .build()
        .unwrap();
    let answer = web.get(format!("https://{}/v1/stores/recs/keys/a", host.port(1))).send().await.unwrap();
    assert_eq!(answer.text().await.unwrap(), "1");

    let mut roots = rustls::RootCertStore::empty();
    roots.add(PemObject::from_pem_slice(pem.as_bytes()).unwrap()).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::CryptoProvider::get_default().unwrap().clone(),
    );
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let socket = tokio::net::TcpStream::connect(host.port(2)).await.unwrap();
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config));
    let (mut redis, mut replies) =
        (connector.connect("127.0.0.1".try_into().unwrap(), socket).await.unwrap(), String::new());
    redis.write_all(b"GET recs:a\r\nQUIT\r\n").await.unwrap();
    redis.read_to_string(&mut replies).await.unwrap();
    assert_eq!(replies, "$1\r\n1\r\n+OK\r\n");

    let expiry = async || host.metric("client_certificate_expiry_timestamp_seconds").await;
    assert_eq!(expiry().await, 2_524_608_000);
    let renewed = write_certificate(&folder, 2049);
    eventually("the renewed certificate", async || connect(&renewed).await.is_ok()).await;

    assert_eq!(expiry().await, 2_493_072_000);

    // A key in the certificate's place, on one line.
    assert_eq!(cluster.control.faults(0).await.unwrap(), [""; 0]);
    fs::write(folder.join("tls.crt"), "-----BEGIN PRIVATE KEY----- c2VjcmV0").unwrap();
    eventually("the fault", async || !cluster.control.faults(0).await.unwrap().is_empty()).await;
    let fault = cluster.control.faults(0).await.unwrap().remove(0);
    assert!(fault.ends_with("tls is not valid: a certificate is not PEM"), "{fault}");
    assert!(host.get("/metrics").await.unwrap().1.contains("\nlockstep_settings_faults 1\n"));
    connect(&renewed).await.unwrap();
}

#[tokio::test]
async fn plain_readers_are_let_in_beside_those_with_tls_for_as_long_as_that_is_allowed() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let folder = cluster.root.path().join("tls");
    let pem = write_certificate(&folder, 2050);
    cluster.configure(|config| (config.tls_folder, config.allows_plaintext) = (Some(folder.clone()), true));
    cluster.boot().await;
    cluster.serve(&cluster.bucket.build_from(1, [("a", "1")], |_| {}).wish).await;
    let host = &cluster.hosts[0];
    for client in [Client::builder(host.port(0)), Client::builder(host.port(0)).ca_certificate(pem)] {
        assert_eq!(client.connect().await.unwrap().get(STORE, "a").await.unwrap().value.unwrap(), "1");
    }
    assert_eq!(host.get("/v1/stores/recs/keys/a").await.unwrap().0, 200);
    Redis::connect(host).await.check("GET recs:a", "$1\r\n1\r\n").await;
    let plain = Endpoint::from_shared(format!("http://{}", host.port(3))).unwrap().connect_lazy();
    let call = CallRequest { node: 0, json: r#""stores""#.into() };
    assert!(ControlServiceClient::new(plain).call(call).await.is_err());

    cluster.configure(|config| config.allows_plaintext = false);
    let host = &cluster.hosts[0];
    eventually("new ones to be refused", async || Client::connect(host.port(0)).await.is_err()).await;
}
