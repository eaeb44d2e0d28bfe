//! Buckets with Object Lock need a checksum on each upload, and some services refuse one.

use std::io::Write;

use lockstep_storage::{Error, Folder};

use crate::server::{Answer, Server, answer, refusal, serve};
use crate::{access, manifest};

const LOCKED: &str = "Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object requests with Object Lock parameters";
const TWO_PARTS: usize = (8 << 20) + 1;

fn ok() -> Answer {
    answer("200 OK", "", b"")
}

fn bad(code: &str, message: &str) -> Answer {
    refusal("400 Bad Request", code, message)
}

fn upload_in_two_parts() -> Vec<Answer> {
    let xml = |text: &str| answer("200 OK", "", text.as_bytes());
    let part = answer("200 OK", "x-amz-checksum-sha256: c3Vt\r\n", b"");
    vec![
        xml("<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>"),
        part.clone(),
        part,
        xml("<CompleteMultipartUploadResult><ETag>1</ETag></CompleteMultipartUploadResult>"),
    ]
}

async fn start(answers: Vec<Answer>) -> (Server, Folder) {
    let server = serve(answers).await;
    let folder = Folder::open("s3://data/1", &access(&server.url)).unwrap();
    (server, folder)
}

async fn put(folder: &Folder, bytes: &[u8]) -> Result<(), Error> {
    let file = folder.scratch_file(&std::env::temp_dir()).unwrap();
    file.as_file().write_all(bytes).unwrap();
    folder.put_file("file", file).await
}

/// Each request's method, with `+` if it has a checksum.
fn sent(server: &Server) -> String {
    let show = |request: &String| {
        let has_checksum = request.contains("\r\nx-amz-checksum-") || request.contains("<ChecksumSHA256>");
        format!("{}{}", request.split(' ').next().unwrap(), if has_checksum { "+" } else { "" })
    };
    server.requests.lock().unwrap().iter().map(show).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn files_parts_and_the_manifest_carry_a_checksum() {
    let answers = [vec![ok()], upload_in_two_parts(), vec![answer("404 Not Found", "", b""), ok()]];
    let (server, folder) = start(answers.concat()).await;
    put(&folder, b"abc").await.unwrap();
    put(&folder, &vec![b'x'; TWO_PARTS]).await.unwrap();
    folder.put_manifest(&manifest("a/b")).await.unwrap();
    assert_eq!(sent(&server), "PUT+ POST+ PUT+ PUT+ POST+ HEAD PUT+");
    let of_abc = "x-amz-checksum-sha256: ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";
    assert!(server.requests.lock().unwrap()[0].contains(of_abc));
}

#[tokio::test]
async fn a_service_that_refuses_checksums_is_sent_no_more_of_them() {
    for refused in [
        bad("InvalidArgument", "Unsupported header 'x-amz-checksum-sha256' received for this API call."),
        refusal("501 Not Implemented", "NotImplemented", "Header 'x-amz-checksum-algorithm' not implemented"),
    ] {
        let (server, folder) = start(vec![refused.clone(), ok()]).await;
        put(&folder, b"abc").await.unwrap();
        put(&folder.subfolder("below").unwrap(), b"abc").await.unwrap();
        assert_eq!(sent(&server), "PUT+ PUT PUT");

        let (server, folder) = start([vec![refused], upload_in_two_parts()].concat()).await;
        put(&folder, &vec![b'x'; TWO_PARTS]).await.unwrap();
        assert_eq!(sent(&server), "POST+ POST PUT PUT POST");
    }
}

#[tokio::test]
async fn a_manifest_without_its_checksum_still_overwrites_no_other() {
    let refused = refusal("501 Not Implemented", "NotImplemented", "x-amz-checksum-sha256");
    let (server, folder) =
        start(vec![answer("404 Not Found", "", b""), refused.clone(), refused, ok()]).await;
    folder.put_manifest(&manifest("a/b")).await.unwrap();
    assert_eq!(sent(&server), "HEAD PUT+ PUT+ PUT");
    assert!(server.requests.lock().unwrap()[3].contains("if-none-match: *"));
}

#[tokio::test]
async fn another_failure_does_not_end_the_checksums() {
    for (answers, expected) in [
        (vec![bad("BadDigest", "The SHA256 did not match"), ok()], "PUT+ PUT+"),
        (vec![answer("503 Slow Down", "", b""), ok()], "PUT+ PUT+"),
        (vec![bad("Passing", "for once"), bad("InvalidRequest", LOCKED), ok()], "PUT+ PUT PUT+"),
    ] {
        let (server, folder) = start(answers).await;
        put(&folder, b"abc").await.unwrap();
        assert_eq!(sent(&server), expected);
    }
    let answers = [bad("KMS.NotFoundException", "no such key"), bad("InvalidRequest", LOCKED)];
    let (_server, folder) = start(answers.into_iter().cycle().take(8).collect()).await;
    let error = put(&folder, b"abc").await.unwrap_err().to_string();
    assert!(error.contains("KMS.NotFoundException"), "{error}");
}
