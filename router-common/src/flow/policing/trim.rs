//! The window that makes a flow send at its share where nothing can wait.
//!
//! A sender that fills its window sends one window in each round trip. So the window is the share of
//! the flow's base RTT, trimmed by how far it is ahead of its share or behind. That makes the rate
//! exact whatever the true round trip.

use crate::datapath::Link;
use crate::flow::entry::Flow;
use crate::flow::full_segment::FullSegment;
use crate::flow::metadata::{FlowShare, Metadata};
use crate::maps::Share;
use crate::packet::Segment;
use crate::tuning::{REST_MICROS, SLACK_MICROS, TRIM_PART, WAITING_FRAMES};
use crate::units::lead;

impl Link<'_> {
    /// The window for an acknowledgement.
    #[inline(never)]
    pub(in crate::flow) fn lower(&mut self, flow: &Flow, meta: &Metadata) -> u16 {
        let (share, edge) = (&self.state.share, flow.window.edge());
        let full = flow.full_segment(&meta.segment, self.state.format.framing());
        let newly = flow.take_acknowledgement(meta, full, self.counters);
        let wanted = full.payload_in(flow.trimmed_window(share, meta, full).into());
        let least = self.least_or_rest(flow, meta, wanted);
        let window = flow.grant(meta, newly, wanted, least);
        if least > flow.handshake.segment_bytes() {
            flow.start_probe(meta, edge);
        }
        window
    }
}

impl Flow {
    /// How far it may be ahead of its share before a trim and a rest have done all that they can.
    #[inline(always)]
    pub(super) fn trimmable_bytes(&self, due: &FlowShare) -> u32 {
        // A receiver may answer a few rests at once, and a group has no queue to hold those segments.
        let unrested = if due.has_no_queue() { due.burst_bytes } else { self.two_least_windows() };
        due.rate.over(TRIM_PART * self.round_trip.base_micros() + REST_MICROS) + unrested
    }

    /// A large scale keeps a window wider, by rounding its edge forward. So does a receiver that
    /// acknowledges `data` before it has come.
    #[inline(always)]
    pub(super) fn has_least_window(&self, data: &Segment) -> bool {
        self.window.open() <= self.two_least_windows()
            && lead(data.end(), self.window.acknowledged()) > 0
    }

    #[inline(always)]
    fn two_least_windows(&self) -> u32 {
        2 * WAITING_FRAMES * self.handshake.segment_bytes()
    }

    /// In bytes on the wire.
    #[inline(always)]
    fn trimmed_window(&self, share: &Share, meta: &Metadata, full: FullSegment) -> u32 {
        let (rate, now) = (meta.share.rate, meta.now.micros);
        let untrimmed = rate.over(self.round_trip.base_micros());
        // A receiver that waits for a pair keeps one segment of the window out of use.
        let unused = if untrimmed >= 2 * full.wire_bytes { full.wire_bytes } else { 0 };
        let most = self.widest_window(share, meta) + unused;
        let useful = most.saturating_sub(untrimmed).saturating_mul(TRIM_PART);
        let lowest = -i64::from(useful.max(WAITING_FRAMES * full.wire_bytes));
        let lead = self.clock.lead().bytes(rate, now);
        // What has gone unused, and could not widen the window, lapses.
        if lead < lowest {
            self.clock.lead().set(lowest, now);
        }
        // Until a loss is repaired, the window must hold what follows it as well.
        let base = untrimmed << u32::from(meta.segment.has_sack());
        (i64::from(base) - (lead >> TRIM_PART.ilog2())).max(0).min(most.into()) as u32
    }

    /// A little more than the share of the present round trip. It is also no more than the link can
    /// absorb beyond what the flow has shown that it sends, since a sender in slow start spends its
    /// window at twice the link's rate.
    #[inline(always)]
    fn widest_window(&self, share: &Share, meta: &Metadata) -> u32 {
        let round_trip = (self.path_micros(share) + share.jitter_micros.get())
            << u32::from(meta.segment.has_sack());
        let shown = self.pace.rate().over(round_trip) + meta.share.growth_bytes;
        meta.share.rate.over(round_trip + round_trip / 8 + SLACK_MICROS).min(shown)
    }
}
