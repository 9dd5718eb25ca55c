//! Raises an estimate while its link is full with no queue, since only more load can show more capacity.

use std::time::Duration;

/// The estimate grows by exp((t / τ)³): slowly near the last finding, as CUBIC does. τ is this time
/// and so many feedback delays.
const PROBE_TIME: (Duration, u32) = (Duration::from_millis(1200), 10);
/// In τ. From here on the growth gets no steeper.
const STEEPEST: f64 = 2.0;
/// In τ. Up to here the estimate is within 0.02% of its finding.
const UNMOVED: f64 = 0.05;
/// A rest starts at the first of these, and doubles with each agreement up to the second.
const RESTS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(32));

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Probe {
    /// How long the link is yet to be full before t starts.
    rest: Duration,
    /// t / τ.
    progress: f64,
}

impl Probe {
    /// Each probe makes a short queue, so a line whose findings keep agreeing is left alone for longer.
    pub(super) fn after_agreements(agreements: u32) -> Self {
        let rest =
            agreements.checked_sub(1).map(|doublings| RESTS.0 * 2_u32.saturating_pow(doublings));
        Self { rest: rest.unwrap_or_default().min(RESTS.1), progress: 0.0 }
    }

    /// Returns the factor for the estimate. Only one direction looks at a time, so that it is plain whose
    /// a queue is.
    pub(super) fn advance(&mut self, step: Step, is_opposite_probing: bool) -> f64 {
        self.rest = self.rest.saturating_sub(step.elapsed);
        if !self.rest.is_zero() || !self.has_begun() && is_opposite_probing {
            return 1.0;
        }
        self.progress = (self.progress + step.part()).min(STEEPEST);
        (3.0 * self.progress.powi(2) * step.part()).min(1.0).exp()
    }

    pub(super) fn has_begun(self) -> bool {
        self.progress > 0.0
    }

    pub(super) fn has_moved(self) -> bool {
        self.progress >= UNMOVED
    }

    pub(super) fn is_at_steepest(self) -> bool {
        self.progress >= STEEPEST
    }
}

/// One update.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub elapsed: Duration,
    pub delay: Duration,
}

impl Step {
    /// Of τ.
    pub(super) fn part(self) -> f64 {
        self.elapsed.div_duration_f64(PROBE_TIME.0 + self.delay * PROBE_TIME.1)
    }
}
