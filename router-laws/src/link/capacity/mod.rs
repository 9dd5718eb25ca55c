//! Finds the capacity of a link from its real queue.
//!
//! While a queue stands, the link delivers its capacity. While none does, only more load can show
//! whether the capacity has risen. docs/capacity.md has the rules.

mod echoes;
mod findings;
mod gauge;
mod period;
mod probe;
mod spell;
mod strain;

use std::time::Duration;

pub use self::echoes::Echo;
use self::findings::Findings;
use self::gauge::{Gauge, Reading};
use self::period::Period;
pub use self::period::QueueSide;
use self::probe::{Probe, Step};
use self::spell::Spell;
use self::strain::{STRAINED, Strain};
use super::Measurement;
use super::tuning::TUNING;
use crate::units::RateRange;
use crate::{Bytes, Price, Rate};

/// A finding takes this many feedback delays. A flow's estimate of its round trip lags by about two, and
/// that of echoes by one.
const PERIOD_DELAYS: u32 = 4;
const ECHOED_PERIOD_DELAYS: u32 = 3;
/// With echoes, a feedback delay is at least this many frames, so that one more or less is 2% of a period.
const LEAST_DELAY_FRAMES: f64 = 16.0;
/// A queue that keeps this part of its length for a period is not draining.
const STEADY_PART: f64 = 0.8;
/// From this part of the target on, the estimate is what holds flows back.
const FULL_PART: f64 = 0.85;
/// A fixed capacity is taken to be at most this many times too high.
const MOST_ERROR: f64 = 8.0;
/// One flow with this part of the load may be all that has met the queue.
const LONE_PART: f64 = 0.75;
/// When the link has not been full for this long, its estimate goes back up to the best that is confirmed.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// An estimate that holds flows back for this long, with nothing to show the queue, is forgotten.
const BLIND_LIFETIME: Duration = Duration::from_secs(120);
/// The time between echoes while the line may be full, and while it only carries something.
const ECHO_PERIODS: (Duration, Duration) = (Duration::from_millis(25), Duration::from_millis(400));
/// A line is idle, and gets no echoes, below this load.
const LEAST_ECHOED_LOAD: Rate = Rate::from_bps(25e3);
/// A longer interval can hide a pause, which would count as a low capacity.
pub const LONGEST_FINDING_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone, Debug)]
pub(super) struct CapacityFinder {
    range: RateRange,
    side: QueueSide,
    estimate: Rate,
    gauge: Gauge,
    reading: Reading,
    period: Period,
    spell: Option<Spell>,
    findings: Findings,
    probe: Probe,
    strain: Strain,
    since_full: Duration,
    /// For how long it has had a load, and no reading of the queue.
    blind_for: Duration,
    /// Whether the qdisc showed the last queue, so that its being empty means something.
    is_qdisc_the_queue: bool,
    baseline: u8,
    /// The busy weight when the link was last full. It fades while there is no queue.
    full_weight: f64,
}

/// What the rest of the controller knows.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub delay: Duration,
    /// The standard deviation of the flows' round trips, on the link's side.
    pub jitter: Duration,
    pub utilization: f64,
    /// Over about a round trip.
    pub load: Rate,
    pub fastest_flow: Rate,
    pub busy_weight: f64,
}

impl CapacityFinder {
    pub(super) fn new(range: RateRange, side: QueueSide, baseline: u8) -> Self {
        Self {
            range,
            side,
            estimate: range.highest(),
            gauge: Gauge::default(),
            reading: Reading::default(),
            period: Period::default(),
            spell: None,
            findings: Findings::default(),
            probe: Probe::default(),
            strain: Strain::default(),
            since_full: Duration::ZERO,
            blind_for: Duration::ZERO,
            is_qdisc_the_queue: false,
            baseline,
            full_weight: 0.0,
        }
    }

    pub(super) fn searches(&self, range: RateRange, side: QueueSide) -> bool {
        (self.range, self.side) == (range, side)
    }

