//! The window that makes a flow send at its share.
//!
//! A sender that fills its window sends one window in each round trip. So the window is the share of
//! the flow's shortest round trip, plus a trim: a part of the *credit*, which is what the share has
//! earned less what was acknowledged. The trim makes the rate exact whatever the true round trip.

use super::sighting::Due;
use super::{Flow, Micros};
use crate::frame::forget;
use crate::framing::Framing;
use crate::maps::{CERTAIN, Share};
use crate::packet::Segment;
use crate::shared::Shared;

/// Room for a host's batching and scheduling, which on a LAN outlast the round trip.
const SLACK_MICROS: u32 = 2000;
/// About how long a receiver delays the acknowledgement of a lone segment.
const REST_MICROS: u32 = 40_000;
/// A rest gives no round trip. If a long one made every window a rest, none would ever correct it.
const MOST_REST_CHANCE: u32 = CERTAIN / 8 * 7;
/// The trim is this part of the credit. With all of it, each gap in the acknowledgements came back as
/// a burst, and bursts made new gaps.
const TRIM_PART: i64 = 4;

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Credit {
    /// Signed, and counted as on the wire.
    bytes: Shared<u32>,
    last_earned: Shared<u32>,
}

/// What the link brings to one acknowledgement.
pub(super) struct Terms<'a> {
    pub share: &'a Share,
    pub due: &'a Due,
    /// What a full segment of the flow takes on the link.
    pub full_wire_bytes: u32,
    /// Random, and below [`CERTAIN`].
    pub draw: u32,
    pub now: Micros,
}

impl Credit {
    #[inline(always)]
    pub(super) fn clear(&self, now: Micros) {
        self.bytes.set(0);
        self.last_earned.set(now.0);
    }

    /// The microseconds since the last acknowledgement.
    #[inline(always)]
    pub(super) fn idle(&self, now: Micros) -> u32 {
        now.since(&self.last_earned)
    }
}

impl Flow {
    /// A little more than the share of the present round trip, in bytes on the wire. It is also no more
    /// than the link can absorb beyond what the flow has shown that it sends, since a sender in slow
    /// start spends its window at twice the link's rate.
    #[inline(never)]
    pub(super) fn most_window(&self, segment: &Segment, terms: &Terms<'_>) -> u32 {
        // A window that grew with the link's own queue would keep it there.
        let queue = terms.share.queue_micros.get().min(self.round_trip.queueing_micros());
        // Until a loss is repaired, the window must hold what follows it as well.
        let round_trip =
            self.round_trip.micros().saturating_sub(queue) << u32::from(segment.has_sack());
        let shown = self.pace.rate().over(round_trip) + terms.due.growth_bytes;
        terms.due.rate.over(round_trip + round_trip / 8 + SLACK_MICROS).min(shown)
    }

    #[inline(never)]
    pub(super) fn earned_window(&self, segment: &Segment, most: u32, terms: &Terms<'_>) -> u32 {
        let ((payload, frame), rate) = (self.full_segment(segment, terms), terms.due.rate);
        let untrimmed = i64::from(rate.over(self.round_trip.shortest_micros()));
        let trimmed =
            untrimmed + (i64::from(self.credit.bytes.get().cast_signed()) >> TRIM_PART.ilog2());
        // What is beyond a loss is not acknowledged yet, so the credit says nothing.
        let window = if segment.has_sack() { trimmed + untrimmed } else { trimmed };
        (window.max(0).min(most.into()).cast_unsigned() * payload / frame) as u32
    }

