//! The queue that a link's arrivals make, and the part of both that a price can act on.
//!
//! A law must not see traffic that no price can slow, or it would make room for that until the other
//! flows had none.

use std::time::Duration;

use super::Measurement;
use super::memory::RecentLoad;
use super::tuning::TUNING;
use crate::{Bytes, Rate};

#[derive(Clone, Debug, Default)]
pub(super) struct Queue {
    /// The real backlog where that is given, or else a virtual one.
    whole: Bytes,
    /// What it would be, had no flow more than its share.
    fair: Bytes,
    /// The law's latest, the newest first.
    recent: [Bytes; TUNING.standing_updates],
    exempt: RecentLoad,
    excess: RecentLoad,
}

/// The link that serves a queue.
#[derive(Clone, Copy)]
pub(super) struct Service {
    pub capacity: Rate,
    pub target: Rate,
    /// The longest queue, as a time at the capacity.
    pub buffer: Duration,
    /// A real queue that the link's own arrivals may not explain.
    pub found: Bytes,
}

impl Queue {
    /// Returns the arrivals that the law is to see.
    pub(super) fn advance(&mut self, measured: &Measurement, link: Service) -> Bytes {
        let (elapsed, exempt) = (measured.elapsed, measured.exempt.min(measured.plain));
        let excess = measured.excess.min(measured.plain - exempt);
        self.exempt.add(exempt, elapsed, TUNING.unreported_rtt);
        self.excess.add(excess, elapsed, TUNING.unreported_rtt);
        let hidden = (self.exempt.get() - link.target * TUNING.most_exempt) / self.exempt.get();
        let all = measured.recorded + measured.plain - exempt * hidden;
        let queued = |backlog: Bytes, arrived: Bytes| {
            (backlog + arrived - link.capacity.over(elapsed)).min(link.capacity.over(link.buffer))
        };
        self.fair = queued(self.fair, all - excess);
        self.whole = measured.backlog.unwrap_or_else(|| queued(self.whole, all));
        // While traffic is hidden from the law, so is the queue that it makes.
        let spare = (link.capacity - link.target).max(link.target * (1.0 - TUNING.utilization));
        let is_hiding = hidden > 0.0 || self.excess.get() > spare;
        self.recent.rotate_right(1);
        self.recent[0] = if is_hiding { self.fair } else { self.whole.max(link.found) };
        all - excess
    }

    pub(super) fn whole(&self) -> Bytes {
        self.whole
    }

    pub(super) fn for_law(&self) -> Bytes {
        self.recent[0]
    }

    /// What comes and goes above this is bursts.
    pub(super) fn standing(&self) -> Bytes {
        self.recent.into_iter().fold(Bytes::MAX, Bytes::min)
    }
}
