//! Every command but `run`, and what they share.

pub(crate) mod check;
pub(crate) mod client;
pub(crate) mod doctor;
pub(crate) mod flows;
pub(crate) mod host;
pub(crate) mod manuals;
pub(crate) mod plan;
pub(crate) mod recv;
pub(crate) mod send;
pub(crate) mod sim;
pub(crate) mod top;

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use serde::Serialize;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

pub(crate) fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Unlike `print!`, this does not panic when the reader has left.
fn print(text: impl Display) -> Result<()> {
    Ok(write!(io::stdout().lock(), "{text}")?)
}

fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)? + "\n")
}

/// Catches SIGINT and SIGTERM from now on. The future ends at the first.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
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
pub(crate) struct Supervisor {
    /// How often its watchdog must hear from us, and when it last did.
    watchdog: Option<(Duration, Instant)>,
}

impl Supervisor {
    pub(crate) fn ready() -> Self {
        let mut microseconds = 0;
        let is_watching = sd_notify::watchdog_enabled(false, &mut microseconds);
        Self::tell(NotifyState::Ready);
        Self {
            watchdog: is_watching
                .then(|| (Duration::from_micros(microseconds) / 3, Instant::now())),
        }
    }

    pub(crate) fn still_alive(&mut self) {
        if let Some((period, last)) = &mut self.watchdog
            && last.elapsed() >= *period
        {
            *last = Instant::now();
            Self::tell(NotifyState::Watchdog);
        }
    }

    pub(crate) fn stopping(self) {
        Self::tell(NotifyState::Stopping);
    }

    fn tell(state: NotifyState<'_>) {
        if let Err(error) = sd_notify::notify(false, &[state]) {
            log::warn!("cannot reach systemd: {error}");
        }
    }
}
