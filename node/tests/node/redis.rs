use std::time::Duration;

use lockstep_rollout::Nodes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::cluster::{Cluster, STORE, eventually};
use crate::host::Host;

pub struct Redis(TcpStream);

fn encode(command: &str) -> String {
    let words: Vec<_> = command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{}", words.len(), words.concat())
}

impl Redis {
    pub async fn connect(host: &Host) -> Self {
        Self(TcpStream::connect(host.port(2)).await.unwrap())
    }

    /// Sends the commands, which have `;` between them, as one pipeline.
    pub async fn check(&mut self, commands: &str, replies: &str) {
        self.0.write_all(commands.split("; ").map(encode).collect::<String>().as_bytes()).await.unwrap();
        self.expect(replies).await;
    }

    /// The text of every reply to a pipeline, without the lines that give lengths.
    pub async fn words(&mut self, commands: &str) -> Vec<String> {
        let commands: String = commands.split("; ").chain(["ECHO end"]).map(encode).collect();
        self.0.write_all(commands.as_bytes()).await.unwrap();
        let mut found = Vec::new();
        while !found.ends_with(b"$3\r\nend\r\n") {
            assert!(self.0.read_buf(&mut found).await.unwrap() > 0);
        }
        let lines = str::from_utf8(&found).unwrap().lines().filter(|line| !line.starts_with(['$', '*']));
        lines.take_while(|&line| line != "end").map(String::from).collect()
    }

    pub async fn expect(&mut self, replies: &str) {
        let mut found = Vec::new();
        while found.len() < replies.len() && replies.as_bytes().starts_with(&found) {
            let read = tokio::time::timeout(Duration::from_secs(60), self.0.read_buf(&mut found)).await;
            assert!(matches!(read, Ok(Ok(1..))), "got only {:?}", String::from_utf8_lossy(&found));
        }
        assert_eq!(String::from_utf8_lossy(&found), replies);
    }
}

fn records(a: &str) -> [(&str, &str); 3] {
    [("a", a), ("empty", ""), ("user:7", "seven")]
}

async fn cluster(default_store: Option<&str>) -> Cluster {
    let mut cluster =
        Cluster::start_with(&["", ""], |config| config.default_store = default_store.map(Into::into)).await;
    let recs = cluster.bucket.build_from(1, records("1"), |_| {});
    cluster.serve(&recs.with(|wish| wish.tables[0].replicas = Some(1))).await;
    cluster.serve_store("other", &cluster.bucket.build_from(9, [("a", "other")], |_| {}).wish).await;
    cluster
}

