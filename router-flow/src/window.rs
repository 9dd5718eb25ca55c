//! A congestion window after CUBIC (RFC 9438). Under an explicit rate it stays out of the way, and
//! where something else is the bottleneck it makes the flow behave as TCP does.

use std::time::{Duration, Instant};

use router_units::Bytes;

const BETA: f64 = 0.7;
const C: f64 = 0.4;
/// The increase per round trip, in segments, that matches Reno at this β.
const RENO_INCREASE: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
const INITIAL_SEGMENTS: f64 = 10.0;
const LEAST_SEGMENTS: f64 = 2.0;

/// Sizes are in full segments.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    size: f64,
    /// `None` in slow start.
    curve: Option<Curve>,
}

#[derive(Clone, Copy, Debug)]
struct Curve {
    start: Instant,
    /// W_max.
    plateau: f64,
    /// K, in seconds.
    time_to_plateau: f64,
    reno_size: f64,
}

impl Window {
    /// In slow start, at the usual initial size or at `least`.
    pub(crate) fn starting_at(least: Bytes) -> Self {
        Self { size: segments(least).max(INITIAL_SEGMENTS), curve: None }
    }

    pub(crate) fn size(&self) -> Bytes {
        Bytes::FULL_FRAME * self.size
    }

    /// Whether it has met loss or marks.
    pub(crate) fn has_backed_off(&self) -> bool {
        self.curve.is_some()
    }

    /// How much faster than a window per round trip to pace, so that the window can grow.
    pub(crate) fn pacing_gain(&self) -> f64 {
        if self.curve.is_none() { 2.0 } else { 1.25 }
    }

    pub(crate) fn on_delivered(
        &mut self,
        now: Instant,
        delivered: Bytes,
        in_flight: Bytes,
        rtt: Duration,
    ) {
        // A window that is not in use proves nothing.
        if segments(in_flight) < self.size * 0.4 {
            return;
        }
        let delivered = segments(delivered);
        let Some(curve) = &mut self.curve else {
            self.size += delivered;
            return;
        };
        let time = (now + rtt).duration_since(curve.start).as_secs_f64() - curve.time_to_plateau;
        let cubic = (curve.plateau + C * time.powi(3)).clamp(self.size, 1.5 * self.size);
        curve.reno_size += RENO_INCREASE * delivered / self.size;
        self.size = (self.size + (cubic - self.size) * (delivered / self.size).min(1.0))
            .max(curve.reno_size);
    }

    /// Backs off from what was really in flight. Call it once in a round trip.
    pub(crate) fn on_congestion(&mut self, now: Instant, in_flight: Bytes) {
        self.restart_curve(now, self.size.min(segments(in_flight)));
    }

    /// Takes further losses of the same round trip off the window. After a start at far too high a
    /// rate, one backoff would not be nearly enough.
    pub(crate) fn on_more_loss(&mut self, now: Instant, lost: Bytes) {
        self.restart_curve(now, self.size / BETA - segments(lost));
    }

    fn restart_curve(&mut self, now: Instant, plateau: f64) {
        self.size = (plateau * BETA).max(LEAST_SEGMENTS);
        let time_to_plateau = ((plateau - self.size).max(0.0) / C).cbrt();
        self.curve = Some(Curve {
            start: now,
            plateau: plateau.max(self.size),
            time_to_plateau,
            reno_size: self.size,
        });
    }
}

fn segments(bytes: Bytes) -> f64 {
    bytes / Bytes::FULL_FRAME
}
