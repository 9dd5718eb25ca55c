//! The queue that the daemon's own echo requests meet.

use std::time::Duration;

use crate::link::jitter::{Jitter, Scatter};

/// An estimate moves by these parts of a sample's distance above it and below it, as a flow's does.
const GAINS: (u32, u32) = (4, 2);
/// A full buffer drops echoes too, so the last one holds for this long.
const LIFETIME: Duration = Duration::from_millis(600);

/// An answer to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    /// Changes when another host answers, whose round trips have another baseline.
    pub series: u32,
    pub round_trip: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Echoes {
    /// The estimate.
    smoothed: Option<Echo>,
    calmest: Duration,
    age: Duration,
    jitter: Jitter,
}

impl Echoes {
    pub(super) fn observe(&mut self, echo: Option<Echo>, elapsed: Duration, delay: Duration) {
        let mut scatter = Scatter::default();
        self.age = self.age.saturating_add(elapsed);
        if let Some(Echo { series, round_trip: sample }) = echo {
            let old = self.smoothed.filter(|old| old.series == series).map(|old| old.round_trip);
            let (from, calmest) = old.map_or((sample, sample), |old| (old, self.calmest));
            let (above, below) = (sample.saturating_sub(from), from.saturating_sub(sample));
            let round_trip = from + above / GAINS.0 - below / GAINS.1;
            scatter = Scatter { samples: 1, above, below };
            self.smoothed = Some(Echo { series, round_trip });
            (self.calmest, self.age) = (calmest.min(round_trip), Duration::ZERO);
        }
        self.jitter.observe(scatter, elapsed, delay);
    }

    pub(super) fn delay_beyond_calmest(&self) -> Option<Duration> {
        Some(self.round_trip()? - self.calmest)
    }

    /// `None` unless one has lately come back.
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.smoothed.filter(|_| self.age <= LIFETIME).map(|echo| echo.round_trip)
    }

    pub(super) fn deviation(&self) -> Duration {
        self.jitter.deviation()
    }

    /// Takes the present round trip for one with no queue.
    pub(super) fn disown(&mut self) {
        self.calmest = self.smoothed.map_or(Duration::ZERO, |echo| echo.round_trip);
    }
}
