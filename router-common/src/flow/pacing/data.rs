//! The times of the packets that go the link's way.
//!
//! Busy flows take turns on the clocks of their group and their link, which keeps both full whatever
//! the loops believe. A sparse flow is charged and goes at once. A flow that no window holds, or that
//! may have a weight, also waits for its own clock.

use super::clocks::FlowDemand;
use crate::datapath::Link;
use crate::flow::entry::Flow;
use crate::flow::groups::Directory;
use crate::flow::metadata::Metadata;
use crate::flow::outcomes::Judgement;
use crate::maps::{mode, pacing};
use crate::packet::Ecn;
use crate::require;
use crate::tuning::{
    ACKNOWLEDGEMENT_BURST_NANOS, AQM_INTERVAL_MICROS, ASSUMED_ROUND_TRIP_MICROS, DEEP_WAIT_NANOS,
    DRAIN_MICROS, FLOW_BUFFER_FRAMES, FLOW_BUFFER_NANOS, FRAME_BYTES, LEAST_TARGET_WAIT_MICROS,
    LONGEST_WAIT_NANOS, RESERVE_NANOS, SMALL_BURST_NANOS, SMALL_BYTES, UNANNOUNCED_PART,
    USUAL_BUSY_MICROS, VOICE_BURST_NANOS, VOICE_RATE, WAITING_FRAMES,
};
use crate::units::{ByteRate, Nanos};

/// In place of a time. A function that is not inlined can return only an integer.
const NO_ROOM: Nanos = Nanos(0);

