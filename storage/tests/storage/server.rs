//! An HTTP server that gives scripted answers, one per connection, and then repeats the last.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

#[derive(Clone)]
pub enum Answer {
    Bytes(Vec<u8>),
    Stall,
}

pub fn answer(status: &str, headers: &str, body: &[u8]) -> Answer {
    let head = format!(
        "HTTP/1.1 {status}\r\nConnection: close\r\nETag: \"1\"\r\nLast-Modified: Tue, 05 Nov 2024 15:01:15 GMT\r\n\
         {headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    Answer::Bytes([head.as_bytes(), body].concat())
}

pub struct Server {
    pub url: String,
    pub requests: Arc<Mutex<Vec<String>>>,
}

pub async fn serve(answers: Vec<Answer>) -> Server {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server =
        Server { url: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
    let requests = server.requests.clone();
    tokio::spawn(async move {
        let mut stalled = Vec::new();
        for answer in answers.iter().chain(std::iter::repeat(answers.last().unwrap())) {
            let (mut socket, _) = listener.accept().await.unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"\r\n\r\n") && socket.read_buf(&mut request).await.unwrap() > 0 {}
            requests.lock().unwrap().push(String::from_utf8(request).unwrap());
            match answer {
                Answer::Bytes(bytes) => socket.write_all(bytes).await.unwrap(),
                Answer::Stall => stalled.push(socket),
            }
        }
    });
    server
}
