use std::fs;
use std::time::Duration;

use futures::TryStreamExt;
use lockstep_storage::{Access, Error, Folder, Location};

use crate::server::{Answer, answer, response, serve};
use crate::{SECRET_KEY, access, manifest};

#[tokio::test]
async fn a_read_outlasts_a_refusal_two_stalls_and_a_cut() {
    let from = |start: usize| {
        let range = format!("Content-Range: bytes {start}-5/6\r\n");
        response("206 Partial Content", &range, &b"abcdef"[start..])
    };
    let (whole, rest) = (from(0), from(2));
    let server = serve(vec![
        answer("503 Service Unavailable", "", b""),
        Answer::Stall(Vec::new()),
        Answer::Stall(whole[..whole.len() - 4].to_vec()),
        Answer::Bytes(rest[..rest.len() - 2].to_vec()),
        Answer::Bytes(from(4)),
    ])
    .await;
    let folder = Folder::open("s3://data/1", &access(&server.url)).unwrap();
    assert_eq!(folder.read_range("file", 0..6).await.unwrap(), b"abcdef"[..]);
}

/// The timeout is two seconds. The body takes four to arrive, and its reader pauses for three.
#[tokio::test]
async fn a_slow_body_and_a_slow_reader_outlast_the_timeout() {
    let body = vec![7; 800];
    let server = serve(vec![Answer::Trickle(response("200 OK", "", &body))]).await;
    let access = access(&server.url).with_variables([("LOCKSTEP_STORAGE_RETRIES", "0")]);
    let mut chunks = Folder::open("s3://data/1", &access).unwrap().stream("file", None).await.unwrap();

    let mut read = chunks.try_next().await.unwrap().unwrap().to_vec();
    tokio::time::sleep(Duration::from_secs(3)).await;
    while let Some(chunk) = chunks.try_next().await.unwrap() {
        read.extend(chunk);
    }
    assert_eq!((read, server.requests.lock().unwrap().len()), (body, 1));
}

#[tokio::test]
async fn a_listing_goes_past_its_first_page_and_has_a_repeated_file_once() {
    let page = |name: &str, more: &str| {
        let file =
            format!("<Key>in/{name}</Key><Size>1</Size><LastModified>2024-11-05T15:01:15Z</LastModified>");
        answer(
            "200 OK",
            "",
            format!("<ListBucketResult><Contents>{file}</Contents>{more}</ListBucketResult>").as_bytes(),
        )
    };
    let more = "<NextContinuationToken>2</NextContinuationToken>";
    let server = serve(vec![page("a", more), page("a", more), page("day=1/b", more), page("a", "")]).await;
    let listed = Folder::open("s3://data/in", &access(&server.url)).unwrap().list().await.unwrap();
    assert_eq!(listed.iter().map(|file| file.name.as_str()).collect::<Vec<_>>(), ["a", "day=1/b"]);
}

#[tokio::test]
async fn credentials_that_a_server_echoes_stay_out_of_the_error() {
    let body = format!(
        "<?xml version=\"1.0\"?><Error><Code>SignatureDoesNotMatch</Code><Message>not {SECRET_KEY}</Message>\
         <AWSAccessKeyId>test-key-id</AWSAccessKeyId></Error>"
    );
    let server = serve(vec![answer("403 Forbidden", "", body.as_bytes())]).await;
    let azure = [("AZURE_STORAGE_ACCOUNT", "team"), ("AZURE_STORAGE_SAS_TOKEN", "sv=1&sig=sas%2Bsignature")];
    for url in ["s3://data/1", "az://data/1"] {
        let folder = Folder::open(url, &access(&server.url).with_variables(azure)).unwrap();
        let error = folder.read_manifest().await.unwrap_err();
        let shown = format!("{error} {error:?} {folder:?}");
        assert!(matches!(error, Error::Denied { .. }) && shown.contains("SignatureDoesNotMatch"), "{shown}");
        assert!([SECRET_KEY, "test-key-id", "sig="].iter().all(|secret| !shown.contains(secret)), "{shown}");
    }
}

#[tokio::test]
async fn a_mounted_secret_signs_requests_and_its_rotation_shows() {
    let secret = tempfile::tempdir().unwrap();
    let server = serve(vec![answer("404 Not Found", "", b"")]).await;
    let load = |key_id: &str| {
        fs::write(secret.path().join("AWS_ACCESS_KEY_ID"), format!("{key_id}\n")).unwrap();
        access(&server.url).with_secret_folder(secret.path(), &Location::parse("s3://data").unwrap()).unwrap()
    };
    assert_ne!(load("first"), load("second"));
    let result = Folder::open("s3://data/1", &load("second")).unwrap().read_manifest().await;
    assert!(matches!(result, Err(Error::NotFound { url }) if url == "s3://data/1/manifest.json"));
    assert!(server.requests.lock().unwrap()[0].contains("Credential=second/"));
}

#[tokio::test]
async fn the_first_manifest_stays() {
    let root = tempfile::tempdir().unwrap();
    let folder = Folder::open(root.path().to_str().unwrap(), &Access::default()).unwrap();
    folder.put_manifest(&manifest("first/type")).await.unwrap();
    folder.put_manifest(&manifest("first/type")).await.unwrap();
    assert!(matches!(folder.put_manifest(&manifest("second/type")).await, Err(Error::Finished { .. })));
    assert_eq!(folder.read_manifest().await.unwrap(), manifest("first/type"));
    assert_eq!(folder.list().await.unwrap().len(), 1);
}
