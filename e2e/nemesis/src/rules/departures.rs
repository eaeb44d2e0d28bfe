//! Work ends with its reader. It is counted in CPU time, which a busy machine does not stretch.

use std::time::Duration;

use super::resources::MOST_IN_FLIGHT_BYTES_AT_REST;
use crate::findings::{Finding, Kind};

/// For the steps that were under way when their readers left.
const MOST_ABANDONED_CPU: Duration = Duration::from_secs(3);
/// Of a core. Times in `/proc` are coarse, and upkeep comes in bursts.
const NOISE: f64 = 0.03;

/// One node at one time.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Duration,
    pub cpu: Duration,
    pub in_flight_bytes: f64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Idle,
    /// A finding if it stays so.
    Busy(Finding),
    Found(Finding),
}

/// The part of a core that a node used in between.
pub fn load(from: Sample, to: Sample) -> f64 {
    (to.cpu - from.cpu).div_duration_f64(to.at - from.at)
}

/// `idle_load` is from before the readers came, and `left` from when the last had gone. `previous` and `now`
/// are the two latest samples.
pub fn judge(idle_load: f64, left: Sample, previous: Sample, now: Sample) -> Verdict {
    let (most_idle_load, since) = (1.5 * idle_load + NOISE, now.at - left.at);
    let abandoned = (now.cpu - left.cpu).saturating_sub(since.mul_f64(most_idle_load));
    let work = format!("it used {abandoned:.1?} of CPU time beyond idling, in {since:.1?} without a reader");
    if abandoned > MOST_ABANDONED_CPU {
        Verdict::Found((Kind::AbandonedWork, work))
    } else if load(previous, now) > most_idle_load {
        Verdict::Busy((Kind::AbandonedWork, work))
    } else if now.in_flight_bytes > MOST_IN_FLIGHT_BYTES_AT_REST {
        Verdict::Busy((
            Kind::Memory,
            format!("readers that have left still hold {} bytes", now.in_flight_bytes),
        ))
    } else {
        Verdict::Idle
    }
}
