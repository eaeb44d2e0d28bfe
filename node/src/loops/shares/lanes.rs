//! How many transfers run at once.

use std::time::Duration;

use lockstep_rollout::Lane;
use tokio::sync::{Mutex, Semaphore};

pub const TRANSFERS_PER_LANE: usize = 4;
/// Further places, of which a share takes at most one. So a small push need not wait for a large one's partition.
const FIRST_TRANSFERS_PER_LANE: usize = 4;
const USUAL_LEAST_BYTES_PER_SECOND: u64 = 64 << 10;

/// The pace below which a transfer counts as hung. One that the node's own throttle slows does not.
pub fn least_bytes_per_second(throttle: Option<u64>) -> u64 {
    // Versions take turns at the rate, and each one's transfers share its part.
    let most_parts = 3 * (TRANSFERS_PER_LANE + FIRST_TRANSFERS_PER_LANE) * TRANSFERS_PER_LANE;
    let quarter_share = throttle.filter(|&rate| rate > 0).map(|rate| rate / (4 * most_parts as u64));
    quarter_share.unwrap_or(u64::MAX).clamp(1, USUAL_LEAST_BYTES_PER_SECOND)
}

pub struct Lanes {
    places: [Semaphore; 3],
    first_places: [Semaphore; 3],
}

impl Default for Lanes {
    fn default() -> Self {
        let each = |count| std::array::from_fn(|_| Semaphore::new(count));
        Self { places: each(TRANSFERS_PER_LANE), first_places: each(FIRST_TRANSFERS_PER_LANE) }
    }
}

/// One share's right to a first place.
pub type Ticket = Mutex<()>;

impl Lanes {
    /// Runs a transfer when its turn comes. One whose `progress` falls below the pace goes on, and gives its place
    /// to the next: a source that hangs or drips must not hold up other stores.
    pub async fn run<T>(
        &self,
        (lane, ticket): (Lane, &Ticket),
        least_bytes_per_second: u64,
        progress: impl Fn() -> u64,
        transfer: impl Future<Output = T>,
    ) -> T {
        let first = async { (Some(ticket.lock().await), self.first_places[lane as usize].acquire().await) };
        let place = tokio::select! {
            biased;
            place = self.places[lane as usize].acquire() => (None, place),
            place = first => place,
        };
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
