//! How much round trips vary with no queue to explain it, as they do over a radio.
//!
//! While a queue grows, every sample lies above its flow's estimate, and while it drains, below. Jitter
//! puts them on both sides at once.

use std::time::Duration;

/// A stretch has at least this many samples, and lasts so many feedback delays.
const STRETCH: (u64, u32) = (6, 4);
/// The median of so many stretches leaves out those in which a queue turned.
const STRETCHES: usize = 3;
/// The standard deviation of normal noise, over the mean part of it that lies below an estimate.
const DEVIATION_FACTOR: f64 = 3.0;
/// The times in which the result follows that median up, and down. A radio has calm moments.
const MEMORIES: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(3));

/// Senders that pace themselves, as BBR does, scatter round trips by this much on any line.
const SENDERS_DEVIATION: Duration = Duration::from_micros(2500);
/// A path may be silent for this many standard deviations beyond that, up to this time.
const SILENCE: (u32, Duration) = (4, Duration::from_millis(100));

/// How far some samples lay from their estimates, summed for each side.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Scatter {
    pub samples: u64,
    pub above: Duration,
    pub below: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Jitter {
    stretch: Scatter,
    age: Duration,
    /// The newest first.
    recent: [Duration; STRETCHES],
    deviation: Duration,
}

impl Jitter {
    pub(super) fn observe(&mut self, new: Scatter, elapsed: Duration, delay: Duration) {
        let Scatter { samples, above, below } = &mut self.stretch;
        *samples = samples.saturating_add(new.samples);
        (*above, *below) = (above.saturating_add(new.above), below.saturating_add(new.below));
        self.age = self.age.saturating_add(elapsed);
        if *samples < STRETCH.0 || self.age < delay * STRETCH.1 {
            return;
        }
        self.recent.rotate_right(1);
        self.recent[0] = (*above).min(*below).mul_f64(DEVIATION_FACTOR / *samples as f64);
        let mut sorted = self.recent;
        sorted.sort_unstable();
        let median = sorted[STRETCHES / 2];
        let memory = if median > self.deviation { MEMORIES.0 } else { MEMORIES.1 };
        let kept = (-self.age.div_duration_f64(memory)).exp();
        self.deviation = self.deviation.mul_f64(kept) + median.mul_f64(1.0 - kept);
        (self.stretch, self.age) = Default::default();
    }

    /// The standard deviation of a round trip.
    pub(super) fn deviation(&self) -> Duration {
        self.deviation
    }
}

/// That of the sum of two halves.
pub(super) fn of_both(halves: &[Jitter; 2]) -> Duration {
    let [upstream, downstream] = halves.each_ref().map(|half| half.deviation.as_secs_f64());
    Duration::from_secs_f64(upstream.hypot(downstream))
}

/// How long a window must keep its flow going without an acknowledgement.
pub(super) fn silence(halves: &[Jitter; 2]) -> Duration {
    (of_both(halves).saturating_sub(SENDERS_DEVIATION) * SILENCE.0).min(SILENCE.1)
}
