//! The commands between `MULTI` and `EXEC`.

use crate::budget::Hold;

const MOST_QUEUED_BYTES: usize = 16 << 20;

pub struct Queue {
    pub bytes: Vec<u8>,
    pub count: usize,
    pub hold: Hold,
    /// Why a command was turned away, which makes `EXEC` fail.
    pub refusal: Option<String>,
}

impl Queue {
    pub fn new(mut hold: Hold) -> Self {
        hold.wait_for_peer();
        Self { bytes: Vec::new(), count: 0, hold, refusal: None }
    }

    /// The error is the reply.
    pub async fn push(&mut self, command: &[u8]) -> Result<(), String> {
        let bytes = self.bytes.len() + command.len();
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        let reserved = match bytes > MOST_QUEUED_BYTES {
            true => Err("ERR a transaction has at most 16 MiB of commands; split it".into()),
            false => {
                self.hold.grow_to(bytes).await.map_err(|status| format!("TRYAGAIN {}", status.message()))
            }
        };
        if let Err(refusal) = &reserved {
            (self.bytes, self.refusal) = (Vec::new(), Some(refusal.clone()));
            self.hold.set(0);
        } else {
            self.bytes.extend_from_slice(command);
            self.count += 1;
        }
        reserved
    }
}
