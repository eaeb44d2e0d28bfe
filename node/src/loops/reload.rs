//! Reads the settings again every second.

use std::sync::Arc;
use std::time::Duration;

use lockstep_control::Control;
use lockstep_shelf::Shelf;
use lockstep_shelf::threads::PROMPT;

use crate::settings::Settings;

const PAUSE: Duration = Duration::from_secs(1);

pub async fn run(settings: Arc<Settings>, control: Control, shelf: Arc<Shelf>) {
    loop {
        tokio::time::sleep(PAUSE).await;
        let (reloaded, control) = (settings.clone(), control.clone());
        let reload = move || reloaded.reload(|credentials| control.set_credentials(credentials));
        let errors = PROMPT.start(reload).await.unwrap_or_default();
        shelf.set_limits(settings.shelf_limits());
        let reported = settings.faults.swap(errors.clone().into());
        for error in errors.iter().filter(|error| !reported.contains(*error)) {
            tracing::warn!(error, "a settings file is not in force");
        }
    }
}