    pub(super) fn side(&self) -> QueueSide {
        self.side
    }

    /// Returns the estimate.
    pub(super) fn update(&mut self, measured: &Measurement, link: Circumstances) -> Rate {
        let least = (Bytes::FULL_FRAME * LEAST_DELAY_FRAMES).time_at(self.estimate);
        let echoed = self.gauge.echoed_round_trip().map(|time| time + ECHO_PERIODS.0);
        let step = Step { elapsed: measured.elapsed, delay: echoed.unwrap_or(link.delay) };
        let link =
            Circumstances { delay: echoed.map_or(link.delay, |time| time.max(least)), ..link };
        self.period.add(measured, self.reading.queue());
        self.reading = self.gauge.read(measured, (self.estimate, self.side), link);
        self.strain.observe(measured, link.delay);
        self.follow_queue(measured, link);
        let full_load = self.estimate * (link.utilization * FULL_PART);
        // Windows that exclude a short queue ask for less than passes.
        let is_full = link.load.max(self.strain.passing()) >= full_load;
        match &mut self.spell {
            Some(spell) => {
                spell.is_starved = link.load < full_load;
                spell.compare(measured.opposite, self.side, link.load);
            }
            None if is_full => self.raise(step, measured.opposite.is_probing),
            None => self.full_weight *= (-step.part()).exp(),
        }
        if link.load >= full_load {
            self.full_weight = link.busy_weight;
        }
        self.grow_old(step.elapsed, is_full);
        self.estimate
    }

    /// Returns the estimate, which is the top of the range again.
    pub(super) fn forget(&mut self) -> Rate {
        *self = Self::new(self.range, self.side, self.baseline);
        self.estimate
    }

    /// Returns the estimate. A fixed capacity needs no help.
    pub(super) fn resume(&mut self, found: Rate) -> Rate {
        if self.has_range() {
            self.set(found);
            self.findings = Findings::from(self.estimate);
        }
        self.estimate
    }

    pub(super) fn learned(&self) -> Option<Rate> {
        self.findings.best().filter(|_| self.has_range())
    }

    /// The real queue, where there is reason to take it for the link's. A probe must let its queue grow
    /// until it shows.
    pub(super) fn queue(&self) -> Duration {
        let is_own = match self.spell {
            Some(spell) => spell.has_finding() || spell.concerns(FULL_PART) && !self.only_answers(),
            None => !self.probe.has_moved() && self.estimate < self.range.highest(),
        };
        if is_own { self.reading.queue() } else { Duration::ZERO }
    }

    /// The real queue, where more than the round trips shows that it is in this direction: the qdisc
    /// does, or a `load` beyond the `utilization` of even the highest capacity.
    pub(super) fn proven_queue(&self, load: Rate, utilization: f64) -> Duration {
        match load > self.range.highest() * utilization {
            true => self.reading.queue(),
            false => self.reading.in_qdisc.unwrap_or_default(),
        }
    }

    /// As [`super::Condition::strain`].
    pub(super) fn strain(&self) -> f64 {
        let own = self.strain.at(self.findings.last().or(self.range.fixed()), self.lowest());
        match self.spell {
            Some(spell) => spell.strain,
            None if self.is_probing() => own.max(STRAINED * STRAINED),
            None if self.can_see() => own,
            None => 0.0,
        }
    }

    pub(super) fn is_probing(&self) -> bool {
        self.probe.has_begun()
            && self.estimate < self.range.highest()
            && self.since_full < TUNING.patience
    }

    pub(super) fn echo_period(&self) -> Option<Duration> {
        let (load, half_full) = (self.strain.load(), self.findings.last().map(|found| found * 0.5));
        let may_fill = self.spell.is_some() || load > half_full.unwrap_or(self.lowest());
        let period = if may_fill { ECHO_PERIODS.0 } else { ECHO_PERIODS.1 };
        (self.has_range() && load > LEAST_ECHOED_LOAD).then_some(period)
    }

