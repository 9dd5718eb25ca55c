//! What clients may ask of the control loop, and how often.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, oneshot};
use tokio::time::sleep_until;

use super::orders::{ControlLoop, Event};
use crate::control::{MOST_FLOWS, Reply, Request};
use crate::status::{LinkStatus, Status};

/// How long a client may take to ask, and again to read the answer.
pub(super) const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
pub(super) const LONGEST_REQUEST: usize = 8192;
/// However many ask, the control loop takes one snapshot in this time.
const SNAPSHOT_SPACING: Duration = Duration::from_millis(10);
/// After listing flows or groups, the control loop is left alone for this many times as long as that took.
const REST_AFTER_LISTING: u32 = 9;

/// The daemon, as its clients see it.
pub(super) struct Daemon {
    control: ControlLoop,
    /// The latest snapshot, and when it was asked for.
    latest: Mutex<Option<(Instant, Arc<Status>)>>,
    /// When flows or groups may next be listed.
    next_listing: Mutex<Instant>,
}

impl Daemon {
    pub(super) fn new(control: ControlLoop) -> Self {
        Self { control, latest: Mutex::new(None), next_listing: Mutex::new(Instant::now()) }
    }

    pub(super) async fn change(&self, request: Request) -> io::Result<Reply> {
        self.control.ask(request).await
    }

    /// Each link's status, without the counts that take a look through the flow tables.
    pub(super) async fn links(&self) -> io::Result<Vec<LinkStatus>> {
        let (reply, replied) = oneshot::channel();
        self.control.tell(Event::Sample(reply))?;
        replied.await.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// A snapshot taken no earlier than this call.
    pub(super) async fn status(&self) -> io::Result<Arc<Status>> {
        let asked = Instant::now();
        let mut latest = self.latest.lock().await;
        match &*latest {
            Some((taken, status)) if *taken >= asked => return Ok(status.clone()),
            Some((taken, _)) => sleep_until((*taken + SNAPSHOT_SPACING).into()).await,
            None => {}
        }
        let taken = Instant::now();
        match self.control.ask(Request::Status).await? {
            Reply::Status(status) => Ok(latest.insert((taken, Arc::new(status))).1.clone()),
            other => Err(io::Error::other(format!("no status: {other:?}"))),
        }
    }

    pub(super) async fn flows(&self, link: Option<String>, limit: usize) -> io::Result<Reply> {
        if limit > MOST_FLOWS {
            return Ok(Reply::Error(format!("at most {MOST_FLOWS} flows are listed at once")));
        }
        self.list(Request::Flows { link, limit }).await
    }

    pub(super) async fn list(&self, request: Request) -> io::Result<Reply> {
        let mut next = self.next_listing.lock().await;
        sleep_until((*next).into()).await;
        let asked = Instant::now();
        let reply = self.control.ask(request).await;
        // The wait may have been for a long reload, which must not lock clients out for longer.
        let rest = (asked.elapsed() * REST_AFTER_LISTING).clamp(SNAPSHOT_SPACING, CLIENT_PATIENCE);
        *next = Instant::now() + rest;
        reply
    }
}
