//! Tells systemd that a daemon is ready, and then that its async runtime is still running.

/// Call this inside a tokio runtime. Without systemd, it does nothing.
#[cfg(unix)]
pub(crate) fn notify_ready() {
    use sd_notify::{NotifyState, notify};
    let _ = notify(&[NotifyState::Ready]);
    if let Some(period) = sd_notify::watchdog_enabled() {
        tokio::spawn(async move {
            loop {
                let _ = notify(&[NotifyState::Watchdog]);
                tokio::time::sleep(period / 3).await;
            }
        });
    }
}

#[cfg(not(unix))]
pub(crate) fn notify_ready() {}
