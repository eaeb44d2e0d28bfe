//! How many transfers run at once.

use std::time::Duration;

use lockstep_rollout::Lane;
use tokio::sync::Semaphore;

pub const TRANSFERS_PER_LANE: usize = 4;
const USUAL_LEAST_BYTES_PER_SECOND: u64 = 64 << 10;

/// The pace below which a transfer counts as hung. One that the node's own throttle slows does not.
pub fn least_bytes_per_second(throttle: Option<u64>) -> u64 {
    let quarter_share =
        throttle.filter(|&rate| rate > 0).map(|rate| rate / (4 * 3 * TRANSFERS_PER_LANE as u64));
    quarter_share.unwrap_or(u64::MAX).clamp(1, USUAL_LEAST_BYTES_PER_SECOND)
}

pub struct Lanes([Semaphore; 3]);

impl Default for Lanes {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Semaphore::new(TRANSFERS_PER_LANE)))
    }
}

impl Lanes {
    /// Runs a transfer when its turn comes. One whose `progress` falls below the pace goes on, and gives its place
    /// to the next: a source that hangs or drips must not hold up other stores.
    pub async fn run<T>(
        &self,
        lane: Lane,
        least_bytes_per_second: u64,
        progress: impl Fn() -> u64,
        transfer: impl Future<Output = T>,
    ) -> T {
        let place = self.0[lane as usize].acquire().await;
        let watch = async {
            loop {
                let before = progress();
                tokio::time::sleep(Duration::from_secs(1)).await;
                if progress().abs_diff(before) < least_bytes_per_second {
                    break;
                }
            }
            drop(place);
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = transfer => outcome,
            never = watch => never,
        }
    }
}
