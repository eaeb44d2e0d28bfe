use lockstep_storage::{Error, Folder, Upload};

use crate::server::{Answer, answer, refusal, serve};
use crate::*;

fn page(key: &str, id: &str, more: &str) -> Answer {
    let body = format!(
        "<ListMultipartUploadsResult xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">{more}<Upload><Key>{key}</Key>\
         <UploadId>{id}</UploadId><Initiated>1970-01-01T00:00:07.000Z</Initiated></Upload></ListMultipartUploadsResult>"
    );
    answer("200 OK", "", body.as_bytes())
}

async fn list(endpoint: &str) -> Result<Vec<Upload>, Error> {
    let access = access(endpoint);
    Upload::list(Folder::open("s3://bucket/recs", &access).unwrap(), &access).await
}

#[tokio::test]
async fn unfinished_uploads_are_listed_through_all_pages_and_aborted() {
    let more = "<IsTruncated>true</IsTruncated><NextKeyMarker>k</NextKeyMarker><NextUploadIdMarker>i</NextUploadIdMarker>";
    let answers = vec![
        page("recs/1/a.data", "one", more),
        page("recs/2/b.data", "two", "<IsTruncated>false</IsTruncated>"),
        answer("204 No Content", "", b""),
        refusal("404 Not Found", "NoSuchUpload", "it has ended"),
    ];
    let server = serve(answers).await;
    let uploads = list(&server.url).await.unwrap();
    let found: Vec<_> = uploads.iter().map(|upload| (&*upload.name, upload.started_unix_millis)).collect();
    assert_eq!(found, [("1/a.data", 7000), ("2/b.data", 7000)]);
    for upload in uploads {
        upload.abort().await.unwrap();
    }
    let expected: [&[&str]; 4] = [
        &["GET /bucket/?", "uploads=", "prefix=recs%2F"],
        &["prefix=recs%2F", "key-marker=k", "upload-id-marker=i"],
        &["DELETE /bucket/recs/1/a.data?", "uploadId=one"],
        &["DELETE /bucket/recs/2/b.data?", "uploadId=two"],
    ];
    let requests = server.requests.lock().unwrap();
    assert_eq!(requests.len(), expected.len());
    for (request, parts) in requests.iter().zip(expected) {
        assert!(parts.iter().all(|part| request.contains(part)), "{request}");
    }
}

#[tokio::test]
async fn a_refusal_or_another_answer_is_never_taken_for_no_uploads() {
    let server = serve(vec![refusal("403 Forbidden", "AccessDenied", "no")]).await;
    assert!(matches!(list(&server.url).await, Err(Error::Denied { .. })));
    let server = serve(vec![answer("200 OK", "", b"<ListBucketResult/>")]).await;
    assert!(list(&server.url).await.is_err_and(|error| error.to_string().contains("no list of uploads")));
}
