//! What a long-running command needs: a runtime, the signals that stop it, and systemd.

use std::io;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Catches SIGINT and SIGTERM from now on. The future ends at the first.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// systemd, if it started this process.
pub struct Supervisor {
    /// How often its watchdog must hear from us, and when it last did.
    watchdog: Option<(Duration, Instant)>,
}

impl Supervisor {
    pub fn ready() -> Self {
        let mut microseconds = 0;
        let is_watching = sd_notify::watchdog_enabled(false, &mut microseconds);
        Self::tell(NotifyState::Ready);
        Self {
            watchdog: is_watching
                .then(|| (Duration::from_micros(microseconds) / 3, Instant::now())),
        }
    }

    pub fn still_alive(&mut self) {
        if let Some((period, last)) = &mut self.watchdog
            && last.elapsed() >= *period
        {
            *last = Instant::now();
            Self::tell(NotifyState::Watchdog);
        }
    }

    pub fn stopping(self) {
        Self::tell(NotifyState::Stopping);
    }

    fn tell(state: NotifyState<'_>) {
        if let Err(error) = sd_notify::notify(false, &[state]) {
            log::warn!("cannot reach systemd: {error}");
        }
    }
}
