//! Servers that withhold a listing, or lack conditional writes.

use lockstep_storage::{Error, Folder};

use crate::server::{Answer, Server, answer, refusal, serve};
use crate::{access, manifest};

fn open(server: &Server) -> Folder {
    Folder::open("s3://data/1", &access(&server.url)).unwrap()
}

fn denied(action: &str) -> Answer {
    refusal(
        "403 Forbidden",
        "AccessDenied",
        &format!("User: u is not authorized to perform: {action} on resource"),
    )
}

fn listing(keys: &[&str]) -> Answer {
    let entry = |key| {
        format!(
            "<Contents><Key>{key}</Key><Size>1</Size><LastModified>2024-11-05T15:01:15Z</LastModified></Contents>"
        )
    };
    let entries: String = keys.iter().map(entry).collect();
    answer("200 OK", "", format!("<ListBucketResult>{entries}</ListBucketResult>").as_bytes())
}

fn methods(server: &Server) -> Vec<String> {
    server.requests.lock().unwrap().iter().map(|request| request.split(' ').next().unwrap().into()).collect()
}

#[tokio::test]
async fn a_403_counts_as_bad_credentials_only_where_it_cannot_stand_for_an_absent_key() {
    let read = async |answers| open(&serve(answers).await).read_manifest().await.unwrap_err();
    let plain = || refusal("403 Forbidden", "AccessDenied", "Access Denied");
    assert!(matches!(read(vec![denied("s3:ListBucket")]).await, Error::Hidden { .. }));
    assert!(matches!(read(vec![plain()]).await, Error::Hidden { .. }));
    // The right to list is limited to a prefix.
    assert!(matches!(read(vec![plain(), listing(&[])]).await, Error::NotFound { .. }));
    assert!(matches!(read(vec![plain(), listing(&["1/manifest.json"])]).await, Error::Denied { .. }));
    assert!(matches!(read(vec![denied("s3:GetObject")]).await, Error::Denied { .. }));
    let unknown = refusal("403 Forbidden", "InvalidAccessKeyId", "no such key id");
    assert!(matches!(read(vec![unknown]).await, Error::Denied { .. }));
}

#[tokio::test]
async fn a_manifest_is_written_without_the_right_to_list_but_not_without_the_right_to_read() {
    let (hidden, found) = (answer("403 Forbidden", "", b""), answer("200 OK", "", b""));
    let server = serve(vec![hidden.clone(), denied("s3:ListBucket"), found]).await;
    open(&server).put_manifest(&manifest("a/b")).await.unwrap();
    assert_eq!(methods(&server), ["HEAD", "GET", "HEAD", "PUT"]);

    let server = serve(vec![hidden]).await;
    let error = open(&server).put_manifest(&manifest("a/b")).await.unwrap_err();
    assert!(error.to_string().contains("s3:GetObject"), "{error}");
    assert!(!methods(&server).contains(&"PUT".into()));
}

#[tokio::test]
async fn a_server_without_conditional_writes_gets_a_plain_one() {
    let unknown =
        refusal("501 Not Implemented", "NotImplemented", "A header implies functionality that is missing");
    let server = serve(vec![answer("404 Not Found", "", b""), unknown, answer("200 OK", "", b"")]).await;
    open(&server).put_manifest(&manifest("a/b")).await.unwrap();
    assert_eq!(methods(&server), ["HEAD", "PUT", "PUT"]);
    let requests = server.requests.lock().unwrap();
    assert!(
        requests[1].contains("if-none-match: *") && !requests[2].contains("if-none-match"),
        "{requests:?}"
    );
}

#[tokio::test]
async fn only_a_listing_that_is_refused_or_not_found_counts_as_empty() {
    let names = async |answer| {
        let server = serve(vec![answer]).await;
        let access = access(&server.url).with_variables([("LOCKSTEP_STORAGE_RETRIES", "0")]);
        let folder = Folder::open("s3://data/1", &access).unwrap();
        [folder.first_names(9).await, folder.own_names().await].map(Result::ok)
    };
    assert_eq!(names(listing(&["1/a"])).await, [Some(vec!["a".into()]), Some(vec!["a".into()])]);
    for status in
        ["401 Unauthorized", "403 Forbidden", "404 Not Found", "405 Not Allowed", "501 Not Implemented"]
    {
        assert_eq!(names(answer(status, "", b"")).await, [Some(vec![]), Some(vec![])], "{status}");
    }
    for status in ["400 Bad Request", "408 Timeout", "429 Too Many", "500 Failed", "503 Slow Down"] {
        assert_eq!(names(answer(status, "", b"")).await, [None, None], "{status}");
    }
    for broken in [Answer::Bytes(Vec::new()), answer("200 OK", "", b"<ListBucketResult><Contents>")] {
        assert_eq!(names(broken).await, [None, None]);
    }
}
