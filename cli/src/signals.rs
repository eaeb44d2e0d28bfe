//! The signals that ask a command to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Ends on SIGINT or SIGTERM, and `with_stdin` when standard input closes. From this call on, neither signal kills
/// the process, so the caller can clean up.
pub fn stop_requested(with_stdin: bool) -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (closed, is_closed) = tokio::sync::oneshot::channel();
    if with_stdin {
        // A thread of its own, since the runtime would wait for a blocked read when it shuts down.
        std::thread::spawn(move || closed.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = is_closed, if with_stdin => {}
        }
    })
}

/// Gives `None` if a stop was requested before the work was done.
pub async fn until_stopped<T>(
    with_stdin: bool,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<Option<T>> {
    let stop = stop_requested(with_stdin)?;
    tokio::select! {
        result = work => result.map(Some),
        () = stop => Ok(None),
    }
}
