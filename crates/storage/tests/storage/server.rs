//! An HTTP server that gives scripted answers, one per connection, and then repeats the last.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

#[derive(Clone)]
pub enum Answer {
    Bytes(Vec<u8>),
    /// The same, with a pause after every ten bytes.
    Trickle(Vec<u8>),
    /// These bytes, and then silence.
    Stall(Vec<u8>),
}

pub fn answer(status: &str, headers: &str, body: &[u8]) -> Answer {
    Answer::Bytes(response(status, headers, body))
}

pub fn response(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\nConnection: close\r\nETag: \"1\"\r\nLast-Modified: Tue, 05 Nov 2024 15:01:15 GMT\r\n\
         {headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

pub struct Server {
    pub url: String,
    pub requests: Arc<Mutex<Vec<String>>>,
}

/// An error as S3 and Azure write it.
pub fn refusal(status: &str, code: &str, message: &str) -> Answer {
    let body =
        format!("<?xml version=\"1.0\"?><Error><Code>{code}</Code><Message>{message}</Message></Error>");
    answer(status, "", body.as_bytes())
}

fn is_whole(request: &[u8]) -> bool {
    let Some(end) = request.windows(4).position(|bytes| bytes == b"\r\n\r\n") else { return false };
    let (head, body) = (String::from_utf8_lossy(&request[..end]).to_lowercase(), &request[end + 4..]);
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    body.len() >= length.unwrap_or(0)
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
            while !is_whole(&request) && socket.read_buf(&mut request).await.unwrap() > 0 {}
            requests.lock().unwrap().push(String::from_utf8(request).unwrap());
            match answer {
                Answer::Bytes(bytes) => socket.write_all(bytes).await.unwrap(),
                Answer::Trickle(bytes) => {
                    for piece in bytes.chunks(10) {
                        socket.write_all(piece).await.unwrap();
                        tokio::time::sleep(Duration::from_millis(50)).await;
                    }
                }
                Answer::Stall(start) => {
                    socket.write_all(start).await.unwrap();
                    stalled.push(socket);
                }
            }
        }
    });
    server
}