impl Link<'_> {
    /// Whether packets get times.
    #[inline(always)]
    pub fn paces(&self) -> bool {
        self.state.pacing.get() != pacing::NONE
    }

    /// Whether the link's packets have crossed the line when they are seen.
    #[inline(always)]
    pub fn paces_answers(&self) -> bool {
        self.state.pacing.get() == pacing::ANSWERS
    }

    /// A new hash for an urgent packet that skips a deep queue, so that `fq` serves it first, as a new flow.
    /// The turns that such packets leave empty come only after the wait. Until then the others stand in
    /// `fq` past their times, and a round among dozens of them is long on a slow line.
    #[inline(always)]
    pub fn overtaking_hash(&mut self, meta: &Metadata) -> Option<u32> {
        require(meta.is_urgent() && meta.departure == meta.now.nanos)?;
        require(u64::from(self.state.clock.wait_micros(meta.now.nanos)) > DEEP_WAIT_NANOS / 1000)?;
        require(self.state.has_own_fq.get() != 0)?;
        Some(self.random())
    }

    /// Whether the flow's window says how much it sends.
    #[inline(always)]
    pub(in crate::flow) fn has_window(&self, flow: &Flow) -> bool {
        self.state.mode.get() & mode::LOWER_WINDOWS != 0 && flow.has_fine_window()
    }

    /// For new data within such a window.
    #[inline(never)]
    pub(in crate::flow) fn pace_windowed(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &mut Metadata,
    ) -> Judgement {
        self.count_windowed(table, flow, meta);
        let (clocks, own, now) = (self.clocks(table, meta), &flow.clock, meta.now.nanos);
        if self.paces_answers() {
            if self.is_overdrawn(table, meta) {
                return Judgement::Drop;
            }
            clocks.advance(own.prepaid().redeem(meta.bytes), now);
            return Judgement::Within;
        }
        if !clocks.have_room(self.longest_wait_micros(FRAME_BYTES), now) {
            meta.departure = own.in_order(now);
            return Judgement::Drop;
        }
        let is_sparse = own.last_departure().get() + meta.share.rate.nanos_for(meta.bytes) <= now.0
            && self.admits_sparse(table, meta);
        let turn = self.take_windowed_turn(table, flow, meta, meta.bytes);
        meta.departure = own.depart(if is_sparse { now } else { turn });
        flow.round_trip.leave_out_wait_of_data(meta);
        Judgement::Within
    }

    /// For any other packet of a flow.
    #[inline(never)]
    pub(in crate::flow) fn pace_by_share(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &mut Metadata,
    ) -> Judgement {
        let (own, now) = (&flow.clock, meta.now.nanos);
        let (has_window, is_held) = (self.has_window(flow), !self.paces_answers());
        if has_window && !is_held {
            if self.is_overdrawn(table, meta) {
                return Judgement::Drop;
            }
            if own.prepaid().redeem(meta.bytes) == 0 {
                self.count_app_limited(self.clocks(table, meta), meta.bytes);
                return Judgement::Within;
            }
        }
        let own_wait = own.end().get().saturating_sub(now.0);
        let turn = self.take_turn(table, flow, meta);
        if turn == NO_ROOM {
            meta.departure = if is_held { own.in_order(now) } else { Nanos(0) };
            return Judgement::Drop;
        }
        if !has_window {
            let departure = own.depart(turn);
            meta.departure = if is_held { departure } else { Nanos(0) };
            let keeps_reserve = meta.share.is_capped != 0 && meta.ecn != Ecn::Ect1;
            let excess = own_wait.saturating_sub(if keeps_reserve { RESERVE_NANOS } else { 0 });
            // The sender hears of a warning only after the wait.
            return own.aqm().judge(excess, AQM_INTERVAL_MICROS + (own_wait / 1000) as u32, meta);
        }
        if is_held {
            meta.departure = own.depart(turn);
            flow.round_trip.leave_out_wait_of_data(meta);
        }
        Judgement::Within
    }

    /// For a packet that no share governs, and that no other packet of its flow must precede.
    #[inline(never)]
    pub(in crate::flow) fn pace_rate_limited(
        &mut self,
        table: &impl Directory,
        meta: &mut Metadata,
    ) -> Judgement {
        let (clocks, now) = (self.clocks(table, meta), meta.now.nanos);
        let is_sparse = clocks.admits_small(meta.bytes, ACKNOWLEDGEMENT_BURST_NANOS, now);
        // By its own size, a flow that is below its share would lose to any flood of longer packets.
        let size = if meta.is_rate_limited { meta.packet_bytes() } else { FRAME_BYTES };
        if !is_sparse && !clocks.have_room(self.longest_wait_micros(size), now) {
            return Judgement::Drop;
        }
        self.count_app_limited(clocks, meta.bytes);
        let turn = clocks.advance(meta.bytes, now);
        if !self.paces_answers() {
            meta.departure = if is_sparse { now } else { turn };
        }
        Judgement::Within
    }

    /// Charges `bytes` of a window, and returns when they are due. Windows alone would share a common
    /// wait by weight only if none were held up by the least, of two segments.
    #[inline(always)]
    pub(super) fn take_windowed_turn(
        &self,
        table: &impl Directory,
        flow: &Flow,
        meta: &Metadata,
        bytes: u32,
    ) -> Nanos {
        let (own, now) = (flow.clock.end(), meta.now.nanos);
        let turn = self.clocks(table, meta).advance(bytes, now);
        if !table.has_weights() {
            return turn;
        }
        let start = now.0 + own.get().saturating_sub(now.0).min(LONGEST_WAIT_NANOS);
        own.set(start + meta.share.rate.nanos_for(bytes).min(LONGEST_WAIT_NANOS));
        Nanos(start.max(turn.0))
    }

    /// The wait that a window allows for. It lasts through a radio's silence, and a flow that has a clock of
    /// its own must keep that busy as well.
    #[inline(always)]
    pub(super) fn windowed_wait_micros(&self, table: &impl Directory, share: ByteRate) -> u32 {
        (target_wait_micros(share) << u32::from(table.has_weights()))
            + self.state.share.jitter_micros.get()
    }

    /// Whether acknowledgements can wait no longer. What they have released has crossed the line, and is
    /// dropped only to hold a plan or a limit.
    #[inline(never)]
    fn is_overdrawn(&self, table: &impl Directory, meta: &Metadata) -> bool {
        let (clocks, now) = (self.clocks(table, meta), meta.now.nanos);
        let is_limit = self.state.share.is_limit.get() != 0;
        let wait = if is_limit { clocks.wait_micros(now) } else { clocks.group_wait_micros(now) };
        wait >= self.longest_wait_micros(FRAME_BYTES)
    }

    #[inline(never)]
    fn count_windowed(&mut self, table: &impl Directory, flow: &Flow, meta: &Metadata) -> u32 {
        let (rate, path, now) =
            (meta.share.rate, flow.path_micros(&self.state.share), meta.now.nanos);
        // A window that has yet to shrink to the share asks for no more than the share.
        let covered = (rate.nanos_for(flow.window.open()) / 1000) as u32;
        let meant_wait = covered.saturating_sub(path).max(self.windowed_wait_micros(table, rate));
        let mut flow_demand = FlowDemand::new(path, meant_wait);
        if table.has_weights() {
            flow_demand = flow_demand.held_below(flow.clock.wait_micros(now));
        }
        self.count_demand(self.clocks(table, meta), meta.bytes, flow_demand, now);
        0
    }

    /// Charges the flow's own clock too, and returns when the packet is due, or [`NO_ROOM`].
    #[inline(never)]
    fn take_turn(&mut self, table: &impl Directory, flow: &Flow, meta: &Metadata) -> Nanos {
        let (clocks, own, now) = (self.clocks(table, meta), &flow.clock, meta.now.nanos);
        let has_margin = self.paces_answers() && meta.share.is_capped == 0;
        let bytes = meta.bytes + if has_margin { meta.bytes / UNANNOUNCED_PART } else { 0 };
        let (own_bytes, start) = (bytes + self.drain_bytes(meta), own.end().get().max(now.0));
        let (mut rate, mut ahead) = (meta.share.rate, 0);
        // No charge exceeds the longest wait, so a GSO packet that takes longer would exceed a maximum.
        if meta.share.is_capped != 0
            && meta.packets > WAITING_FRAMES
            && rate.nanos_for(bytes) > LONGEST_WAIT_NANOS
        {
            return NO_ROOM;
        }
        if meta.frame_bytes <= SMALL_BYTES {
            rate = ByteRate(rate.0.max(VOICE_RATE.0));
            ahead = rate.nanos_for(FRAME_BYTES);
        }
        if start <= now.0 + ahead && self.admits_sparse(table, meta) {
            own.end().set(start + rate.nanos_for(own_bytes));
            self.count_app_limited(clocks, bytes);
            clocks.advance(bytes, now);
            return now;
        }
        if !self.has_room(table, flow, meta) {
            return NO_ROOM;
        }
        self.count_unwindowed(table, flow, meta, bytes);
        own.end().set(start + rate.nanos_for(own_bytes).min(LONGEST_WAIT_NANOS));
        Nanos(start.max(clocks.advance(bytes, now).0))
    }

    #[inline(never)]
    fn has_room(&self, table: &impl Directory, flow: &Flow, meta: &Metadata) -> bool {
        let (own_wait, now) = (flow.clock.wait_micros(meta.now.nanos), meta.now.nanos);
        let buffer =
            FLOW_BUFFER_NANOS + meta.share.rate.nanos_for(FLOW_BUFFER_FRAMES * FRAME_BYTES);
        let longest = self.longest_wait_micros(meta.packet_bytes());
        u64::from(own_wait) * 1000 <= buffer
            && own_wait < longest
            && self.clocks(table, meta).have_room(longest, now)
    }

    #[inline(never)]
    fn count_unwindowed(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &Metadata,
        bytes: u32,
    ) -> u32 {
        let flow_demand =
            FlowDemand::new(ASSUMED_ROUND_TRIP_MICROS, target_wait_micros(meta.share.rate))
                .held_below(flow.clock.wait_micros(meta.now.nanos));
        self.count_demand(self.clocks(table, meta), bytes, flow_demand, meta.now.nanos);
        0
    }

    /// Whether a packet whose flow is below its share may skip the queue.
    #[inline(never)]
    fn admits_sparse(&self, table: &impl Directory, meta: &Metadata) -> bool {
        let clocks = self.clocks(table, meta);
        let burst = if meta.may_be_voice() { VOICE_BURST_NANOS } else { SMALL_BURST_NANOS };
        match meta.is_urgent() {
            true => clocks.admits_small(meta.bytes, burst, meta.now.nanos),
            false => clocks.admits_large(meta.bytes, meta.now.nanos),
        }
    }

    /// The longer the line has not paused, the more a flow's packets count for, until the provider's
    /// queue has moved here.
    #[inline(always)]
    fn drain_bytes(&self, meta: &Metadata) -> u32 {
        let busy = self.state.line.busy_micros(meta.now.nanos).saturating_sub(USUAL_BUSY_MICROS);
        (u64::from(meta.bytes) * u64::from(busy.min(DRAIN_MICROS / 2)) / u64::from(DRAIN_MICROS))
            as u32
    }
}

/// The wait on a shared clock that is right for flows with this `share`.
#[inline(always)]
fn target_wait_micros(share: ByteRate) -> u32 {
    let frames = share.nanos_for(WAITING_FRAMES * FRAME_BYTES).min(LONGEST_WAIT_NANOS / 2);
    ((frames / 1000) as u32).max(LEAST_TARGET_WAIT_MICROS)
}
