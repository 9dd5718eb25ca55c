//! What a link has been seen to deliver while its queue stood, and how far that can be relied on.

use std::time::Duration;

use crate::Rate;

/// A finding lasts once so many in a row agree.
const LASTING_COUNT: u32 = 3;
const AGREEING_PART: f64 = 0.9;
/// Those of a line that does not move agree this closely.
const STEADY_PART: f64 = 0.96;
/// The best is remembered for this long of a full line.
const BEST_MEMORY: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Default)]
pub(super) struct Findings {
    last: Option<Rate>,
    /// How many in a row were below the range's top, and agreed.
    count: u32,
    /// That of the latest queue which drained.
    accepted: Option<Rate>,
    /// How many such queues in a row have agreed with the one before.
    agreements: u32,
    /// The highest that a second queue has confirmed, with its age. One alone may have been another link's.
    best: Option<(Rate, Duration)>,
}

impl Findings {
    /// As if `rate` had just been confirmed.
    pub(super) fn from(rate: Rate) -> Self {
        let (last, best) = (Some(rate), Some((rate, Duration::ZERO)));
        Self { last, accepted: last, best, ..Self::default() }
    }

    pub(super) fn add(&mut self, delivered: Rate, is_below_top: bool) {
        // A machine that stalls delivers less too, but never the same three times.
        let goes_on = self.count >= LASTING_COUNT || agree(self.last, delivered);
        let count = if goes_on { self.count.saturating_add(1) } else { 1 };
        (self.last, self.count) = (Some(delivered), if is_below_top { count } else { 0 });
    }

    /// The queue that gave the last finding has drained, so it was the link's. Returns the agreements.
    pub(super) fn accept(&mut self) -> u32 {
        if let Some((found, earlier)) =
            self.last.zip(std::mem::replace(&mut self.accepted, self.last))
        {
            let agrees = earlier.min(found) > earlier.max(found) * STEADY_PART;
            self.agreements = if agrees { self.agreements.saturating_add(1) } else { 0 };
            let holds = |(best, age): &(Rate, Duration)| {
                *age < BEST_MEMORY && !agree(Some(*best), found) && *best > found
            };
            self.best = self.best.filter(holds).or(Some((found, Duration::ZERO)));
        }
        self.agreements
    }

    /// It has not drained, so it was not.
    pub(super) fn reject(&mut self) {
        (self.last, self.count) = (self.accepted, 0);
    }

    /// The load that they were made with has gone.
    pub(super) fn lapse(&mut self) {
        (self.last, self.accepted) = (self.best(), self.best());
    }

    /// The line has been full for `elapsed`.
    pub(super) fn age(&mut self, elapsed: Duration) {
        self.best = self.best.map(|(best, age)| (best, age.saturating_add(elapsed)));
    }

    pub(super) fn last(&self) -> Option<Rate> {
        self.last
    }

    pub(super) fn lasting(&self) -> Option<Rate> {
        self.last.filter(|_| self.count >= LASTING_COUNT)
    }

    pub(super) fn best(&self) -> Option<Rate> {
        self.best.map(|(best, _)| best)
    }
}

fn agree(earlier: Option<Rate>, later: Rate) -> bool {
    earlier.is_some_and(|earlier| earlier.min(later) > earlier.max(later) * AGREEING_PART)
}
