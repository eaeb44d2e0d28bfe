use std::fs;
use std::os::unix::fs::symlink;

use lockstep_storage::{Access, Error, Folder, Location, is_within, redact};

use crate::server::{answer, serve};
use crate::{access, manifest};

#[test]
fn a_url_below_a_prefix_lies_within_it() {
    for (url, prefix) in [
        ("s3://data/recs/1", "s3://data/"),
        ("s3://data/recs/1", "s3://data"),
        ("s3a://data/recs/1/", "s3://data/recs"),
        ("s3://data/day=1%3A00/1", "s3://data/"),
        ("https://files.example/a%20b/1", "https://files.example/a%20b/"),
        ("/mnt/data/1", "file:///mnt/data"),
        ("abfss://box@team.dfs.core.windows.net/1", "abfss://box@team.dfs.core.windows.net/"),
    ] {
        assert!(is_within(url, prefix), "{url}");
    }
}

#[test]
fn dots_encodings_and_look_alikes_do_not_lie_within_a_prefix() {
    let tails = [
        "-private/1",
        "x",
        "/../b",
        "/./../b",
        "/%2e%2e/b",
        "/%2E./b",
        "/%252e%252e/b",
        "/..%2fb",
        "/..%5cb",
        "/..\\b",
        "/..;/b",
        "/1?x=/../..",
        "/1\n",
    ];
    for prefix in ["s3://data/a", "https://files.example/a", "file:///mnt/a", "hdfs://namenode:8020/a"] {
        for tail in tails {
            assert!(!is_within(&format!("{prefix}{tail}"), prefix), "{prefix}{tail}");
        }
    }
    for (url, prefix) in [
        ("s3://data-private/1", "s3://data"),
        ("gs://data/1", "s3://data"),
        ("http://files.example/1", "https://files.example"),
        ("https://files.example.evil.example/1", "https://files.example"),
        ("https://files.example@evil.example/1", "https://files.example"),
        ("https://files.example:444/1", "https://files.example"),
        ("abfss://box@other.dfs.core.windows.net/1", "abfss://box@team.dfs.core.windows.net/"),
        ("/mnt/a/../b", "/mnt/a"),
        ("mnt/a/1", "/"),
        ("s3://data/1", ""),
    ] {
        assert!(!is_within(url, prefix), "{url}");
    }
}

#[tokio::test]
async fn a_symbolic_link_is_followed_only_within_the_prefix() {
    let root = tempfile::tempdir().unwrap();
    let path = |name: &str| format!("{}/{name}", root.path().display());
    for folder in ["allowed/1", "allowed/linked-file", "private"] {
        fs::create_dir_all(path(folder)).unwrap();
    }
    for folder in ["allowed/1", "private"] {
        fs::write(path(folder) + "/manifest.json", manifest("a/b").as_bytes()).unwrap();
    }
    symlink(path("allowed/1"), path("allowed/latest")).unwrap();
    symlink(path("private"), path("allowed/linked-folder")).unwrap();
    symlink(path("private/manifest.json"), path("allowed/linked-file/manifest.json")).unwrap();

    let open = |name| Folder::open_within(&path(name), &path("allowed"), &Access::default()).unwrap();
    assert_eq!(open("allowed/latest").read_manifest().await.unwrap(), manifest("a/b"));
    assert!(matches!(open("allowed/linked-folder").read_manifest().await, Err(Error::Outside { .. })));
    assert!(matches!(open("allowed/linked-file").read_manifest().await, Err(Error::Outside { .. })));
    assert!(matches!(open("allowed/2").read_manifest().await, Err(Error::NotFound { .. })));
    assert!(matches!(
        open("allowed/1").size("../../private/manifest.json").await,
        Err(Error::InvalidUrl { .. })
    ));
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let elsewhere = serve(vec![answer("200 OK", "", manifest("a/b").as_bytes())]).await;
    let location = format!("Location: {}/1/manifest.json\r\n", elsewhere.url);
    let source = serve(vec![answer("307 Temporary Redirect", &location, b"")]).await;
    for prefix in [source.url.as_str(), "s3://data"] {
        let folder = Folder::open_within(&format!("{prefix}/1"), prefix, &access(&source.url)).unwrap();
        let message = folder.read_manifest().await.unwrap_err().to_string();
        assert!(message.contains("307"), "{message}");
    }
    assert!(elsewhere.requests.lock().unwrap().is_empty());
}

#[test]
fn a_url_with_credentials_is_refused_and_shown_without_them() {
    for url in [
        "https://user:hunter2@files.example/1",
        "s3://id:hun/ter2@data/1",
        "https://files.example/1?sig=hunter2",
    ] {
        let shown = format!("{} {}", Location::parse(url).unwrap_err(), redact(url));
        assert!(!shown.contains("ter2") && shown.contains("/1"), "{shown}");
    }
}

#[test]
fn a_location_shows_as_a_url_that_parses_back() {
    for text in ["/tmp/a b/100%/x?y#z", "src/../tests", "s3://data/a%20b", "https://files.example:8443/a%20b"]
    {
        let location = Location::parse(text).unwrap();
        assert_eq!(Location::parse_absolute(&location.to_string()).unwrap(), location);
    }
}
