//! A time during which the queue has never been short, and whose that queue is.
//!
//! A round trip grows with a queue in either direction, and with a longer route. So the direction under
//! more strain acts first, and a delay counts as a queue only for as long as it answers the load.

use std::time::Duration;

use super::QueueSide;
use super::strain::STRAINED;
use crate::Rate;
use crate::link::Condition;
use crate::link::tuning::TUNING;

/// A link acts in one of this many periods while the other direction is the likelier cause.
const YIELDED_PERIODS: u32 = 3;
/// No probe strains a link so much. It is in its first slow start.
const SURGING: f64 = 2.0;
/// A delay is no queue if the load has left room for this many times its length, and it is still there.
const AMPLE_ROOM: u32 = 2;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spell {
    /// The link's when it began.
    pub strain: f64,
    /// Whether the load is well short of the estimate all the same.
    pub is_starved: bool,
    /// Whether the link's own probe brought it about.
    pub is_probed: bool,
    estimate_before: Rate,
    first_finding: Option<Rate>,
    /// By how much the queue should have shrunk since, if that was the capacity.
    room_made: Duration,
    /// `None` unless both directions have surged together.
    turn: Option<Turn>,
    /// Whether the other direction has been under more strain at some time in this period.
    is_less_strained: bool,
    yielded_periods: u32,
}

/// The direction that holds its own data goes first, since its queue answers soonest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Turn {
    First,
    Second,
}

impl Spell {
    pub(super) fn new(strain: f64, estimate_before: Rate, is_probed: bool) -> Self {
        Self { strain, is_probed, estimate_before, ..Self::default() }
    }

    pub(super) fn compare(&mut self, opposite: Condition, side: QueueSide, load: Rate) {
        self.is_less_strained |= self.strain < STRAINED && opposite.strain > self.strain * STRAINED
            || opposite.is_probing && !self.is_probed && self.strain < SURGING;
        if self.turn.is_none() && self.strain.min(opposite.strain) > SURGING {
            let is_first =
                side == QueueSide::Downstream || side == QueueSide::Either && load < opposite.load;
            self.turn = Some(if is_first { Turn::First } else { Turn::Second });
        }
    }

    /// Ends a period, and says whether it is left to the other direction. That one's queue `is_proven`, or
    /// only likely.
    pub(super) fn yields(&mut self, is_proven: bool) -> bool {
        let is_less_strained = std::mem::take(&mut self.is_less_strained);
        let is_likely = match self.has_finding() {
            true => self.turn == Some(Turn::First),
            false => is_less_strained || self.turn == Some(Turn::Second),
        };
        self.yielded_periods = if is_proven || is_likely { self.yielded_periods + 1 } else { 0 };
        !self.yielded_periods.is_multiple_of(YIELDED_PERIODS)
    }

    /// Takes note of what a period of this `length` `delivered`, and says whether a `queue` that has not
    /// changed should have gone by now.
    pub(super) fn has_made_room(
        &mut self,
        delivered: Rate,
        length: Duration,
        queue: Duration,
    ) -> bool {
        let first = *self.first_finding.get_or_insert(delivered);
        self.room_made += length.mul_f64((1.0 - delivered / first).max(0.0));
        self.room_made > queue * AMPLE_ROOM + TUNING.absorbed || delivered < first * 0.5
    }

    pub(super) fn has_finding(&self) -> bool {
        self.first_finding.is_some()
    }

    /// Whether the link should drain it before there is a finding. A full one does, as acknowledgements that a
    /// queue has bunched make one in its direction too.
    pub(super) fn concerns(&self, full_strain: f64) -> bool {
        !self.is_doubtful() && (self.strain > full_strain || !self.is_less_strained)
    }

    /// Whether its finding may have been the other direction's doing, and is to be made again alone.
    pub(super) fn is_doubtful(&self) -> bool {
        self.turn == Some(Turn::Second)
    }

    /// What to go back to, if the delay was no queue. The link has delivered its first finding all the same.
    pub(super) fn estimate_before(&self) -> Rate {
        self.estimate_before.max(self.first_finding.unwrap_or_default())
    }
}
