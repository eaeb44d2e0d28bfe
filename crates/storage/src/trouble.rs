//! Keeps the cause of a wait, for a caller that gives up while the client is still trying again.

use std::cell::RefCell;
use std::time::Duration;

tokio::task_local! {
    static WORST: RefCell<Option<Trouble>>;
}

/// A later kind says more than an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Silent,
    Failing,
    Refused,
}

pub(crate) struct Trouble {
    pub kind: Kind,
    pub words: String,
}

/// Does nothing outside [`within`].
pub(crate) fn note(kind: Kind, words: impl FnOnce() -> String) {
    let _ = WORST.try_with(|worst| {
        let mut worst = worst.borrow_mut();
        if worst.as_ref().is_none_or(|worst| worst.kind <= kind) {
            *worst = Some(Trouble { kind, words: words() });
        }
    });
}

/// The work's result or, after the limit, the most telling trouble that it met.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Result<T, Trouble> {
    let silent = || Trouble { kind: Kind::Silent, words: "it does not answer".into() };
    let watched = async {
        let result = tokio::time::timeout(limit, work).await;
        result.map_err(|_| WORST.with(RefCell::take).unwrap_or_else(silent))
    };
    WORST.scope(RefCell::default(), watched).await
}
