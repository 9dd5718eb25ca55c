//! The control loop's sleep, which a first packet on a sleeping link cuts short.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use router_kernel::datapath::Bell;

/// One for each copy of the programs.
pub(super) struct Bells {
    bells: Vec<Arc<Bell>>,
    last_listened: Instant,
    /// Kept only so that a sleep allocates nothing.
    polled: Vec<PollFd<'static>>,
}

/// Why a sleep ended, besides the time.
pub(super) struct Heard {
    /// About the earliest that a bell can have rung, if any did.
    pub bell: Option<Instant>,
    pub is_other_readable: bool,
}

impl Bells {
    pub(super) fn new() -> Self {
        Self { bells: Vec::new(), last_listened: Instant::now(), polled: Vec::new() }
    }

    pub(super) fn add(&mut self, bell: Arc<Bell>) {
        if !self.bells.iter().any(|known| Arc::ptr_eq(known, &bell)) {
            self.bells.push(bell);
        }
    }

    /// Sleeps until the `deadline`, a bell, or something to read in `other`. It silences the bells.
    pub(super) fn listen(
        &mut self,
        deadline: Instant,
        other: Option<BorrowedFd<'_>>,
    ) -> Result<Heard> {
        // A bell that nobody else holds has lost its programs.
        self.bells.retain(|bell| Arc::strong_count(bell) > 1);
        let sources = self.bells.iter().map(AsFd::as_fd).chain(other);
        let polled = &mut self.polled;
        polled.clear();
        // SAFETY: each descriptor is open until this returns, and the next call starts by clearing them.
        let kept = |fd: BorrowedFd<'_>| unsafe { BorrowedFd::borrow_raw(fd.as_raw_fd()) };
        polled.extend(sources.map(|fd| PollFd::new(kept(fd), PollFlags::POLLIN)));
        let start = Instant::now();
        match ppoll(polled, Some((deadline - start).into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot wait for the next update"),
        }
        let now = Instant::now();
        let deaf_for = start - std::mem::replace(&mut self.last_listened, now);
        let is_ready = |fd: &PollFd<'_>| fd.any() == Some(true);
        let mut heard = Heard {
            bell: None,
            is_other_readable: polled.get(self.bells.len()).is_some_and(is_ready),
        };
        for (bell, _) in self.bells.iter().zip(&*polled).filter(|(_, fd)| is_ready(fd)) {
            bell.silence();
            // Past the deadline the daemon was held up, and heard nothing either.
            heard.bell = Some(now.min(deadline.max(start)) - deaf_for);
        }
        Ok(heard)
    }
}
