//! The window that makes a flow send at its share.
//!
//! A sender that fills its window sends one window in each round trip. So the window is the share of
//! the flow's shortest round trip, plus a trim: a part of the *credit*, which is what the share has
//! earned less what was acknowledged. The trim makes the rate exact whatever the true round trip.

use super::rest::REST_MICROS;
use crate::flow::clock::Moment;
use crate::flow::full_segment::FullSegment;
use crate::flow::sighting::Due;
use crate::flow::{Flow, Micros};
use crate::maps::Share;
use crate::packet::Segment;
use crate::shared::Shared;

/// Room for a host's batching and scheduling, which on a LAN outlast the round trip.
const SLACK_MICROS: u32 = 2000;
/// The trim is this part of the credit. With all of it, each gap in the acknowledgements came back as
/// a burst, and bursts made new gaps.
const TRIM_PART: i64 = 4;

#[derive(Debug, Default)]
#[repr(C)]
pub(in crate::flow) struct Credit {
    /// Signed, and counted as on the wire.
    bytes: Shared<u32>,
    last_earned: Shared<u32>,
}

/// In bytes on the wire: the share of the shortest round trip, and the most that a trim makes of it.
#[derive(Clone, Copy)]
pub(super) struct Span {
    untrimmed: u32,
    most: u32,
}

/// What the link brings to one acknowledgement.
pub(super) struct Terms<'a> {
    pub share: &'a Share,
    pub due: &'a Due,
    pub full: FullSegment,
    /// Random, and below [`crate::maps::CERTAIN`].
    pub draw: u32,
    pub now: &'a Moment,
}

impl Credit {
    #[inline(always)]
    pub(in crate::flow) fn clear(&self, now: Micros) {
        self.bytes.set(0);
        self.last_earned.set(now.0);
    }

    #[inline(always)]
    pub(super) fn debt(&self) -> u32 {
        self.bytes.get().cast_signed().saturating_neg().max(0).cast_unsigned()
    }

    /// The microseconds since the last acknowledgement.
    #[inline(always)]
    pub(in crate::flow) fn idle(&self, now: Micros) -> u32 {
        now.since(&self.last_earned)
    }
}

impl Flow {
    /// The most is a little more than the share of the present round trip. It is also no more
    /// than the link can absorb beyond what the flow has shown that it sends, since a sender in slow
    /// start spends its window at twice the link's rate.
    #[inline(always)]
    pub(super) fn span(&self, segment: &Segment, terms: &Terms<'_>) -> Span {
        let shortest = self.round_trip.shortest_micros();
        // Until a loss is repaired, the window must hold what follows it as well.
        let round_trip = self.path_micros(terms.share) << u32::from(segment.has_sack());
        let shown = self.pace.rate().over(round_trip) + terms.due.growth_bytes;
        let most = terms.due.rate.over(round_trip + round_trip / 8 + SLACK_MICROS).min(shown);
        let (untrimmed, full) = (terms.due.rate.over(shortest), terms.full.wire_bytes);
        // A receiver that waits for a pair keeps one segment of the window out of use.
        Span { untrimmed, most: if untrimmed >= 2 * full { most + full } else { most } }
    }

    #[inline(always)]
    pub(super) fn earned_window(&self, segment: &Segment, span: Span, terms: &Terms<'_>) -> u32 {
        let untrimmed = i64::from(span.untrimmed);
        let trimmed = untrimmed
            + (i64::from(self.policed().credit.bytes.get().cast_signed()) >> TRIM_PART.ilog2());
        // What is beyond a loss is not acknowledged yet, so the credit says nothing.
        let window = if segment.has_sack() { trimmed + untrimmed } else { trimmed };
        terms.full.payload_in(window.max(0).min(span.most.into()).cast_unsigned())
    }

    /// Earns credit for the time since the last acknowledgement, and pays for what was `delivered`
    /// on the wire. Returns the debt that is written off.
    #[inline(always)]
    pub(super) fn settle_credit(
        &self,
        segment: &Segment,
        delivered: u64,
        span: Span,
        terms: &Terms<'_>,
    ) -> u32 {
        let (rate, untrimmed) = (terms.due.rate, i64::from(span.untrimmed));
        let credit = i64::from(self.policed().credit.bytes.get().cast_signed())
            + i64::from(rate.over(terms.now.micros.lap(&self.policed().credit.last_earned)))
            - delivered.cast_signed();
        let least = 2 * self.handshake.segment_bytes();
        // Credit that could not widen the window lapses, and so does debt that could not narrow it.
        let highest = (TRIM_PART * (i64::from(span.most) - untrimmed)).max(least.into());
        if credit >= 0 {
            self.policed().credit.bytes.set(credit.min(highest).min(i32::MAX.into()) as u32);
            self.handshake.set_overdrawn(false);
            return 0;
        }
        // A receiver may answer a few rests at once, and a group has no queue to hold those segments.
        let unrested = if terms.due.has_no_queue() { terms.due.burst_bytes } else { 2 * least };
        let reserve =
            TRIM_PART * untrimmed + i64::from(rate.over(REST_MICROS)) + i64::from(unrested);
        let reserve = reserve.min(i32::MAX.into());
        self.policed().credit.bytes.set(credit.max(-reserve) as u32);
        if credit >= -reserve {
            if self.handshake.is_overdrawn() {
                // A flow that rests is always a little in debt.
                let usual = if terms.due.has_no_queue() { rate.over(REST_MICROS) } else { 0 };
                self.handshake.set_overdrawn(credit < -i64::from(usual));
            }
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
}
