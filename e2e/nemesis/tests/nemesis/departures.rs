use std::time::Duration;

use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::departures::{Sample, Verdict, judge};

/// A node that idles at a tenth of a core, `seconds` after the readers left, with its CPU time since then and
/// in the last second.
fn verdict(seconds: u64, cpu_ms: u64, last_cpu_ms: u64, in_flight_bytes: f64) -> Verdict {
    let sample = |seconds: u64, cpu_ms: u64| Sample {
        at: Duration::from_secs(100 + seconds),
        cpu: Duration::from_millis(50_000 + cpu_ms),
        in_flight_bytes,
    };
    judge(0.1, sample(0, 0), sample(seconds - 1, cpu_ms - last_cpu_ms), sample(seconds, cpu_ms))
}

#[test]
fn a_node_may_finish_a_step_and_then_idles() {
    assert!(matches!(verdict(1, 900, 900, 0.0), Verdict::Busy((Kind::AbandonedWork, _))));
    assert_eq!(verdict(2, 1_000, 100, 0.0), Verdict::Idle);
}

#[test]
fn work_for_nobody_is_found_by_its_cpu_time_however_long_that_takes() {
    assert!(matches!(verdict(5, 4_500, 900, 0.0), Verdict::Found((Kind::AbandonedWork, _))));
    assert!(matches!(verdict(40, 12_000, 300, 0.0), Verdict::Found((Kind::AbandonedWork, _))));
    assert_eq!(verdict(60, 7_000, 100, 0.0), Verdict::Idle);
}

#[test]
fn a_node_that_still_holds_their_requests_is_not_idle() {
    assert!(matches!(verdict(2, 200, 100, 3e6), Verdict::Busy((Kind::Memory, _))));
}
