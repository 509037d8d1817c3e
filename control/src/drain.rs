//! The end of a drain.

use std::time::Duration;

use crate::live::Shared;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// A second in which the last reply can be asked for again, and the drain be cancelled.
const LINGERING_LOOKS: u32 = 10;

/// Returns once a drain has left only the calls of the configuration.
pub(crate) async fn finished(gateway: &Shared) {
    let mut looks = 0;
    while looks < LINGERING_LOOKS {
        gateway.until_draining().await;
        tokio::time::sleep(LOOK_INTERVAL).await;
        let is_empty = gateway.with(|it| it.is_draining() && it.signalled_calls() == 0);
        looks = if is_empty { looks + 1 } else { 0 };
    }
}
