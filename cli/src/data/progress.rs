//! A progress bar on stderr, shown only on a terminal.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use lockstep_builder::{Progress, Stage};

const REFRESH: Duration = Duration::from_millis(100);

pub fn show_during<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let (bar, mut shown) = (ProgressBar::no_length(), "");
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let (stage, done, total) = progress.now();
                let template = match (stage, total) {
                    (Stage::Reading, 0) => "reading {spinner} {bytes}, {bytes_per_sec}",
                    (Stage::Reading, _) => "reading {wide_bar} {bytes} of {total_bytes}, {eta} left",
                    (Stage::Writing, _) => "writing {wide_bar} {pos} of {len} partitions, {eta} left",
                };
                if template != shown {
                    bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
                    bar.reset();
                    shown = template;
                }
                bar.set_length(total);
                bar.set_position(done);
            }
            bar.finish_and_clear();
        });
        let _running = running;
        work()
    })
}
