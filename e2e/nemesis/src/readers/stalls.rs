//! Readers that stop halfway and keep their connections open.

use std::sync::Arc;

use futures::future::{join, join_all, pending};
use futures::stream::{self, StreamExt};
use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame};
use lockstep_proto::v1::BatchGetRequest;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tonic::client::GrpcService;
use tonic::transport::{Channel, Endpoint};

use super::grpc;
use super::request::{Command, Request};
use crate::data::{LARGE_BYTES, LARGE_KEY};
use crate::rules::answers::{Context, judge};
use crate::scene::Scene;
use crate::schedule::{Stall, Stalling};
use crate::wire::{Failure, Grpc, Http, Protocol, Redis};

/// An upload announces this much, and stops at three quarters.
const UPLOAD_BYTES: usize = 4_000_000;
const SENT_BYTES: usize = UPLOAD_BYTES / 4 * 3;

pub async fn stall(scene: Arc<Scene>, stall: Stall) {
    // The node may refuse or drop any of them.
    join_all((0..stall.connections).map(|_| stall_one(&scene, stall))).await;
}

async fn stall_one(scene: &Scene, stall: Stall) -> Result<(), Failure> {
    let Stall { how, node, store, length, .. } = stall;
    let pause = async {
        match length {
            Some(length) => tokio::time::sleep(length).await,
            None => pending().await,
        }
    };
    let (port, table) = (scene.port(node), store.first_table());
    if how == Stalling::PausedScan {
        let request = Request::new(Command::Scan, table);
        let seen = grpc::scan(&mut Grpc::new(narrow_channel(port).await?), &request, None, pause).await?;
        scene.report(|| format!("a paused scan of {table} on node {node}"), judge(&seen, Context::default()));
        return Ok(());
    }
    tokio::select! {
        () = pause => Ok(()),
        failure = hang(port, stall) => failure,
    }
}

/// Returns only if it fails.
async fn hang(port: u16, Stall { how, store, .. }: Stall) -> Result<(), Failure> {
    let store = store.first_table().to_string();
    let path = format!("{}/batch", Http::path_of(&store));
    let keys = |megabytes: usize| vec![LARGE_KEY; (megabytes << 20) / LARGE_BYTES];
    match how {
        Stalling::UnreadAnswer { protocol: Protocol::Http, megabytes } => {
            let (mut http, body) = (Http::open(port).await?, json!({"keys": keys(megabytes)}).to_string());
            http.send("POST", &path, body.len(), body.as_bytes()).await?;
            pending().await
        }
        Stalling::HalfUpload(Protocol::Http) => {
            let mut http = Http::open(port).await?;
            http.send("POST", &path, UPLOAD_BYTES, &vec![b' '; SENT_BYTES]).await?;
            pending().await
        }
        Stalling::UnreadAnswer { protocol: Protocol::Redis, megabytes } => {
            let mut redis = Redis::open(port).await?;
            redis.send(&[format!("MGET {store}:{}", keys(megabytes).join(&format!(" {store}:")))]).await?;
            pending().await
        }
        Stalling::HalfUpload(Protocol::Redis) => {
            let mut redis = Redis::open(port).await?;
            let command = Redis::encode(&[format!("MGET{}", format!(" {}", "k".repeat(50_000)).repeat(78))]);
            redis.stream.write_all(&command[..SENT_BYTES]).await?;
            pending().await
        }
        Stalling::UnreadAnswer { protocol: Protocol::Grpc, megabytes } => {
            let keys = keys(megabytes).into_iter().collect();
            let message = prost::Message::encode_to_vec(&BatchGetRequest {
                store,
                keys,
                pin: None,
                transform: None,
                partial: None,
            });
            hang_in_grpc(port, message.len(), message).await
        }
        Stalling::HalfUpload(Protocol::Grpc) => hang_in_grpc(port, UPLOAD_BYTES, vec![0; SENT_BYTES]).await,
        Stalling::PausedScan => unreachable!("a scan goes on after its pause"),
    }
}

/// Calls `BatchGet` below the generated client, which would send the whole message and read the whole answer.
async fn hang_in_grpc(port: u16, length: usize, message: Vec<u8>) -> Result<(), Failure> {
    let is_whole = message.len() == length;
    let frame = Frame::data(Bytes::from([&[0][..], &(length as u32).to_be_bytes(), &message].concat()));
    let rest = if is_whole { stream::empty().boxed() } else { stream::pending().boxed() };
    let body = StreamBody::new(stream::iter([Ok::<_, tonic::Status>(frame)]).chain(rest));
    let request = hyper::Request::post("/lockstep.v1.ReadService/BatchGet")
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .body(tonic::body::Body::new(body));
    let mut channel = narrow_channel(port).await?;
    std::future::poll_fn(|context| channel.poll_ready(context)).await.map_err(broken)?;
    // The answer is kept, and never read.
    join(channel.call(request.unwrap()), pending::<()>()).await.0.map(drop).map_err(broken)
}

/// With so small a window, the node cannot send ahead what nobody reads.
async fn narrow_channel(port: u16) -> Result<Channel, Failure> {
    let endpoint = Endpoint::from_shared(format!("http://127.0.0.1:{port}")).map_err(broken)?;
    endpoint.initial_stream_window_size(256).connect().await.map_err(broken)
}

fn broken(error: tonic::transport::Error) -> Failure {
    Failure::Broken(error.to_string())
}
