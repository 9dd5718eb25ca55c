//! What a link delivers over a few round trips.

use std::time::Duration;

use crate::link::Measurement;
use crate::{Bytes, Rate};

/// Where the link's queue is, as its packets travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueSide {
    /// Before the router, so what arrives has been delivered.
    Upstream,
    Downstream,
    /// The interface faces the users, so the line may be on its far side or on the router's other one.
    Either,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Period {
    /// Until it begins.
    postponement: Duration,
    length: Duration,
    elapsed: Duration,
    pub first_queue: Duration,
    /// Since the link last showed any traffic.
    silence: Duration,
    passed: Bytes,
    dropped: Bytes,
    /// The part of `passed` whose delivery the receivers report, and what they did report.
    timed: Bytes,
    acknowledged: Bytes,
}

impl Period {
    pub(super) fn new(length: Duration, first_queue: Duration) -> Self {
        Self { length, first_queue, ..Self::default() }
    }

    pub(super) fn postpone(&mut self, time: Duration) {
        self.postponement = time;
    }

    pub(super) fn add(&mut self, measured: &Measurement, queue: Duration) {
        if !self.postponement.is_zero() {
            (self.postponement, self.first_queue) =
                (self.postponement.saturating_sub(measured.elapsed), queue);
            return;
        }
        self.elapsed += measured.elapsed;
        let traffic = measured.recorded + measured.plain + measured.acknowledged;
        self.silence =
            if traffic > Bytes::ZERO { Duration::ZERO } else { self.silence + measured.elapsed };
        self.passed += measured.recorded + measured.plain;
        self.dropped += measured.dropped;
        self.timed += measured.timed;
        self.acknowledged += measured.acknowledged;
    }

    /// A link with a queue is never idle, and a silence that outlasts `queue` has emptied it.
    pub(super) fn has_paused(&self, queue: Option<Duration>) -> bool {
        self.silence > queue.unwrap_or(Duration::MAX).min(self.length / 8)
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.elapsed
    }

    pub(super) fn is_over(&self) -> bool {
        self.elapsed >= self.length
    }

    /// At least, and most likely. `queue` is the one at the end.
    pub(super) fn delivered(&self, side: QueueSide, queue: Duration) -> [Rate; 2] {
        if side == QueueSide::Upstream {
            return [(self.passed + self.dropped).per(self.elapsed); 2];
        }
        // Each can be too low: the first while the reading of the queue lags, and the second while a
        // loss holds up the acknowledgements.
        let by_queue = self.passed.per((self.elapsed + queue).saturating_sub(self.first_queue));
        if self.acknowledged == Bytes::ZERO {
            return [by_queue; 2];
        }
        let reported = (self.acknowledged + (self.passed - self.timed)).per(self.elapsed);
        [by_queue.min(reported), by_queue.max(reported)]
    }
}
