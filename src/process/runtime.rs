//! The async runtime, signals and panics.

use std::io;

use tokio::runtime::Builder;

/// Makes a panic on any thread end the process, in every build. The service manager then restarts
/// it.
pub(crate) fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Runs a task on the current thread only. An agent's links need no more than that.
pub(crate) fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(task);
    runtime.shutdown_background();
    result
}

/// Starts listening for stop signals. The future resolves to the name of the first one.
#[cfg(unix)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = &'static str>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    })
}

/// Starts catching SIGHUP now. Call the returned function later to set what each SIGHUP does.
#[cfg(unix)]
pub(crate) fn on_hangup() -> io::Result<impl FnOnce(Box<dyn Fn() + Send>)> {
    let mut hangups = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    Ok(move |reload: Box<dyn Fn() + Send>| {
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                reload();
            }
        });
    })
}

#[cfg(windows)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = &'static str>> {
    use tokio::signal::windows::{ctrl_c, ctrl_close, ctrl_shutdown};
    let mut interrupt = ctrl_c()?;
    let mut close = ctrl_close()?;
    let mut shutdown = ctrl_shutdown()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => "Ctrl+C",
            _ = close.recv() => "its console was closed",
            _ = shutdown.recv() => "the system is shutting down",
        }
    })
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    /// The test runs itself again, as the process that panics.
    #[test]
    fn panic_on_any_thread_ends_the_process() {
        if std::env::var_os("LABTAP_TEST_PANIC").is_some() {
            crate::process::runtime::abort_on_panic();
            return drop(std::thread::spawn(|| panic!("on purpose")).join());
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let ended = again
            .arg("panic_on_any_thread")
            .env("LABTAP_TEST_PANIC", "1")
            .current_dir(std::env::temp_dir())
            .output();
        assert_eq!(ended.unwrap().status.signal(), Some(rustix::process::Signal::ABORT.as_raw()));
    }
}
