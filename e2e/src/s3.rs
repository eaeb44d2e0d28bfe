//! An S3 server that checks signatures (Versity), one for each test.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Child;
use std::sync::atomic::{AtomicU16, Ordering};

use tempfile::TempDir;

use crate::{Run, eventually, setting};

/// Below the range that outgoing connections use, so that a port is still free at a restart.
static NEXT_PORT: AtomicU16 = AtomicU16::new(19_000);

pub struct S3 {
    address: String,
    root: TempDir,
    server: Option<Child>,
}

impl S3 {
    pub const CREDENTIALS: [(&str, &str); 3] = [
        ("AWS_ACCESS_KEY_ID", "e2e-reader"),
        ("AWS_SECRET_ACCESS_KEY", "e2e-very-secret"),
        ("AWS_REGION", "us-east-1"),
    ];

    /// Running, with the bucket `datasets`.
    pub(crate) fn new() -> Self {
        let addresses =
            (0..1000).map(|_| format!("{}:{}", setting("HOST"), NEXT_PORT.fetch_add(1, Ordering::Relaxed)));
        let address = addresses.into_iter().find(|address| TcpListener::bind(address).is_ok());
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("datasets")).unwrap();
        let mut s3 =
            Self { address: address.expect("E2E_HOST is an address of this machine"), root, server: None };
        s3.start();
        s3
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Where the server keeps `s3://datasets/{key}`.
    pub fn path(&self, key: &str) -> PathBuf {
        self.root.path().join("datasets").join(key)
    }

    pub fn start(&mut self) {
        let [(_, access), (_, secret), _] = Self::CREDENTIALS;
        let line =
            format!("versitygw --quiet --port {} --access {access} --secret {secret} posix", self.address);
        self.server = Some(Run::new(&line).arg(self.root.path()).spawn());
        eventually("S3 listens", || TcpStream::connect(&self.address).is_ok());
    }

    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.kill().and_then(|()| server.wait()).unwrap();
        }
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.stop();
    }
}
