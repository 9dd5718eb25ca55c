//! The windows of a paced link, and the times of the packets that answer its flows.
//!
//! An acknowledgement that moves a window's edge by n bytes *releases* n bytes, which arrive a round
//! trip later. If it leaves when the link's clock has room for them, they reach the line already paced.

use crate::datapath::Link;
use crate::flow::entry::Flow;
use crate::flow::groups::Directory;
use crate::flow::metadata::Metadata;
use crate::frame::forget;
use crate::tuning::{
    ASSUMED_ROUND_TRIP_MICROS, CLOSE_MICROS, DOUBLING_PART, DOUBLING_SEGMENTS, FIRST_BURST_MICROS,
    FIRST_SEGMENTS, LONGEST_VOICE_WAIT_NANOS, SMALL_BURST_NANOS, SMALL_BYTES, UNUSED_WINDOW_FACTOR,
    WAITING_FRAMES, WAITING_PART,
};
use crate::units::Nanos;

impl Link<'_> {
    /// The window for an acknowledgement, which also gets its time.
    #[inline(never)]
    pub(in crate::flow) fn release(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &mut Metadata,
    ) -> u16 {
        let (held, edge) = (flow.window.open(), flow.window.edge());
        let full = flow.full_segment(&meta.segment, self.state.format.framing());
        let newly = flow.take_acknowledgement(meta, full, self.counters);
        let wanted = self.next_window(table, flow, meta, held, newly);
        let window = flow.grant(meta, newly, wanted, self.least_window(flow, meta));
        // A sender whose own window is the smaller replaces what is acknowledged, however the edge
        // moves. In slow start it sends twice that.
        let is_slack = self.paces_answers() && self.has_room_to_spare(table, flow, meta);
        let least = if is_slack { newly } else { 0 };
        let most = flow.window.edge().wrapping_sub(edge).max(2 * newly);
        self.time_release(table, flow, meta, least, most);
        flow.start_probe(meta, edge);
        window
    }

    /// The window of a SYN from the receiver.
    #[inline(never)]
    pub(in crate::flow) fn release_with_syn(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &mut Metadata,
    ) -> u16 {
        let (clocks, segment) = (self.clocks(table, meta), flow.handshake.segment_bytes());
        if !self.paces_answers() {
            // This data will wait here, so a burst does no harm, but many make a long wait.
            let wait = clocks.expected_wait_micros(meta.now.nanos);
            let first = first_window(flow, meta, FIRST_SEGMENTS * segment, wait);
            clocks.promise(first, meta.now.nanos);
            return flow.open_window(&meta.segment, first);
        }
        // The handshake's last acknowledgement releases the rest, when its turn is known.
        if !flow.handshake.is_complete() {
            return flow.open_window(&meta.segment, WAITING_FRAMES * segment);
        }
        let window = flow.open_window(&meta.segment, self.first_release(table, flow, meta));
        self.time_release(table, flow, meta, 0, 0);
        flow.round_trip.leave_out_wait(meta);
        window
    }

    /// For an answer whose window is not the link's to choose. It waits as the flow's latest data
    /// would have, so that the sender sees a queue.
    #[inline(always)]
    pub(in crate::flow) fn time_answer(&self, flow: &Flow, meta: &mut Metadata) {
        if self.paces_answers() {
            let due = flow.clock.in_order(meta.now.nanos);
            let latest = meta.now.nanos.0 + LONGEST_VOICE_WAIT_NANOS;
            meta.departure = if meta.may_be_voice() { Nanos(due.0.min(latest)) } else { due };
            flow.note_detour(meta);
        }
    }

    /// Where a window of `held` bytes goes, when `newly` of them are acknowledged. Its goal is the
    /// share, over the path and the target wait.
    #[inline(never)]
    fn next_window(
        &self,
        table: &impl Directory,
        flow: &Flow,
        meta: &Metadata,
        held: u32,
        newly: u32,
    ) -> u32 {
        // A window is rounded down to its scale, and a sender holds back a segment that does not fit.
        let rounding = (1 << flow.handshake.scale()) - 1;
        if self.paces_answers() && flow.clock.last_departure().get() == 0 {
            return self.first_release(table, flow, meta) + rounding;
        }
        let (segment, rate) = (flow.handshake.segment_bytes(), meta.share.rate);
        let full = flow.full_segment(&meta.segment, self.state.format.framing());
        // Linux 6.12 would check all that follows again for every way of coming by these values.
        let path = forget(flow.path_micros(&self.state.share));
        let target = forget(self.windowed_wait_micros(table, rate));
        let wait = forget(self.clocks(table, meta).wait_micros(meta.now.nanos));
        let used = flow.pace.rate().over(path + wait.max(target));
        let useful = UNUSED_WINDOW_FACTOR * used + DOUBLING_SEGMENTS * segment;
        let due = forget(full.payload_in(rate.over(path + target).into()));
        let goal = forget(due.min(useful));
        // Until a loss is repaired, the window must hold what follows it as well.
        if meta.segment.has_sack() {
            return (held + segment).min(2 * goal);
        }
        let allowed = forget((rate.over(target) / WAITING_PART).max(WAITING_FRAMES * segment));
        let fair = u64::from(allowed) * u64::from(path + wait) / u64::from(wait | 1);
        let fair = forget(fair.min(goal.into()) as u32);
        // A long wait means that the law lags. Each flow then keeps an equal part of it, as under
        // FAST TCP. Slow start and bunched acknowledgements make one too, but not for a round trip.
        let crowded = self.clocks(table, meta).crowded_micros(2 * target, meta.now.nanos);
        let goal = match forget(crowded) {
            lately if lately != 0 && lately >= path => {
                // In a round trip this gives up no more than the wait has beyond its target.
                let excess = u64::from(newly) * u64::from(wait.saturating_sub(target));
                let least = held.saturating_sub((excess / u64::from((path + wait) | 1)) as u32);
                goal.min(least.max(fair))
            }
            lately if lately != 0 && wait >= path / 2 => goal.min(held.max(fair)),
            _ => goal,
        };
        let goal = if path < CLOSE_MICROS { without_runt(flow, meta, goal) } else { goal };
        if held >= goal {
            return goal.max(held.saturating_sub(newly / 2));
        }
        let doubles =
            !self.paces_answers() || held < (DOUBLING_SEGMENTS * segment).max(due / DOUBLING_PART);
        let growth = if doubles { newly } else { newly / 2 };
        goal.min(held + growth + rounding)
    }

    /// Whether a flow's window is clearly more than it sends in a round trip.
    #[inline(never)]
    fn has_room_to_spare(&self, table: &impl Directory, flow: &Flow, meta: &Metadata) -> bool {
        let round_trip =
            flow.round_trip.micros() + self.clocks(table, meta).wait_micros(meta.now.nanos);
        let usual = DOUBLING_SEGMENTS * flow.handshake.segment_bytes();
        flow.window.open() > flow.pace.rate().over(round_trip) + usual
    }

    /// The first window of a flow whose data crosses the line before it is seen.
    #[inline(always)]
    fn first_release(&self, table: &impl Directory, flow: &Flow, meta: &Metadata) -> u32 {
        let (clock, segment) = (&self.state.clock, flow.handshake.segment_bytes());
        let burst = clock.rate().over(FIRST_BURST_MICROS).min(FIRST_SEGMENTS * segment);
        first_window(flow, meta, burst, self.clocks(table, meta).wait_micros(meta.now.nanos))
    }

    /// Two segments are answered at once, whatever a receiver's delay for a lone one.
    #[inline(always)]
    fn least_window(&self, flow: &Flow, meta: &Metadata) -> u32 {
        WAITING_FRAMES * flow.payload_bytes(&meta.segment)
    }

    /// Gives an answer its time, where it lets its sender spend from `least` to `most` bytes.
    #[inline(never)]
    fn time_release(
        &mut self,
        table: &impl Directory,
        flow: &Flow,
        meta: &mut Metadata,
        least: u32,
        most: u32,
    ) -> u32 {
        if !self.paces_answers() || !flow.has_fine_window() {
            self.time_answer(flow, meta);
            return 0;
        }
        let (own, now) = (&flow.clock, meta.now.nanos);
        let full = flow.full_segment(&meta.segment, self.state.format.framing());
        let (prepaid, unsent) = (own.prepaid(), full.on_the_wire(flow.window.unsent()) as u32);
        let mut most = full.on_the_wire(most) as u32;
        if own.last_departure().get() == 0 {
            most = unsent;
            prepaid.bytes.set(0);
            prepaid.response_bytes.set(unsent);
        } else if meta.segment.payload != 0 && own.silence(now) > flow.round_trip.micros() {
            // What was released before never came. This request is likely to bring what the last
            // did, up to the window with which a sender restarts (RFC 5681).
            let restart = full.on_the_wire(FIRST_SEGMENTS * flow.handshake.segment_bytes()) as u32;
            most = restart.min(prepaid.response_bytes.get());
            prepaid.clear();
        }
        let opened = unsent.saturating_sub(prepaid.bytes.get()).min(most);
        let (released, mut time) = (opened.max(full.on_the_wire(least) as u32), now);
        if released != 0 && !flow.handshake.has_ended() {
            prepaid.bytes.set(prepaid.bytes.get() + opened);
            let turn = self.take_windowed_turn(table, flow, meta, released);
            if released > SMALL_BYTES
                || !self.clocks(table, meta).admits_small(released, SMALL_BURST_NANOS, now)
            {
                time = turn;
            }
        }
        meta.departure = own.depart(time);
        flow.note_detour(meta);
        0
    }
}

/// In whole segments, up to `most` bytes. Flows that start together meet a longer and longer `wait`, and
/// get less and less, so that they fill the path about once.
#[inline(always)]
fn first_window(flow: &Flow, meta: &Metadata, most: u32, wait: u32) -> u32 {
    let path = match flow.round_trip.micros() {
        0 => ASSUMED_ROUND_TRIP_MICROS,
        known => known,
    };
    let window = (u64::from(most) * u64::from(path) / u64::from((path + wait) | 1)) as u32;
    let payload = flow.payload_bytes(&meta.segment) | 1;
    ((window + payload / 2) / payload).max(WAITING_FRAMES) * payload
}

/// A window's unit seldom fits whole segments, and a close sender sends what is left over as one more.
/// So this is just short of the next whole number, which fills that one too.
#[inline(always)]
fn without_runt(flow: &Flow, meta: &Metadata, window: u32) -> u32 {
    let payload = flow.payload_bytes(&meta.segment).max(1);
    ((window / payload).max(WAITING_FRAMES) + 1) * payload - 1
}
