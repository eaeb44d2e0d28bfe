//! Files that arrive at the same time are measured together, which costs little more than one of them.
//!
//! Each leaves its last piece waiting. The first to come back with another measures all that wait.

use std::io;
use std::sync::{Arc, MutexGuard, Weak};

use lockstep_format::Md5Hasher;

use crate::disk::direct::Aligned;
use crate::mutex::Mutex;

struct Pending {
    hasher: Md5Hasher,
    /// Empty once it is measured, and absent until one has waited.
    piece: Option<Aligned>,
}

#[derive(Default)]
pub(crate) struct Hashing(Mutex<Vec<Weak<Mutex<Pending>>>>);

/// Of one file.
pub(crate) struct Measure {
    hashing: Arc<Hashing>,
    pending: Arc<Mutex<Pending>>,
}

impl Measure {
    pub fn new(hashing: Arc<Hashing>, hasher: Md5Hasher) -> Self {
        Self { hashing, pending: Arc::new(Mutex::new(Pending { hasher, piece: None })) }
    }

    /// Takes the piece, and leaves an empty one.
    pub fn add_later(&self, piece: &mut Aligned) -> io::Result<()> {
        let mut own = self.settle();
        let empty = own.piece.take().map_or_else(|| Aligned::with_capacity(piece.capacity()), Ok)?;
        own.piece = Some(std::mem::replace(piece, empty));
        drop(own);
        self.hashing.0.lock().push(Arc::downgrade(&self.pending));
        Ok(())
    }

    pub fn add(&self, bytes: &[u8]) {
        self.settle().hasher.update(bytes);
    }

    pub fn hasher(&self) -> Md5Hasher {
        self.settle().hasher.clone()
    }

    fn settle(&self) -> MutexGuard<'_, Pending> {
        let mut own = self.pending.lock();
        if own.piece.as_ref().is_some_and(|piece| !piece.as_slice().is_empty()) {
            let waiting: Vec<_> =
                self.hashing.0.lock().drain(..).filter_map(|other| other.upgrade()).collect();
            // One that is locked is being measured, as this one is.
            let mut others: Vec<_> = waiting.iter().filter_map(|other| other.try_lock()).collect();
            let mut all: Vec<_> = others.iter_mut().map(|other| &mut **other).chain([&mut *own]).collect();
            let streams =
                all.iter_mut().filter_map(|it| Some((&mut it.hasher, it.piece.as_ref()?.as_slice())));
            Md5Hasher::update_together(&mut streams.collect::<Vec<_>>());
            all.into_iter().flat_map(|pending| &mut pending.piece).for_each(Aligned::clear);
        }
        own
    }
}
