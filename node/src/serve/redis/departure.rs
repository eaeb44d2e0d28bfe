//! Notices that a client has gone while the node works for it, and reads nothing.
//!
//! A client that has closed looks like one that has closed only its sending half and waits for its replies. A write
//! tells them apart, since the first answers it with a reset. So slow work sends what replies it has.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::coop::unconstrained;
use tokio_util::either::Either;

use super::Stream;

const TICK: Duration = Duration::from_millis(100);
/// For how long a client that has stopped sending is worked for, while no reply leaves.
const LONGEST_QUIET: Duration = Duration::from_secs(3);
/// The client has closed its sending half, or all of the connection. It shows past the input that is still unread.
#[cfg(target_os = "linux")]
const DONE_SENDING: libc::c_short = libc::POLLRDHUP;
#[cfg(not(target_os = "linux"))]
const DONE_SENDING: libc::c_short = 0;

/// Use it only while its stream is open.
pub struct Departure {
    socket: RawFd,
    /// A tick has passed since the work began, or a reply last left.
    is_quiet: AtomicBool,
    is_done_sending: AtomicBool,
}

impl Departure {
    pub fn of(stream: &Stream) -> Self {
        let socket = match stream {
            Either::Left(socket) => socket,
            Either::Right(tls) => tls.get_ref().0,
        };
        Self { socket: socket.as_raw_fd(), is_quiet: false.into(), is_done_sending: false.into() }
    }

    pub fn note_progress(&self) {
        self.is_quiet.store(false, Relaxed);
    }

    pub fn is_write_due(&self) -> bool {
        self.is_quiet.load(Relaxed)
    }

    /// As of the last tick. It has then most likely gone.
    pub fn is_done_sending(&self) -> bool {
        self.is_done_sending.load(Relaxed)
    }

    /// Ends once the client counts as gone.
    pub async fn wait(&self) {
        let mut quiet_since = None;
        loop {
            // The work beside this may use up the task's budget at every turn, and may make a tick late.
            unconstrained(tokio::time::sleep(TICK)).await;
            quiet_since.take_if(|_| !self.is_quiet.load(Relaxed));
            self.is_quiet.store(true, Relaxed);
            let quiet = quiet_since.get_or_insert_with(Instant::now).elapsed();
            let mut socket = libc::pollfd { fd: self.socket, events: DONE_SENDING, revents: 0 };
            #[expect(unsafe_code)]
            // SAFETY: the call gets a pointer to one live `pollfd`.
            let has_news = unsafe { libc::poll(&mut socket, 1, 0) } > 0;
            self.is_done_sending.store(has_news, Relaxed);
            if has_news && (socket.revents != DONE_SENDING || quiet >= LONGEST_QUIET) {
                return;
            }
        }
    }
}
