//! Notices that a client has gone while the node works for it, and reads nothing.
//!
//! A client that has closed looks like one that has closed only its sending half and waits for its replies. A write
//! tells them apart, since the first answers it with a reset. So slow work sends what replies it has.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio_util::either::Either;

use super::Stream;
use crate::process::{PeerState, peer_state};

const TICK: Duration = Duration::from_millis(100);
/// For how long a client that has stopped sending is worked for, while no reply leaves.
const MOST_QUIET_TICKS: u32 = 30;

/// Use it only while its stream is open.
pub struct Departure {
    socket: RawFd,
    /// Since the work began, or a reply last left.
    quiet_ticks: AtomicU32,
}

impl Departure {
    pub fn of(stream: &Stream) -> Self {
        let socket = match stream {
            Either::Left(socket) => socket,
            Either::Right(tls) => tls.get_ref().0,
        };
        Self { socket: socket.as_raw_fd(), quiet_ticks: 0.into() }
    }

    pub fn note_progress(&self) {
        self.quiet_ticks.store(0, Relaxed);
    }

    pub fn is_write_due(&self) -> bool {
        self.quiet_ticks.load(Relaxed) > 0
    }

    /// Ends once the client counts as gone.
    pub async fn wait(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            let quiet_ticks = self.quiet_ticks.fetch_add(1, Relaxed);
            match peer_state(self.socket) {
                PeerState::Gone => return,
                PeerState::DoneSending if quiet_ticks >= MOST_QUIET_TICKS => return,
                _ => {}
            }
        }
    }
}