#[tokio::test]
async fn reads_answer_as_redis_does_and_writes_are_refused() {
    let cluster = cluster(None).await;
    for host in &cluster.hosts {
        let mut redis = Redis::connect(host).await;
        redis
            .check(
                "GET recs:a; get recs:no; GET other:a; PING; GET recs:user:7",
                "$1\r\n1\r\n$-1\r\n$5\r\nother\r\n+PONG\r\n$5\r\nseven\r\n",
            )
            .await;
        redis
            .check(
                "MGET recs:no other:a recs:empty recs:a",
                "*4\r\n$-1\r\n$5\r\nother\r\n$0\r\n\r\n$1\r\n1\r\n",
            )
            .await;
        redis
            .check(
                "EXISTS recs:a recs:a recs:no recs:empty; STRLEN recs:user:7; STRLEN recs:no",
                ":3\r\n:5\r\n:0\r\n",
            )
            .await;
        redis
            .check(
                "SET recs:a 2",
                "-READONLY Lockstep stores are read-only; build a new version to change one\r\n",
            )
            .await;
        redis
            .check("GET nothing:a; GET recs:a", "-ERR the cluster serves no store \"nothing\"\r\n$1\r\n1\r\n")
            .await;
        redis
            .check(
                "MGET recs:a a; GET recs:a",
                "-ERR write a key as STORE:KEY, or give the cluster a default store\r\n$1\r\n1\r\n",
            )
            .await;
        redis.check("GET", "-ERR wrong number of arguments for 'get' command\r\n").await;
        redis
            .check(
                "MULTI; GET recs:a; STRLEN other:a; EXEC",
                "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n$1\r\n1\r\n:5\r\n",
            )
            .await;
        redis.0.write_all(b"\r\nget  recs:a\n*1\r\n$x").await.unwrap();
        redis.expect("$1\r\n1\r\n-ERR Protocol error: a length is not valid\r\n").await;
        assert_eq!(redis.0.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn bare_keys_go_to_the_default_store_in_resp3_too() {
    let cluster = cluster(Some(STORE)).await;
    let mut redis = Redis::connect(&cluster.hosts[0]).await;
    let hello = "%7\r\n$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$5\r\n7.4.0\r\n$5\r\nproto\r\n:3\r\n$2\r\nid\r\n:1\r\n\
        $4\r\nmode\r\n$10\r\nstandalone\r\n$4\r\nrole\r\n$6\r\nmaster\r\n$7\r\nmodules\r\n*0\r\n";
    redis.check("HELLO 3 SETNAME app", hello).await;
    redis.check("MGET a user:7 no other:a recs:a", "*5\r\n$1\r\n1\r\n$5\r\nseven\r\n_\r\n_\r\n_\r\n").await;
}

#[tokio::test]
async fn a_connection_names_and_pins_its_version() {
    let mut cluster = cluster(None).await;
    let second = cluster.bucket.build_from(2, records("2"), |_| {});
    cluster.serve(&second.wish).await;
    let mut redis = Redis::connect(&cluster.hosts[0]).await;
    let origin = format!(
        "$1\r\n2\r\n*10\r\n$5\r\nstore\r\n$4\r\nrecs\r\n$7\r\nversion\r\n:2\r\n$6\r\ndigest\r\n$71\r\n{}\r\n\
         $5\r\nepoch\r\n:2\r\n$11\r\nunconfirmed\r\n:0\r\n",
        second.manifest.digest()
    );
    redis.check("GET recs:a; LOCKSTEP ORIGIN", &origin).await;
    redis
        .check(
            "LOCKSTEP PIN recs 1; GET recs:a; LOCKSTEP UNPIN recs; GET recs:a",
            "+OK\r\n$1\r\n1\r\n+OK\r\n$1\r\n2\r\n",
        )
        .await;
    let unknown = "-ERR store recs does not keep version 7; it keeps [1, 2]\r\n$1\r\n2\r\n";
    redis.check("LOCKSTEP PIN recs 7; GET recs:a", unknown).await;
    let behind = "+OK\r\n-TRYAGAIN the node has not heard of the epoch that the read asks for\r\n";
    redis.check("LOCKSTEP MINEPOCH recs 3; GET recs:a", behind).await;
}

#[tokio::test]
async fn a_pipeline_larger_than_the_sockets_buffers_is_answered_in_order() {
    let mut cluster = Cluster::start(1).await;
    let (key, value) = ("k".repeat(4000), "v".repeat(4000));
    cluster.serve(&cluster.bucket.build_from(1, [(&key, &value)], |_| {}).wish).await;
    let mut redis = Redis::connect(&cluster.hosts[0]).await;
    let commands =
        (0..4000).map(|round| encode(&format!("GET recs:{key}")) + &encode(&format!("ECHO {round:04}")));
    redis.0.write_all((commands.collect::<String>() + "QUIT\r\n").as_bytes()).await.unwrap();
    let mut found = String::new();
    redis.0.read_to_string(&mut found).await.unwrap();
    let replies: String =
        (0..4000).map(|round| format!("$4000\r\n{value}\r\n$4\r\n{round:04}\r\n")).collect();
    assert!(found == replies + "+OK\r\n");
}

#[tokio::test]
async fn an_emptied_node_that_has_heard_of_only_some_stores_calls_no_key_absent_and_ends_no_scan() {
    let mut cluster = cluster(Some(STORE)).await;
    cluster.configure(|config| config.prefixed_stores = vec!["unheard".into()]);
    cluster.serve_store("unheard", &cluster.bucket.build(3).wish).await;
    let instruction = cluster.control.instruction(0, STORE).await.unwrap();
    for host in &mut cluster.hosts {
        host.kill().await;
    }
    std::fs::remove_dir_all(&cluster.hosts[0].options.data).unwrap();
    cluster.hosts[0].start().await;
    eventually("the instruction", async || cluster.control.instruct(0, &instruction).await.is_some()).await;
    cluster.hosts[0].ready().await;
    let refusal = "-TRYAGAIN the node has just started, and has yet to hear from its peers\r\n";
    Redis::connect(&cluster.hosts[0]).await.check("GET unheard:key-1; SCAN 0", &refusal.repeat(2)).await;
}

pub async fn in_resp3(cluster: &Cluster) -> Redis {
    let mut redis = Redis::connect(&cluster.hosts[0]).await;
    redis.0.write_all(b"HELLO 3\r\n").await.unwrap();
    let mut hello = Vec::new();
    while !hello.ends_with(b"*0\r\n") {
        hello.push(redis.0.read_u8().await.unwrap());
    }
    redis
}

#[tokio::test]
async fn a_change_of_the_prefixed_stores_reaches_open_connections_and_invalidates_their_caches() {
    let mut cluster = cluster(Some(STORE)).await;
    let (mut tracking, mut plain) = (in_resp3(&cluster).await, in_resp3(&cluster).await);
    tracking.check("CLIENT TRACKING ON; GET other:a", "+OK\r\n_\r\n").await;
    plain.check("GET other:a", "_\r\n").await;
    cluster.configure(|config| config.prefixed_stores = vec!["other".into()]);
    tracking.expect(">2\r\n$10\r\ninvalidate\r\n_\r\n").await;
    for redis in [&mut tracking, &mut plain] {
        redis.check("GET other:a", "$5\r\nother\r\n").await;
    }
}

#[tokio::test]
async fn a_swap_or_a_pin_invalidates_all_that_a_tracking_connection_has_cached() {
    let mut cluster = cluster(None).await;
    let mut redis = in_resp3(&cluster).await;
    redis
        .check("CLIENT TRACKING ON OPTIN; CLIENT CACHING YES; GET recs:a", "+OK\r\n+OK\r\n$1\r\n1\r\n")
        .await;
    cluster.serve(&cluster.bucket.build_from(2, records("2"), |_| {}).wish).await;
    redis.expect(">2\r\n$10\r\ninvalidate\r\n_\r\n").await;
    for command in ["LOCKSTEP PIN recs 1", "LOCKSTEP UNPIN recs"] {
        redis.check(command, "+OK\r\n>2\r\n$10\r\ninvalidate\r\n_\r\n").await;
    }
    redis.check("GET recs:a; CLIENT TRACKING OFF", "$1\r\n2\r\n+OK\r\n").await;
    cluster.serve(&cluster.bucket.build_from(3, records("3"), |_| {}).wish).await;
    redis.check("GET recs:a", "$1\r\n3\r\n").await;
}

#[tokio::test]
async fn a_part_of_a_large_value_is_answered_and_a_reply_that_would_be_huge_is_not() {
    let mut cluster = Cluster::start(1).await;
    let (list, hash) =
        (format!("[{}7]", "1,".repeat(1 << 20)), format!(r#"{{"a":"{}"}}"#, "x".repeat(1 << 20)));
    cluster.serve(&cluster.bucket.build_from(1, [("list", list), ("hash", hash)], |_| {}).wish).await;
    let commands = format!("LRANGE recs:list -2 -1; HMGET recs:hash{}; HLEN recs:hash", " a".repeat(100));
    let replies = "*2\r\n$1\r\n1\r\n$1\r\n7\r\n-ERR the reply would be too large; ask for fewer fields or items\r\n:1\r\n";
    Redis::connect(&cluster.hosts[0]).await.check(&commands, replies).await;
}
