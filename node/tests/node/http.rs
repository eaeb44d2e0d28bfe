use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::cluster::{Cluster, eventually};
use crate::host::web;

async fn cluster() -> Cluster {
    let mut cluster = Cluster::start(2).await;
    let records: [(&[u8], &[u8]); 5] = [
        (b"a/b c+d", b"<script>"),
        (b"\xff", b"\xfe"),
        (b"", b"no key"),
        (b"empty", b""),
        (b"user", br#"{"a":[1,2],"b":2}"#),
    ];
    let built =
        cluster.bucket.build_from(1, records, |options| options.content_type = Some("text/html".into()));
    cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
    cluster
}

#[tokio::test]
async fn a_value_comes_with_its_version_and_tag_and_never_runs_as_a_page() {
    let cluster = cluster().await;
    let url = cluster.hosts[0].url("/v1/stores/recs/keys/a%2Fb%20c+d");
    let answer = web().get(&url).send().await.unwrap();
    let headers = answer.headers().clone();
    assert_eq!(answer.text().await.unwrap(), "<script>");
    let expected = [
        ("content-type", "text/html"),
        ("lockstep-version", "1"),
        ("lockstep-epoch", "1"),
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "default-src 'none'; sandbox"),
    ];
    expected.into_iter().for_each(|(name, value)| assert_eq!(headers[name], value));
    assert_eq!(web().get(&url).header("if-none-match", &headers["etag"]).send().await.unwrap().status(), 304);
    assert_eq!(web().get(&url).header("if-none-match", "\"0\"").send().await.unwrap().status(), 200);
    assert_eq!(web().head(&url).send().await.unwrap().headers()["content-length"], "8");
    assert_eq!(web().put(&url).send().await.unwrap().status(), 405);
}

#[tokio::test]
async fn paths_and_parameters_give_a_value_or_say_what_is_wrong() {
    let cluster = cluster().await;
    let cases = [
        ("/recs/keys/%FF", 200, "\u{fffd}"),
        ("/recs/keys/", 200, "no key"),
        ("/recs/keys/a/b%20c+d?version=1&bytes=1,3", 200, "scr"),
        ("/recs/keys/user?fields=a&items=1&min_epoch=1", 200, r#"{"a":[2]}"#),
        ("/recs/keys/absent", 404, "AbsentKey"),
        ("/other/keys/user", 404, "UnknownStore"),
        ("/recs/user", 404, "UnknownPath"),
        ("/recs/keys/user?version=2", 410, "it keeps [1]"),
        ("/recs/keys/user?verison=2", 400, "the parameters are"),
        ("/recs/keys/user?bytes=-1", 400, "bytes takes OFFSET"),
        ("/recs/keys/user?version=1&min_epoch=1", 400, "only one of"),
        ("/recs", 200, r#""records":5"#),
        ("", 200, r#"{"stores":["recs"]}"#),
    ];
    for host in &cluster.hosts {
        for (path, status, words) in cases {
            let found = host.get(&format!("/v1/stores{path}")).await.unwrap();
            assert!(found.0 == status && found.1.contains(words), "{path}: {found:?}");
        }
    }
}

#[tokio::test]
async fn a_batch_keeps_its_order_and_carries_any_bytes() {
    let cluster = cluster().await;
    let post = async |body: String| {
        let answer =
            web().post(cluster.hosts[1].url("/v1/stores/recs/batch")).body(body).send().await.unwrap();
        (answer.status().as_u16(), answer.json::<Value>().await.unwrap())
    };
    let (_, answer) = post(json!({"keys": ["absent", "empty", ""]}).to_string()).await;
    let records = json!([{"key": "absent", "value": null}, {"key": "empty", "value": ""}, {"key": "", "value": "no key"}]);
    assert_eq!((&answer["version"], &answer["records"]), (&json!(1), &records));
    let (_, answer) = post(json!({"keys_base64": ["/w=="]}).to_string()).await;
    assert_eq!(answer["records"], json!([{"key_base64": "/w==", "value_base64": "/g=="}]));
    let (_, answer) = post(r#"{"keys": [-1, 123456789012345678901234567890]}"#.into()).await;
    assert_eq!([0, 1].map(|at| &answer["records"][at]["key"]), ["-1", "123456789012345678901234567890"]);
    for body in ["", "{}", "[1]", r#"{"keys":[1.5]}"#, r#"{"keys":[null]}"#, r#"{"keys_base64":["!"]}"#] {
        assert_eq!(post(body.into()).await.0, 400, "{body}");
    }
    assert_eq!(post(" ".repeat((4 << 20) + 1)).await.0, 413);
}

#[tokio::test]
async fn metrics_count_reads_by_known_store_only() {
    let cluster = cluster().await;
    let host = &cluster.hosts[0];
    for path in ["recs/keys/user", "recs/keys/user", "recs/keys/absent", "invented/keys/user"] {
        host.get(&format!("/v1/stores/{path}")).await;
    }
    let expected = [
        (r#"keys_total{store="recs",result="hit"}"#, 2),
        (r#"keys_total{store="recs",result="miss"}"#, 1),
        (r#"read_duration_seconds_count{store="recs"}"#, 3),
        (r#"read_errors_total{store="",code="NotFound"}"#, 1),
        (r#"store_version{store="recs"}"#, 1),
        ("swaps_total", 1),
        ("disk_used_bytes", host.bytes_in("files")),
    ];
    for (name, count) in expected {
        assert_eq!(host.metric(name).await, count, "{name}");
    }
}

#[tokio::test]
async fn a_key_that_is_too_long_for_a_path_is_sent_to_the_batch_route() {
    let cluster = cluster().await;
    for key in ["k".repeat(64 << 10), "%FF".repeat(64 << 10)] {
        let (mut stream, mut answer) =
            (tokio::net::TcpStream::connect(cluster.hosts[0].port(1)).await.unwrap(), String::new());
        let requests =
            ["a/b%20c+d", &key].map(|key| format!("GET /v1/stores/recs/keys/{key} HTTP/1.1\r\n\r\n"));
        stream.write_all(requests.concat().as_bytes()).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        assert!(
            answer.contains("<script>HTTP/1.1 414 ") && answer.ends_with("/v1/stores/STORE/batch\"}\n"),
            "{answer}"
        );
    }
}

#[tokio::test]
async fn only_the_origins_that_the_cluster_names_may_read_from_a_browser() {
    let mut cluster = cluster().await;
    let (url, metrics) = (cluster.hosts[0].url("/v1/stores/recs/batch"), cluster.hosts[0].url("/metrics"));
    let ask = async |method, url: &str, origin: &str| {
        let answer = web().request(method, url).header("origin", origin).send().await.unwrap();
        (
            answer.status().as_u16(),
            answer.headers().get("access-control-allow-origin").is_some_and(|it| it == origin),
        )
    };
    let preflight = async |origin| ask(reqwest::Method::OPTIONS, &url, origin).await;
    assert_eq!(preflight("https://app.test").await, (405, false));
    cluster.configure(|config| config.allowed_origins = vec!["https://app.test".into()]);
    eventually("the setting", async || preflight("https://app.test").await == (204, true)).await;
    assert_eq!(preflight("https://app.test.other.test").await, (405, false));
    assert_eq!(ask(reqwest::Method::POST, &url, "https://app.test").await, (400, true));
    assert_eq!(ask(reqwest::Method::GET, &metrics, "https://app.test").await, (200, false));
}
