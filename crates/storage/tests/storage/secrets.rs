//! A source's Secret decides who reads the source. Every endpoint is the test's own.

use std::{fs, io};

use lockstep_storage::{Access, Folder, Location};

use crate::credentials::{file, workload};
use crate::server::{answer, serve};

/// `entries` are `NAME=VALUE`, with spaces between them.
fn mount(pod: Access, url: &str, entries: &str) -> io::Result<Access> {
    let mounted = tempfile::tempdir().unwrap();
    let data = mounted.path().join("..data");
    fs::create_dir(&data).unwrap();
    for (name, value) in entries.split(' ').filter_map(|entry| entry.split_once('=')) {
        fs::write(data.join(name), value).unwrap();
    }
    pod.with_secret_folder(mounted.path(), &Location::parse(url).unwrap())
}

#[test]
fn a_secret_without_whole_credentials_for_its_source_is_refused_with_what_it_lacks() {
    for (url, entries, words) in [
        ("s3://data", "", "does not exist"),
        (
            "s3://data",
            "aws_access_key_id=hidden aws_secret_access_key=hidden",
            "keys are aws_access_key_id, aws_secret",
        ),
        ("s3://data", "accesskey=hidden AWS_REGION=eu-west-1", "give it AWS_ACCESS_KEY_ID and"),
        ("s3://data", "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY=\n", "not empty"),
        ("s3://data", "AWS_ACCESS_KEY=hidden AWS_SESSION_TOKEN=hidden", "no credentials"),
        ("s3://data", "AWS_ACCESS_KEY_ID=hidden AWS_SECRET_KEY=hidden", "without AWS_SECRET_ACCESS_KEY"),
        ("s3://data", "AWS_ROLE_ARN=hidden", "without AWS_WEB_IDENTITY_TOKEN_FILE"),
        ("s3://data", "AWS_SKIP_SIGNATURE=false", "no credentials"),
        ("s3://data", "AZURE_STORAGE_KEY=hidden", "no credentials"),
        ("s3://data", "LOCKSTEP_STORAGE_IDENTITY=false", "can only be `workload`"),
        ("gs://data", "key.json=hidden", "give it GOOGLE_SERVICE_ACCOUNT_KEY"),
        ("gs://data", "AWS_ACCESS_KEY_ID=hidden AWS_SECRET_ACCESS_KEY=hidden", "no credentials"),
        ("az://data", "AZURE_STORAGE_ACCOUNT=team", "give it AZURE_STORAGE_KEY"),
        ("az://data", "AZURE_STORAGE_CONNECTION_STRING=AccountName=team", "no credentials"),
        ("az://data", "AZURE_CLIENT_ID=hidden AZURE_CLIENT_SECRET=hidden", "without AZURE_TENANT_ID"),
        ("https://data.example", "authorization=hidden", "give it LOCKSTEP_STORAGE_AUTHORIZATION"),
        ("hdfs://namenode", "HADOOP_USER_NAME=hidden", "pod.env"),
    ] {
        let error = mount(Access::default(), url, entries).expect_err(entries).to_string();
        assert!(error.contains(words) && !error.contains("hidden"), "{entries}: {error}");
    }
}

#[tokio::test]
async fn a_secret_reads_as_the_identity_that_it_names_and_as_the_pod_only_if_it_says_so() {
    let keys = [
        ("AWS_ACCESS_KEY_ID", "pod"),
        ("AWS_SECRET_ACCESS_KEY", "the-pods-secret"),
        ("AZURE_STORAGE_KEY", "cG9k"),
        ("GOOGLE_OAUTH_ACCESS_TOKEN", "pod"),
    ];
    for (url, entries, sign) in [
        ("s3://data", "AWS_ACCESS_KEY_ID=own AWS_SECRET_ACCESS_KEY=secret", Some("Credential=own/")),
        ("s3://data", "AWS_ROLE_ARN=own AWS_SESSION_TOKEN=stray", Some("RoleArn=own")),
        ("s3://data", "AWS_REGION=eu-west-9 LOCKSTEP_STORAGE_IDENTITY=workload", Some("Credential=pod/")),
        ("s3://data", "AWS_SKIP_SIGNATURE=true", None),
        ("gs://data", "GOOGLE_BEARER_TOKEN=own", Some("Bearer own")),
        ("az://data", "AZURE_STORAGE_SAS_TOKEN=sig=own", Some("sig=own")),
        ("az://data", "AZURE_CLIENT_ID=own", Some("client_id=own")),
        ("az://data", "AZURE_CLIENT_SECRET=own", Some("client_secret=own")),
    ] {
        let (server, token) = (serve(vec![answer("404 Not Found", "", b"")]).await, file("a-signed-token"));
        let pod = workload(&server, &token).with_variables(keys).with_variables([
            ("AWS_WEB_IDENTITY_TOKEN_FILE", token.path().to_str().unwrap()),
            ("AZURE_FEDERATED_TOKEN_FILE", token.path().to_str().unwrap()),
            keys[0],
            keys[2],
        ]);
        Folder::open(url, &mount(pod, url, entries).unwrap()).unwrap().read_manifest().await.unwrap_err();
        let first = server.requests.lock().unwrap()[0].clone();
        assert!(
            sign.map_or(!first.contains("authorization"), |sign| first.contains(sign)),
            "{entries}: {first}"
        );
    }
}

#[test]
fn a_web_servers_secret_may_hold_settings_alone_unless_the_pod_has_credentials() {
    let (url, entries) = ("https://data.example", "LOCKSTEP_STORAGE_CA_BUNDLE=/ca.pem");
    assert!(mount(Access::default(), url, entries).is_ok());
    let pod = Access::default().with_variables([("LOCKSTEP_STORAGE_AUTHORIZATION", "Bearer pod")]);
    assert!(mount(pod, url, entries).is_err());
}
