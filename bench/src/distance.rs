//! Puts a network's delay between a load and its servers. A relay does it, since some kernels lack `netem`.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::machine::run;

/// Half of it each way.
pub const ROUND_TRIP: Duration = Duration::from_micros(500);

/// Runs `work` in a network namespace of its own, where these loopback ports lead to ours after a delay.
pub fn from_afar<T: Send>(ports: &[u16], work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let (bound, listeners) = mpsc::channel();
    std::thread::scope(|scope| {
        let worker = scope.spawn(move || {
            // SAFETY: the call takes no pointer, and moves only this thread.
            ensure!(unsafe { libc::unshare(libc::CLONE_NEWNET) } == 0, io::Error::last_os_error());
            run(Command::new("ip").args(["link", "set", "lo", "up"]))?;
            let listen = |&port: &u16| TcpListener::bind(("127.0.0.1", port));
            bound.send(ports.iter().map(listen).collect::<io::Result<Vec<_>>>()?)?;
            work()
        });
        let listeners = listeners.recv().unwrap_or_default();
        listeners.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        while !worker.is_finished() {
            for (near, _) in listeners.iter().flat_map(TcpListener::accept) {
                let far = TcpStream::connect(near.local_addr()?)?;
                relay(near.try_clone()?, far.try_clone()?)?;
                relay(far, near)?;
            }
            sleep(Duration::from_millis(20));
        }
        worker.join().expect("a load does not panic")
    })
}

/// Until either end closes.
fn relay(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, underway) = mpsc::channel();
    spawn(move || {
        run_at_once();
        let mut bytes = vec![0; 64 << 10];
        while let Ok(read @ 1..) = from.read(&mut bytes)
            && sender.send((Instant::now() + ROUND_TRIP / 2, bytes[..read].to_vec())).is_ok()
        {}
    });
    spawn(move || {
        run_at_once();
        underway.into_iter().try_for_each(|(due, bytes)| {
            sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        })?;
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}

/// A real-time thread does not wait for the load, and its timers have no slack.
fn run_at_once() {
    // SAFETY: the call gets a pointer to a live value of its type.
    let failed =
        unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 }) };
    assert!(failed == 0, "the relay needs real-time priority: {}", io::Error::last_os_error());
}
