//! How a flow whose share is less than two segments a round trip is slowed with no clock and no loss.

use super::credit::Terms;
use crate::flow::Flow;
use crate::maps::CERTAIN;
use crate::packet::Segment;

/// About how long most receivers delay the acknowledgement of a lone segment. Apple's take 100 ms,
/// which earns credit, so they rest less often.
pub(super) const REST_MICROS: u32 = 40_000;
/// A rest gives no round trip. If a long one made every window a rest, none would ever correct it.
const MOST_REST_CHANCE: u32 = CERTAIN / 8 * 7;
/// Less would waste more than a tenth of the link on headers.
const LEAST_PAYLOAD_BYTES: u32 = 700;

impl Flow {
    /// Two segments keep acknowledgements coming. Where many flows of two segments would stand in the
    /// queue, some that have earned less get one. That is a rest, until the receiver's delayed
    /// acknowledgement, and the longer the queue the more of them take it. A group has no queue, so
    /// its flows rest whenever they owe as much as a rest earns.
    #[inline(always)]
    pub(super) fn least_window(&self, segment: &Segment, earned: u32, terms: &Terms<'_>) -> u32 {
        let two_segments = 2 * self.handshake.segment_bytes();
        if earned >= two_segments || segment.payload != 0 {
            return two_segments;
        }
        let queue = self.round_trip.queueing_micros().max(terms.share.queue_micros.get());
        let queue = queue.saturating_sub(terms.share.tolerated_micros.get());
        let chance = u64::from(queue) * u64::from(CERTAIN / (REST_MICROS / 2));
        let chance = chance.min(MOST_REST_CHANCE.into());
        let debt = self.policed().credit.debt();
        let owes_rest = terms.due.has_no_queue() && debt > terms.due.rate.over(REST_MICROS);
        if owes_rest || u64::from(terms.draw) < chance {
            self.round_trip.abandon(segment);
            return self.handshake.segment_bytes().saturating_sub(segment.option_bytes());
        }
        two_segments
    }
}

/// The largest segment that a window of the receiver's scale can hold exactly. A rest needs that: with
/// room for a byte more, the sender sends two segments, and the receiver answers them at once.
#[inline(always)]
pub(in crate::flow) fn in_whole_units(syn: &Segment) -> u32 {
    let (most, options) = (u32::from(syn.most_bytes), syn.option_bytes());
    let scale = if syn.scale == Segment::NO_SCALE { 0 } else { syn.scale & 15 };
    match most.saturating_sub(options) >> scale << scale {
        payload @ LEAST_PAYLOAD_BYTES.. => payload + options,
        _ => u32::MAX,
    }
}
