//! Makes room for the acknowledgements and the prioritized flows that have skipped a paced link's queue.
//!
//! Each is charged at the end of the queue, so its turn stays empty only after the wait. While the wait
//! or their rate grows, more of them leave than there are empty turns, and the rest stands in the qdisc.
//! The link's margin alone would take seconds to drain that.

use super::Measurement;
use super::memory::RecentLoad;
use super::tuning::TUNING;
use crate::{Bytes, Rate};

#[derive(Clone, Debug, Default)]
pub(super) struct Overlap {
    skipping: RecentLoad,
    /// The most that has lately been ahead of its turns.
    peak: Bytes,
    /// The part of that for which no room has been made yet.
    owed: Bytes,
}

impl Overlap {
    pub(super) fn observe(&mut self, measured: &Measurement) {
        let (elapsed, wait) = (measured.elapsed, measured.wait);
        self.skipping.add(
            measured.rate_limited.acknowledgements + measured.prioritized,
            elapsed,
            TUNING.unreported_rtt,
        );
        let ahead = self.skipping.get().over(wait);
        let faded = self.peak * (1.0 - elapsed.div_duration_f64(TUNING.overlap_memory)).max(0.0);
        self.owed = self.owed - self.room().over(elapsed) + (ahead - self.peak);
        self.peak = faded.max(ahead);
    }

    /// By how much to slow the clock.
    pub(super) fn room(&self) -> Rate {
        self.owed.per(TUNING.unreported_rtt)
    }
}
