//! How long a change of signal takes to show in the load. Every scaled gain divides by it.

use std::time::Duration;

use super::Observation;
use crate::{Bytes, Price, Rate};

/// The round trip assumed for traffic that reports none, as PIE (RFC 8033) and PI2 assume.
const UNREPORTED_RTT: Duration = Duration::from_millis(100);
/// A first request cannot know its round trip, so allow for the longest that the defaults serve.
const LONGEST_SUPPORTED_RTT: Duration = Duration::from_millis(200);
/// A load measured over fewer packets is mostly rounding noise.
const PACKETS_PER_DELAY: f64 = 32.0;

/// How long a link remembers the load that it had.
const LOAD_MEMORY: Duration = Duration::from_secs(1);

/// Running estimates of the parts of the delay.
#[derive(Clone, Debug)]
pub(super) struct FeedbackDelay {
    reported_rtt: Option<Duration>,
    /// Time since any record reported a round trip.
    silence: Duration,
    interval: Duration,
    packet: Bytes,
    load: Rate,
    recorded_load: Rate,
    reporting_load: Rate,
    /// The recent peak of that, overloads aside.
    usual_load: Rate,
}

impl FeedbackDelay {
    pub(super) fn new() -> Self {
        Self {
            reported_rtt: None,
            silence: Duration::ZERO,
            interval: Duration::ZERO,
            packet: Bytes::FULL_FRAME,
            load: Rate::ZERO,
            recorded_load: Rate::ZERO,
            reporting_load: Rate::ZERO,
            usual_load: Rate::ZERO,
        }
    }

    pub(super) fn observe(&mut self, seen: &Observation) {
        let memory = self.reported_rtt.unwrap_or(UNREPORTED_RTT).max(seen.elapsed * 8);
        let share = seen.elapsed.div_duration_f64(memory);
        let earlier_reporting = self.reporting_load * (1.0 - share);
        self.load = self.load * (1.0 - share) + seen.load * share;
        self.recorded_load = self.recorded_load * (1.0 - share) + seen.recorded_load * share;
        self.reporting_load = earlier_reporting + seen.reporting_load * share;
        self.interval =
            blend(self.interval, seen.elapsed, if self.interval.is_zero() { 1.0 } else { 0.1 });
        if seen.packets > 0.0 {
            let size = seen.load.over(seen.elapsed) * (1.0 / seen.packets);
            self.packet = self.packet * (1.0 - share) + size * share;
        }
        let remembered = (-seen.elapsed.div_duration_f64(LOAD_MEMORY)).exp();
        self.usual_load = self.usual_load * remembered;
        if seen.phantom_backlog <= Bytes::FULL_FRAME {
            self.usual_load = self.usual_load.max(self.reporting_load);
        }
        self.silence += seen.elapsed;
        if let Some(reported) = seen.round_trips {
            let traffic_share = 1.0 - earlier_reporting / self.reporting_load;
            let before = self.reported_rtt.unwrap_or(reported.mean);
            // When the load collapses, a few absurd round trips must not slow the law's recovery.
            let credit = if reported.mean > before {
                self.reporting_load / self.usual_load.max(self.reporting_load)
            } else {
                1.0
            };
            self.reported_rtt = Some(blend(before, reported.mean, traffic_share * credit * credit));
            self.silence = Duration::ZERO;
        } else if self.silence > memory.max(UNREPORTED_RTT) * 2 {
            // The next flow may come from anywhere.
            self.reported_rtt = None;
        }
    }

    /// T̄ of Kelly and Raina.
    pub(super) fn mean_rtt(&self) -> Duration {
        self.reported_rtt.unwrap_or(LONGEST_SUPPORTED_RTT)
    }

    /// The share of recent traffic that reported no round trip.
    pub(super) fn unreported_share(&self) -> f64 {
        (self.load - self.reporting_load) / self.load
    }

    /// The load over about one round trip.
    pub(super) fn load(&self) -> Rate {
        self.load
    }

    /// The part of that with trusted records.
    pub(super) fn recorded_load(&self) -> Rate {
        self.recorded_load
    }

    pub(super) fn mean_packet(&self) -> Bytes {
        self.packet
    }

    /// What the loop adds to a round trip: the wait for the next update, and for a sender's next
    /// packet, which is the only way for it to hear a new price.
    pub(super) fn sampling(&self, price: Price) -> Duration {
        self.interval + self.packet.time_at(price.rate())
    }

    /// The whole delay, on a link that aims for `target` and stamps `price`.
    pub(super) fn total(&self, target: Rate, price: Price) -> Duration {
        let rtt = blend(self.mean_rtt(), UNREPORTED_RTT, self.unreported_share());
        (rtt + self.interval + self.sampling(price))
            .max((self.packet * PACKETS_PER_DELAY).time_at(target))
    }

    /// How long an admitted flow may take to show in the load.
    pub(super) fn start_up(&self, price: Price) -> Duration {
        self.mean_rtt() + self.interval + self.sampling(price)
    }
}

fn blend(old: Duration, new: Duration, share: f64) -> Duration {
    let share = share.clamp(0.0, 1.0);
    old.mul_f64(1.0 - share) + new.mul_f64(share)
}