    pub(super) fn is_blind(&self) -> bool {
        self.blind_for > IDLE_TIME
    }

    /// A load that has fallen behind a queue is no sign that flows have left.
    pub(super) fn least_weight(&self) -> f64 {
        if self.spell.is_some_and(|spell| spell.is_starved) { self.full_weight } else { 0.0 }
    }

    pub(super) fn lasting_finding(&self) -> Option<Rate> {
        self.findings.lasting()
    }

    pub(super) fn baseline(&self) -> u8 {
        self.baseline
    }

    fn follow_queue(&mut self, measured: &Measurement, link: Circumstances) {
        let (queue, before) = (self.reading.queue(), self.estimate);
        let is_queued = queue > self.tolerated_queue() / if self.spell.is_some() { 2 } else { 1 };
        let has_paused = self.period.has_paused(is_queued.then_some(queue))
            || measured.elapsed > LONGEST_FINDING_INTERVAL;
        if is_queued != self.spell.is_some() {
            self.begin_or_end_spell();
        } else if !has_paused && self.period.is_over() {
            self.conclude(link);
        } else if !has_paused {
            return;
        }
        // The queue is a part of the delay, and a long one is no reason to wait longer.
        let queue = self.reading.queue();
        let is_echoed = self.gauge.echoed_round_trip().is_some();
        let delays = if is_echoed { ECHOED_PERIOD_DELAYS } else { PERIOD_DELAYS };
        let length = link.delay.saturating_sub(queue).max(link.delay / 2) * delays;
        self.period = Period::new(length, queue);
        // For a round trip more, the queue still answers the load from before a cut.
        if self.side != QueueSide::Upstream && is_clearly_below(self.estimate, before) {
            self.period.postpone(link.delay);
        }
    }

    fn begin_or_end_spell(&mut self) {
        let Some(spell) = self.spell.take() else {
            let unprobed = self.findings.last().filter(|_| self.is_probing());
            self.spell = Some(Spell::new(
                self.strain(),
                unprobed.unwrap_or(self.estimate),
                self.is_probing() && self.probe.has_moved(),
            ));
            return;
        };
        if spell.is_doubtful() {
            self.findings.reject();
            self.set(spell.estimate_before());
        } else if spell.has_finding() {
            let agreements = self.findings.accept();
            // A range says that the line moves, and its user wants that followed.
            if self.range == RateRange::ANY && spell.is_probed {
                self.probe = Probe::after_agreements(agreements);
            }
        }
        if !self.has_range() && self.lasting_finding().is_none() {
            self.estimate = self.range.highest();
        }
    }

    fn conclude(&mut self, link: Circumstances) {
        let (queue, before) = (self.reading.queue(), self.period.first_queue);
        let [surely_delivered, delivered] = self.period.delivered(self.side, queue);
        let has_finding = self.spell.is_some_and(|spell| spell.has_finding());
        let is_opposite = self.only_answers() && !has_finding
            || self.gauge.unexplained(self.reading) <= self.tolerated_queue() / 2
                && is_clearly_below(delivered, self.range.highest());
        let is_at_bottom =
            self.estimate <= self.lowest() && is_clearly_below(delivered, self.lowest());
        let is_draining = queue < before.mul_f64(STEADY_PART);
        let Some(spell) = self.spell.as_mut().filter(|_| !is_draining) else {
            // The link has carried this much, queue or none.
            if self.side == QueueSide::Upstream && delivered > self.estimate {
                self.set(delivered);
            }
            return;
        };
        if spell.yields(is_opposite) {
            return;
        }
        // A real queue shrinks when the load does, unless the link slows down at the same pace.
        let has_made_room = spell.has_made_room(surely_delivered, self.period.elapsed(), queue);
        let ignores_load = queue.mul_f64(STEADY_PART) < before && (has_made_room || is_at_bottom);
        let estimate_before = spell.estimate_before();
        if is_opposite || ignores_load || delivered < self.least_believable(link) {
            self.disown(estimate_before);
        } else {
            self.find(delivered);
        }
    }

