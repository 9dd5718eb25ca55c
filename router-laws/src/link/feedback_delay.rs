//! How long a change of signal takes to show in the load. Every scaled gain divides by it.

use std::time::Duration;

use super::memory::RecentLoad;
use super::tuning::TUNING;
use crate::{Bytes, Price, Rate};

/// Running estimates of the parts of the delay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FeedbackDelay {
    reported_rtt: Option<Duration>,
    /// Time since any flow's round trip was known.
    silence: Duration,
    interval: Duration,
    packet: Bytes,
    load: RecentLoad,
    recorded_load: RecentLoad,
    reporting_load: RecentLoad,
}

/// The round trips that senders reported in one interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RoundTrips {
    /// Weighted by traffic: T̄, (1.6) in Kelly and Raina.
    pub mean: Duration,
    pub longest: Duration,
}

/// What went on into the queue in one interval.
#[derive(Clone, Copy)]
pub(super) struct Arrivals {
    pub elapsed: Duration,
    pub all: Bytes,
    /// The part with trusted records.
    pub recorded: Bytes,
    /// The part whose round trip is known, from records or from the flow table.
    pub reporting: Bytes,
    pub packets: f64,
    pub round_trips: Option<RoundTrips>,
}

impl FeedbackDelay {
    pub(super) fn new() -> Self {
        Self {
            reported_rtt: None,
            silence: Duration::ZERO,
            interval: Duration::ZERO,
            packet: Bytes::FULL_FRAME,
            load: RecentLoad::default(),
            recorded_load: RecentLoad::default(),
            reporting_load: RecentLoad::default(),
        }
    }

    pub(super) fn observe(&mut self, arrivals: Arrivals, target: Rate) {
        let elapsed = arrivals.elapsed;
        let least_memory = elapsed * (2 * TUNING.standing_updates as u32);
        let memory = self.reported_rtt.unwrap_or(TUNING.unreported_rtt).max(least_memory);
        let recent = elapsed.div_duration_f64(memory);
        self.load.add(arrivals.all, elapsed, memory);
        self.recorded_load.add(arrivals.recorded, elapsed, memory);
        self.reporting_load.add(arrivals.reporting, elapsed, memory);
        self.interval =
            blend(self.interval, elapsed, if self.interval.is_zero() { 1.0 } else { recent });
        if arrivals.packets > 0.0 {
            self.packet = self.packet * (1.0 - recent) + arrivals.all * (recent / arrivals.packets);
        }
        self.silence += elapsed;
        if let Some(reported) = arrivals.round_trips {
            let before = self.reported_rtt.unwrap_or(reported.mean);
            // A rise counts by its part of the link, so that a few absurd round trips cannot slow
            // the law's recovery when the load has collapsed.
            let load = self.reporting_load.get();
            let whole = if reported.mean > before { load.max(target) } else { load };
            let part = arrivals.reporting / whole.over(memory);
            self.reported_rtt = Some(blend(before, reported.mean, part));
            self.silence = Duration::ZERO;
        } else if self.silence > memory.max(TUNING.unreported_rtt) * 2 {
            // The next flow may come from anywhere.
            self.reported_rtt = None;
        }
    }

    /// T̄ of Kelly and Raina.
    pub(super) fn mean_rtt(&self) -> Duration {
        self.reported_rtt.unwrap_or(TUNING.unreported_rtt * 2)
    }

    /// The share of recent traffic that reported no round trip.
    pub(super) fn unreported_share(&self) -> f64 {
        (self.load() - self.reporting_load.get()) / self.load()
    }

    /// The load over about one round trip.
    pub(super) fn load(&self) -> Rate {
        self.load.get()
    }

    /// The part of that with trusted records.
    pub(super) fn recorded_load(&self) -> Rate {
        self.recorded_load.get()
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
        let rtt = blend(self.mean_rtt(), TUNING.unreported_rtt, self.unreported_share());
        (rtt + self.interval + self.sampling(price))
            .max((self.packet * TUNING.packets_per_delay).time_at(target))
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
