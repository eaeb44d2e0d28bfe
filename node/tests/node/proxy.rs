//! A proxy that tells a short cut from a call by what the asker sends, and can break the short cuts.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Clone, Copy, PartialEq)]
pub enum ShortCuts {
    Pass,
    Swallow,
    Cut,
}

pub struct Proxy {
    pub address: String,
    is_short_cut: fn(&[u8]) -> bool,
    short_cuts: Mutex<ShortCuts>,
    /// How often the asker has sent something for calls, and on short cuts.
    writes: [AtomicUsize; 2],
}

impl Proxy {
    /// `is_short_cut` gets the first bytes of each connection.
    pub async fn start(address: &str, node: String, is_short_cut: fn(&[u8]) -> bool) -> Arc<Self> {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let proxy = Arc::new(Self {
            address,
            is_short_cut,
            short_cuts: ShortCuts::Pass.into(),
            writes: Default::default(),
        });
        let running = proxy.clone();
        tokio::spawn(async move {
            while let Ok((asker, _)) = listener.accept().await {
                tokio::spawn(running.clone().pass(asker, node.clone()));
            }
        });
        proxy
    }

    pub fn treat(&self, short_cuts: ShortCuts) {
        *self.short_cuts.lock().unwrap() = short_cuts;
    }

    pub async fn writes_during(&self, work: impl Future) -> [usize; 2] {
        let before = self.writes.each_ref().map(|count| count.load(SeqCst));
        work.await;
        [0, 1].map(|kind| self.writes[kind].load(SeqCst) - before[kind])
    }

    async fn pass(self: Arc<Self>, asker: TcpStream, node: String) {
        let (mut from_node, mut to_node) = TcpStream::connect(node).await.unwrap().into_split();
        let ((mut from_asker, mut to_asker), mut bytes, mut kind) =
            (asker.into_split(), vec![0; 1 << 20], None);
        let up = async {
            while let Ok(read @ 1..) = from_asker.read(&mut bytes).await {
                let is_short_cut = *kind.get_or_insert_with(|| (self.is_short_cut)(&bytes[..read]));
                self.writes[usize::from(is_short_cut)].fetch_add(1, SeqCst);
                let mode = if is_short_cut { *self.short_cuts.lock().unwrap() } else { ShortCuts::Pass };
                if mode == ShortCuts::Cut
                    || mode == ShortCuts::Pass && to_node.write_all(&bytes[..read]).await.is_err()
                {
                    break;
                }
            }
        };
        tokio::select! {
            () = up => {}
            _ = tokio::io::copy(&mut from_node, &mut to_asker) => {}
        }
    }
}
