//! How hard a link is pushed, which decides whose a queue is that both directions see.

use std::time::Duration;

use crate::Rate;
use crate::link::Measurement;
use crate::link::memory::{Fastest, RecentLoad};
use crate::link::tuning::TUNING;

/// A strain above this is more than the error of measuring a load.
pub(super) const STRAINED: f64 = 1.03;
/// A load counts as carried once no queue has come of it for this long, or up to twice that.
const PROOF_TIME: Duration = Duration::from_millis(750);
/// What has been carried fades in this time.
const CARRIED_MEMORY: Duration = Duration::from_secs(20);
/// A steady load with no finding is less likely to fill its line than one that has filled it before.
const STEADY_STRAIN: f64 = 0.8;

#[derive(Clone, Debug, Default)]
pub(super) struct Strain {
    load: RecentLoad,
    peak: Fastest,
    opposite_peak: Fastest,
    /// The highest in this proof time, and in the one before.
    unproven: [Rate; 2],
    age: Duration,
    carried: Rate,
}

impl Strain {
    pub(super) fn observe(&mut self, measured: &Measurement, delay: Duration) {
        let elapsed = measured.elapsed;
        self.load.add(measured.recorded + measured.plain, elapsed, delay);
        self.opposite_peak.add(measured.opposite.load, elapsed, TUNING.patience);
        self.peak.add(self.load.get(), elapsed, delay * 2);
        self.unproven[0] = self.unproven[0].max(self.own_load());
        self.age = self.age.saturating_add(elapsed);
        if self.age >= PROOF_TIME {
            let faded = self.carried * (-self.age.div_duration_f64(CARRIED_MEMORY)).exp();
            self.carried = faded.max(self.unproven[1]);
            (self.unproven, self.age) = ([Rate::ZERO, self.unproven[0]], Duration::ZERO);
        }
    }

    /// What has lately passed.
    pub(super) fn passing(&self) -> Rate {
        self.load.get()
    }

    /// The highest of the last few feedback delays.
    pub(super) fn load(&self) -> Rate {
        self.peak.get()
    }

    /// The part of that which the other direction's acknowledgements cannot explain.
    pub(super) fn own_load(&self) -> Rate {
        self.load() - self.opposite_peak.get() * TUNING.answer_part
    }

    /// The load over the `capacity`, or over what the link has carried, which is no less than `lowest`.
    pub(super) fn at(&self, capacity: Option<Rate>, lowest: Rate) -> f64 {
        match capacity {
            Some(capacity) => self.load() / capacity,
            None => self.own_load() / self.carried.max(lowest) * STEADY_STRAIN,
        }
    }
}