    fn find(&mut self, delivered: Rate) {
        let top = self.range.highest();
        let is_lower = is_clearly_below(delivered, top);
        self.set(if is_lower { delivered } else { top });
        self.findings.add(if is_lower { delivered } else { top }, is_lower);
        self.probe = Probe::default();
        self.is_qdisc_the_queue = self.reading.in_qdisc > Some(TUNING.tolerated_queue);
    }

    /// The delay is not this link's: a route has changed, or the queue is somewhere else.
    fn disown(&mut self, estimate_before: Rate) {
        self.gauge.disown();
        self.baseline = self.baseline.wrapping_add(1);
        (self.reading, self.spell) = (Reading::default(), None);
        self.findings.reject();
        self.set(estimate_before);
    }

    fn raise(&mut self, step: Step, is_opposite_probing: bool) {
        if self.can_see() {
            let factor = self.probe.advance(step, is_opposite_probing);
            self.set(self.estimate * factor);
        }
        if self.estimate == self.range.highest() && self.probe.is_at_steepest() {
            self.findings = Findings::default();
        }
    }

    fn grow_old(&mut self, elapsed: Duration, is_full: bool) {
        let is_blind =
            !self.can_see() && self.has_range() && self.strain.own_load() > self.lowest();
        let aged = |age: Duration, goes_on| {
            if goes_on { age.saturating_add(elapsed) } else { Duration::ZERO }
        };
        self.since_full = aged(self.since_full, !is_full && self.spell.is_none());
        self.blind_for = aged(self.blind_for, is_blind);
        if is_full {
            self.findings.age(elapsed);
        }
        if is_full && self.blind_for > BLIND_LIFETIME
            || !self.has_range() && self.since_full > BLIND_LIFETIME
        {
            self.forget();
        } else if self.has_range() && self.since_full > IDLE_TIME {
            // A low finding may have been one server's, and must not hold the next load back.
            self.findings.lapse();
            self.set(self.learned().unwrap_or(Rate::MAX).max(self.estimate));
        }
    }

    /// While nothing is known of a line, its load says how long a frame takes.
    fn tolerated_queue(&self) -> Duration {
        let is_unknown = self.estimate == RateRange::ANY.highest();
        let rate = if is_unknown { self.strain.load().max(self.lowest()) } else { self.estimate };
        TUNING.tolerated_queue + (Bytes::FULL_FRAME * 2.0).time_at(rate)
    }

    /// Whether it carries little but acknowledgements, which fall with the other direction's load.
    fn only_answers(&self) -> bool {
        self.strain.own_load() < self.lowest().min(self.strain.load() * 0.5)
    }

    fn can_see(&self) -> bool {
        self.reading.in_round_trips.is_some()
            || self.is_qdisc_the_queue && self.reading.in_qdisc.is_some()
    }

    /// A queue that stands at a lower load is somewhere else. One flow alone cannot overturn a
    /// capacity that the user is sure of.
    fn least_believable(&self, link: Circumstances) -> Rate {
        let is_lone = link.fastest_flow > link.load * LONE_PART
            && self.reading.in_qdisc <= Some(TUNING.tolerated_queue);
        match self.range.fixed() {
            Some(capacity) if is_lone => capacity * 0.5,
            _ => self.lowest() * 0.5,
        }
    }

    fn has_range(&self) -> bool {
        self.range.fixed().is_none()
    }

    fn lowest(&self) -> Rate {
        let below_fixed =
            |capacity: Rate| (capacity * MOST_ERROR.recip()).max(Price::WIRE_MAX.rate());
        self.range.fixed().map_or(self.range.lowest(), below_fixed)
    }

    fn set(&mut self, estimate: Rate) {
        self.estimate = estimate.max(self.lowest()).min(self.range.highest());
    }
}

/// By more than the error of one period's measurement.
fn is_clearly_below(delivered: Rate, capacity: Rate) -> bool {
    delivered < capacity * 0.97
}
