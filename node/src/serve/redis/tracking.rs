//! `CLIENT TRACKING`. A swap may change any key, so each one invalidates all that a client has cached.

use super::command::lower;
use super::session::Session;

const INVALIDATE_ALL: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";

impl Session<'_> {
    pub fn track(&mut self, switch: &[u8], options: &[&[u8]]) {
        match &*lower(switch) {
            "on" if options.iter().any(|option| option.eq_ignore_ascii_case(b"redirect")) => {
                return self.replies.error(
                    "ERR Lockstep cannot REDIRECT; use RESP3, and track on the connection that reads",
                );
            }
            "on" => _ = self.tracking.get_or_insert_with(|| self.reader.views.stores.swaps()),
            "off" => self.tracking = None,
            _ => return self.replies.error("ERR syntax error"),
        }
        self.replies.ok();
    }

    /// Call it after the pending reads are answered, so that no old value follows the invalidation.
    pub fn tell_of_swaps(&mut self) {
        let has_swapped = self.tracking.as_mut().is_some_and(|swaps| swaps.borrow_and_update().has_changed());
        if has_swapped && self.replies.resp3 {
            self.replies.bytes.extend_from_slice(INVALIDATE_ALL);
        }
    }
}

/// Ends when there is a swap to tell of.
pub async fn swapped(tracking: &mut Option<tokio::sync::watch::Receiver<()>>) {
    if let Some(swaps) = tracking
        && swaps.changed().await.is_ok()
    {
        return swaps.mark_changed();
    }
    std::future::pending().await
}
