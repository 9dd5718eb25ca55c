//! The times of the packets that go the link's way.
//!
//! Busy flows take turns on the link's clock, which keeps the link full whatever the law believes.
//! A sparse flow is charged and goes at once. A flow that no window holds also waits for its own clock.

use super::tuning::{
    ACKNOWLEDGEMENT_BURST_NANOS, ASSUMED_ROUND_TRIP_MICROS, DRAIN_MICROS, FLOW_BUFFER_FRAMES,
    FLOW_BUFFER_NANOS, FRAME_BYTES, LEAST_TARGET_WAIT_MICROS, LONGEST_WAIT_NANOS,
    SMALL_BURST_NANOS, SMALL_BYTES, UNANNOUNCED_PART, USUAL_BUSY_MICROS, VOICE_RATE,
    WAITING_FRAMES,
};
use crate::datapath::{Link, count};
use crate::flow::backstop::Judgement;
use crate::flow::sighting::Sighting;
use crate::flow::{ByteRate, Flow, Nanos};
use crate::maps::{mode, pacing};

impl Link<'_> {
    /// Whether packets get times.
    #[inline(always)]
    pub(in crate::flow) fn paces(&self) -> bool {
        self.state.pacing.get() != pacing::NONE
    }

    /// Whether the link's packets have crossed the line when they are seen.
    #[inline(always)]
    pub fn paces_answers(&self) -> bool {
        self.state.pacing.get() == pacing::ANSWERS
    }

    /// Whether the flow's window says how much it sends.
    #[inline(always)]
    pub(in crate::flow) fn has_window(&self, flow: &Flow) -> bool {
        self.state.mode.get() & mode::LOWER_WINDOWS != 0 && flow.has_fine_window()
    }

    /// For new data within such a window.
    #[inline(never)]
    pub(in crate::flow) fn pace_windowed(&mut self, flow: &Flow, seen: &mut Sighting) -> Judgement {
        let (clock, paced, now) = (&self.state.clock, flow.paced(), seen.now.nanos);
        let (rate, round_trip) = (seen.due.rate, flow.path_micros(&self.state.share));
        // A window that has yet to shrink to the share asks for no more than the share.
        let covered = (rate.nanos_for(flow.window.open()) / 1000) as u32;
        let meant = covered.max(round_trip + target_wait_micros(rate));
        self.count_demand(seen.bytes, round_trip + clock.wait_micros(now), meant);
        if self.paces_answers() {
            clock.advance(paced.prepaid().redeem(seen.bytes), now);
            return Judgement::Within;
        }
        if clock.is_full(now) {
            seen.departure = paced.in_order(now);
            return Judgement::Refuse;
        }
        let is_sparse = paced.last_departure.get() + rate.nanos_for(seen.bytes) <= now.0
            && self.admits_sparse(seen);
        let turn = clock.advance(seen.bytes, now);
        seen.departure = paced.depart(if is_sparse { now } else { turn });
        flow.round_trip.leave_out_wait_of_data(seen);
        Judgement::Within
    }

    /// For any other packet of a flow.
    #[inline(never)]
    pub(in crate::flow) fn pace_by_share(&mut self, flow: &Flow, seen: &mut Sighting) -> Judgement {
        let (paced, now) = (flow.paced(), seen.now.nanos);
        let start = paced.clock.get().max(now.0);
        let buffer = FLOW_BUFFER_NANOS + seen.due.rate.nanos_for(FLOW_BUFFER_FRAMES * FRAME_BYTES);
        let is_full = start - now.0 > buffer.min(LONGEST_WAIT_NANOS)
            || self.state.clock.is_full(now) && seen.frame_bytes > SMALL_BYTES;
        if is_full {
            seen.departure = if self.paces_answers() { Nanos(0) } else { paced.in_order(now) };
            return Judgement::Refuse;
        }
        if !self.has_window(flow) {
            let departure = paced.depart(self.take_turn(flow, seen));
            seen.departure = if self.paces_answers() { Nanos(0) } else { departure };
            return paced.aqm().judge(start - now.0, seen);
        }
        if !self.paces_answers() {
            seen.departure = paced.depart(self.take_turn(flow, seen));
            flow.round_trip.leave_out_wait_of_data(seen);
        } else if paced.prepaid().redeem(seen.bytes) != 0 {
            self.take_turn(flow, seen);
        } else {
            count(&mut self.counters.demand_bytes, seen.bytes.into());
        }
        Judgement::Within
    }

    /// For a packet that no share governs, and that no other packet of its flow must precede.
    #[inline(never)]
    pub(in crate::flow) fn pace_rationed(&mut self, seen: &mut Sighting) -> u32 {
        let (clock, now) = (&self.state.clock, seen.now.nanos);
        count(&mut self.counters.demand_bytes, seen.bytes.into());
        let turn = clock.advance(seen.bytes, now);
        if !self.paces_answers() {
            let is_sparse = clock.admits_small(seen.bytes, ACKNOWLEDGEMENT_BURST_NANOS, now);
            seen.departure = if is_sparse { now } else { turn };
        }
        0
    }

    /// Charges both clocks, and returns when the packet is due.
    #[inline(never)]
    fn take_turn(&mut self, flow: &Flow, seen: &Sighting) -> Nanos {
        let (clock, own, now) = (&self.state.clock, &flow.paced().clock, seen.now.nanos);
        let margin = if self.paces_answers() { seen.bytes / UNANNOUNCED_PART } else { 0 };
        let (bytes, start) = (seen.bytes + margin, own.get().max(now.0));
        let own_bytes = bytes + self.drain_bytes(seen);
        let (mut rate, mut ahead) = (seen.due.rate, 0);
        if seen.frame_bytes <= SMALL_BYTES {
            rate = ByteRate(rate.0.max(VOICE_RATE.0));
            ahead = rate.nanos_for(FRAME_BYTES);
        }
        let is_sparse = start <= now.0 + ahead && self.admits_sparse(seen);
        let turn = clock.advance(bytes, now);
        if is_sparse {
            own.set(start + rate.nanos_for(own_bytes));
            count(&mut self.counters.demand_bytes, bytes.into());
            return now;
        }
        own.set(start + seen.due.rate.nanos_for(own_bytes).min(LONGEST_WAIT_NANOS));
        let meant = ASSUMED_ROUND_TRIP_MICROS + target_wait_micros(seen.due.rate);
        self.count_demand(bytes, ASSUMED_ROUND_TRIP_MICROS + clock.wait_micros(now), meant);
        Nanos(start.max(turn.0))
    }

    /// Whether a packet whose flow is below its share may skip the queue.
    #[inline(always)]
    fn admits_sparse(&self, seen: &Sighting) -> bool {
        match seen.frame_bytes <= SMALL_BYTES {
            true => self.state.clock.admits_small(seen.bytes, SMALL_BURST_NANOS, seen.now.nanos),
            false => self.state.clock.admits_large(seen.bytes, seen.now.nanos),
        }
    }

    /// Arrivals never exceed the line, so the provider's queue shows only as a line that never pauses.
    /// The longer that lasts, the more a flow's packets count for, until the queue has moved here.
    #[inline(always)]
    fn drain_bytes(&self, seen: &Sighting) -> u32 {
        let busy = self.state.clock.busy_micros(seen.now.nanos).saturating_sub(USUAL_BUSY_MICROS);
        (u64::from(seen.bytes) * u64::from(busy.min(DRAIN_MICROS / 2)) / u64::from(DRAIN_MICROS))
            as u32
    }

    /// The clock hides an overload from the law. So `bytes` count as what their flow would send, if
    /// its round trip `took` only as long as was `meant`.
    #[inline(always)]
    fn count_demand(&mut self, bytes: u32, took: u32, meant: u32) {
        let demand = u64::from(bytes) * u64::from(took) / u64::from(meant | 1);
        count(&mut self.counters.demand_bytes, demand);
    }
}

/// The wait on a link's clock that is right for flows with this `share`.
#[inline(always)]
pub(super) fn target_wait_micros(share: ByteRate) -> u32 {
    let frames = share.nanos_for(WAITING_FRAMES * FRAME_BYTES).min(LONGEST_WAIT_NANOS / 2);
    ((frames / 1000) as u32).max(LEAST_TARGET_WAIT_MICROS)
}
