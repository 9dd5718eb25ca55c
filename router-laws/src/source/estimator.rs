//! Reads a path's marking price from the marks that arrive: step 1 of the source's algorithm A2 in
//! Athuraliya, Lapsley and Low, "An Enhanced Random Early Marking Algorithm for Internet Flow
//! Control".

use std::time::Duration;

/// Counts packets, forgetting them exponentially.
#[derive(Clone, Copy, Debug)]
pub struct MarkEstimator {
    /// ln φ.
    log_base: f64,
    window: Duration,
    marked: f64,
    unmarked: f64,
}

impl MarkEstimator {
    /// Imagined packets of each kind, so that a window with none of one gives a finite price.
    const PRIOR: f64 = 0.25;

    pub(super) fn new(log_base: f64, window: Duration) -> Self {
        Self { log_base, window, marked: 0.0, unmarked: 0.0 }
    }

    /// Adds the packets of the last `elapsed`.
    pub fn observe(&mut self, marked: u64, unmarked: u64, elapsed: Duration) {
        let kept = (-elapsed.as_secs_f64() / self.window.as_secs_f64().max(1e-9)).exp();
        self.marked = self.marked * kept + marked as f64;
        self.unmarked = self.unmarked * kept + unmarked as f64;
    }

    pub fn price(&self) -> f64 {
        self.price_of_exponent(
            ((self.marked + Self::PRIOR) / (self.unmarked + Self::PRIOR)).ln_1p(),
        )
    }

    /// The price at which a packet passes unmarked with probability e^(−`exponent`).
    pub fn price_of_exponent(&self, exponent: f64) -> f64 {
        exponent / self.log_base
    }

    /// How far the estimate lags the price. A source reports it as part of its round trip.
    pub fn lag(&self) -> Duration {
        self.window
    }
}