    /// Two segments keep acknowledgements coming. Where many flows of two segments would stand in the
    /// queue, some that have earned less get one. That is a rest, until the receiver's delayed
    /// acknowledgement, and the longer the queue the more of them take it. A group has no queue, so
    /// its flows rest whenever they owe as much as a rest earns.
    #[inline(never)]
    pub(super) fn least_window(&self, segment: &Segment, earned: u32, terms: &Terms<'_>) -> u32 {
        let queue = self.round_trip.queueing_micros().max(terms.share.queue_micros.get());
        let queue = queue.saturating_sub(terms.share.tolerated_micros.get());
        let chance = u64::from(queue) * u64::from(CERTAIN / (REST_MICROS / 2));
        let chance = chance.min(MOST_REST_CHANCE.into());
        let is_ahead = earned < 2 * self.handshake.segment_bytes();
        let debt = self.credit.bytes.get().cast_signed().saturating_neg().max(0).cast_unsigned();
        let owes_rest = terms.due.has_no_queue() && debt > terms.due.rate.over(REST_MICROS);
        if is_ahead && (owes_rest || u64::from(terms.draw) < chance) && segment.payload == 0 {
            self.round_trip.abandon(segment);
            return self.handshake.segment_bytes().saturating_sub(segment.option_bytes());
        }
        2 * self.handshake.segment_bytes()
    }

    /// Earns credit for the time since the last acknowledgement, and pays for the `newly` acknowledged
    /// bytes. Returns the debt that is written off.
    #[inline(never)]
    pub(super) fn settle_credit(
        &self,
        segment: &Segment,
        newly: u32,
        most: u32,
        terms: &Terms<'_>,
    ) -> u32 {
        let ((payload, frame), rate) = (self.full_segment(segment, terms), terms.due.rate);
        let credit = i64::from(self.credit.bytes.get().cast_signed())
            + i64::from(rate.over(terms.now.lap(&self.credit.last_earned)))
            - (u64::from(newly) * frame / payload).cast_signed();
        let untrimmed = i64::from(rate.over(self.round_trip.shortest_micros()));
        let least = 2 * self.handshake.segment_bytes();
        // Credit that could not widen the window lapses, and so does debt that could not narrow it.
        let highest = (TRIM_PART * (i64::from(most) - untrimmed)).max(least.into());
        // A receiver may answer a few rests at once, and a group has no queue to hold those segments.
        let unrested = if terms.due.has_no_queue() { terms.due.burst_bytes } else { 2 * least };
        let reserve =
            TRIM_PART * untrimmed + i64::from(rate.over(REST_MICROS)) + i64::from(unrested);
        let (highest, reserve) = (highest.min(i32::MAX.into()), reserve.min(i32::MAX.into()));
        self.credit.bytes.set(credit.min(highest).max(-reserve) as u32);
        if credit >= -reserve {
            // A flow that rests is always a little in debt.
            let usual = if terms.due.has_no_queue() { rate.over(REST_MICROS) } else { 0 };
            self.handshake
                .set_overdrawn(self.handshake.is_overdrawn() && credit < -i64::from(usual));
            return 0;
        }
        // A large scale rounds the edge forward faster than acknowledgements catch up with it, and a
        // receiver that acknowledges what it has not got opens its own window. What else is left
        // over waits in the link's queue, but a group has none.
        let is_out_of_hand = self.window.open() > 2 * least
            || self.window.is_anticipated_by(segment)
            || terms.due.has_no_queue();
        self.handshake.set_overdrawn(is_out_of_hand);
        if is_out_of_hand { 0 } else { (-reserve - credit) as u32 }
    }

    /// What `segment` is the first to acknowledge, in bytes on the wire.
    #[inline(never)]
    pub(super) fn newly_delivered(&self, segment: &Segment, terms: &Terms<'_>) -> u64 {
        let (payload, frame) = self.full_segment(segment, terms);
        u64::from(self.window.news_in(segment)) * frame / payload
    }

    /// Data has the same headers as its acknowledgements.
    #[inline(always)]
    pub(super) fn full_wire_bytes(&self, segment: &Segment, framing: Framing) -> u32 {
        let base = self.handshake.segment_bytes() + u32::from(segment.fixed_header_bytes);
        forget(if framing == Framing::NONE { base } else { framing.wire_bytes(base) })
    }

    /// The payload of a full segment, and its size on the wire. The options come out of the segment.
    #[inline(always)]
    fn full_segment(&self, segment: &Segment, terms: &Terms<'_>) -> (u64, u64) {
        let payload = self.handshake.segment_bytes().saturating_sub(segment.option_bytes());
        (u64::from(payload | 1), u64::from(terms.full_wire_bytes | 1))
    }
}
