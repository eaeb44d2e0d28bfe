//! Files that arrive at the same time are measured together, which costs little more than one of them.
//!
//! Each leaves its last piece waiting. The first to come back with another measures all that wait.

use std::io;
use std::sync::{Arc, Weak};

use lockstep_format::Md5Hasher;
use parking_lot::{Mutex, MutexGuard};

use crate::disk::direct::Aligned;

struct Pending {
    hasher: Md5Hasher,
    piece: Aligned,
}

#[derive(Default)]
pub(crate) struct Hashing(Mutex<Vec<Weak<Mutex<Pending>>>>);

/// Of one file.
pub(crate) struct Measure {
    hashing: Arc<Hashing>,
    pending: Arc<Mutex<Pending>>,
}

impl Measure {
    pub fn new(hashing: Arc<Hashing>, hasher: Md5Hasher, piece_bytes: usize) -> io::Result<Self> {
        let piece = Aligned::with_capacity(piece_bytes)?;
        Ok(Self { hashing, pending: Arc::new(Mutex::new(Pending { hasher, piece })) })
    }

    /// Takes the piece, and leaves an empty one.
    pub fn add_later(&self, piece: &mut Aligned) {
        std::mem::swap(&mut self.settle().piece, piece);
        self.hashing.0.lock().push(Arc::downgrade(&self.pending));
    }

    pub fn add(&self, bytes: &[u8]) {
        self.settle().hasher.update(bytes);
    }

    pub fn hasher(&self) -> Md5Hasher {
        self.settle().hasher.clone()
    }

    fn settle(&self) -> MutexGuard<'_, Pending> {
        let mut own = self.pending.lock();
        if !own.piece.as_slice().is_empty() {
            let waiting: Vec<_> =
                self.hashing.0.lock().drain(..).filter_map(|other| other.upgrade()).collect();
            // One that is locked is being measured, as this one is.
            let mut others: Vec<_> = waiting.iter().filter_map(|other| other.try_lock()).collect();
            let mut all: Vec<_> = others.iter_mut().map(|other| &mut **other).chain([&mut *own]).collect();
            let streams = all.iter_mut().map(|Pending { hasher, piece }| (hasher, piece.as_slice()));
            Md5Hasher::update_together(&mut streams.collect::<Vec<_>>());
            all.into_iter().for_each(|pending| pending.piece.clear());
        }
        own
    }
}
