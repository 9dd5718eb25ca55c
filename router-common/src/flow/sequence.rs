//! Follows a flow's sequence numbers, and chooses the windows that a legal receiver could give.

use core::hint::cold_path;

use super::entry::Flow;
use super::entry::round_trip::{Activity, WindowUse};
use super::full_segment::FullSegment;
use super::metadata::{FlowShare, Metadata};
use crate::datapath::count;
use crate::maps::{Counters, Half, Scatter, Share};
use crate::packet::Segment;
use crate::tuning::{
    ASSUMED_ROUND_TRIP_MICROS, BUSY_BYTES, BUSY_PART, FIRST_SEGMENTS, MOST_WINDOWS_LATE,
};
use crate::units::{ByteRate, lead};

impl Flow {
    /// Takes note of a segment from the sender, after the handshake. Returns the bytes of window that
    /// it uses up. The flow has been silent for `pause`.
    #[inline(always)]
    pub(super) fn on_data(
        &self,
        meta: &Metadata,
        pause: impl FnOnce() -> u32,
        scatter: &mut Scatter,
    ) -> u32 {
        let (segment, packets) = (&meta.segment, meta.packets);
        let advance = lead(segment.end(), self.window.sent.get());
        // The first copy's acknowledgement may be on its way already (Karn's rule).
        if segment.payload != 0 && advance <= 0 {
            self.round_trip.cancel();
        }
        if self.round_trip.is_met_by_data(segment) {
            cold_path();
            self.round_trip.on_data(
                segment,
                (self.activity(meta.share.rate), scatter),
                pause(),
                meta.now.micros,
            );
        }
        if segment.payload == 0 || advance <= 0 {
            return 0;
        }
        if self.window.is_overrun_by(segment.end()) {
            self.handshake.note_overrun();
        }
        if segment.payload > self.handshake.segment_bytes() * packets {
            self.handshake.note_segment(segment.payload / packets.max(1) + segment.option_bytes());
        }
        self.window.sent.set(segment.end());
        advance.cast_unsigned()
    }

    /// The window for a SYN from the receiver, which is never scaled. `limit` is the flow's share, if
    /// the window may be lowered.
    #[inline(never)]
    pub(super) fn first_window(&self, segment: &Segment, limit: Option<&FlowShare>) -> u16 {
        let most = self.handshake.segment_bytes();
        let wanted = limit.map_or(u32::MAX, |due| {
            due.rate.over(ASSUMED_ROUND_TRIP_MICROS).min(FIRST_SEGMENTS * most).max(2 * most)
        });
        self.open_window(segment, wanted)
    }

    /// The same, as near to `wanted` as is legal.
    #[inline(always)]
    pub(super) fn open_window(&self, segment: &Segment, wanted: u32) -> u16 {
        let start = if self.handshake.is_complete() { self.window.acknowledged.get() } else { 0 };
        let open = lead(self.window.edge.get(), start);
        let window = wanted.max(open.max(0).cast_unsigned()).min(segment.window.into());
        self.window.move_edge_to(start.wrapping_add(window));
        window as u16
    }

    /// Follows an acknowledgement that passes as it is. Windows can then be lowered again later.
    #[inline(always)]
    pub(super) fn follow_window(&self, segment: &Segment) {
        let own = u32::from(segment.window) << self.handshake.scale();
        self.window.move_edge_to(segment.acknowledgement.wrapping_add(own));
        self.window.acknowledged.set(segment.acknowledgement);
        if lead(segment.acknowledgement, self.window.sent.get()) > 0 {
            self.window.sent.set(segment.acknowledgement);
        }
        self.round_trip.abandon(segment);
    }

    /// Whether it acknowledges data that the window never allowed, or lies far behind.
    /// Other acknowledgements or a new handshake have then gone another way.
    #[inline(always)]
    pub(super) fn is_bypassed(&self, segment: &Segment) -> bool {
        let behind = lead(self.window.acknowledged.get(), segment.acknowledgement);
        self.window.is_overrun_by(segment.acknowledgement)
            || behind >> self.handshake.scale() > MOST_WINDOWS_LATE << u16::BITS
    }

    /// Counts and returns the bytes that it is the first to acknowledge.
    #[inline(always)]
    pub(super) fn take_acknowledgement(
        &self,
        meta: &Metadata,
        full: FullSegment,
        counters: &mut Counters,
    ) -> u32 {
        let (window, segment) = (&self.window, &meta.segment);
        if self.round_trip.is_met_by_acknowledgement(segment) {
            cold_path();
            let activity = self.activity(meta.share.rate);
            let scatter = &mut counters.scatter[Half::Downstream as usize];
            self.round_trip.on_acknowledgement(segment, (activity, scatter), meta.now.micros);
        }
        let newly = window.news_in(segment);
        window.acknowledged.set(window.acknowledged.get().wrapping_add(newly));
        count(&mut counters.acknowledged_bytes, full.on_the_wire(newly));
        newly
    }

    /// The window for an acknowledgement of `newly` bytes: at most `wanted`, unless that is below `least`
    /// or the old edge, and never more than its own.
    #[inline(always)]
    pub(super) fn grant(&self, meta: &Metadata, newly: u32, wanted: u32, least: u32) -> u16 {
        let (window, segment, scale) = (&self.window, &meta.segment, self.handshake.scale());
        let open = lead(window.edge.get(), segment.acknowledgement).max(0).cast_unsigned();
        let could_be_duplicate = newly == 0
            && segment.payload == 0
            && !segment.has_sack()
            && lead(window.sent.get(), segment.acknowledgement) > 0;
        // A sender without SACK counts it as a duplicate if its window is the same, and only then.
        let (wanted, least) = match could_be_duplicate {
            true => (0, self.handshake.segment_bytes().max(open + u32::from(meta.updates_window))),
            false => (wanted, least.max(open)),
        };
        let needed_units = (least + (1 << scale) - 1) >> scale;
        let units = (wanted >> scale).max(needed_units).min(segment.window.into());
        window.move_edge_to(segment.acknowledgement.wrapping_add(units << scale));
        units as u16
    }

    /// Times the round trip from this acknowledgement, if it has moved the edge on from `old_edge`.
    #[inline(always)]
    pub(super) fn start_probe(&self, meta: &Metadata, old_edge: u32) {
        let segment = &meta.segment;
        if meta.now.is_exact()
            && self.round_trip.is_ready_for(segment)
            && self.window.edge.get() != old_edge
        {
            let unused = lead(old_edge, self.window.sent.get()).max(0).cast_unsigned();
            let is_waiting = unused < self.handshake.segment_bytes();
            let window_use = if is_waiting { WindowUse::Full } else { WindowUse::Unknown };
            self.round_trip.offer(segment, old_edge, window_use);
            self.round_trip.leave_out_wait(meta);
        }
    }

    /// The present round trip without the link's own queue. A window that grew with that queue would
    /// keep it there.
    #[inline(always)]
    pub(super) fn path_micros(&self, share: &Share) -> u32 {
        let (present, shortest) = (self.round_trip.micros(), self.round_trip.base_micros());
        present - share.queue_micros.get().min(present.saturating_sub(shortest))
    }

    /// What a segment carries beside the options that `segment` has.
    #[inline(always)]
    pub(super) fn payload_bytes(&self, segment: &Segment) -> u32 {
        self.handshake.segment_bytes().saturating_sub(segment.option_bytes())
    }

    /// Whether its windows can be read, and move in units of at most two segments. A coarser one can
    /// hardly shrink without moving the edge back.
    #[inline(always)]
    pub(super) fn has_fine_window(&self) -> bool {
        self.handshake.is_complete()
            && 1 << self.handshake.scale() <= 2 * self.handshake.segment_bytes()
    }

    /// Whether this acknowledgement ends a probe, or is likely to start one.
    #[inline(always)]
    pub(super) fn times_acknowledgement(&self, segment: &Segment) -> bool {
        self.round_trip.is_met_by_acknowledgement(segment)
            || self.round_trip.is_ready_for(segment) && self.window.news_in(segment) != 0
    }

    #[inline(always)]
    fn activity(&self, rate: ByteRate) -> Activity {
        let pace = u64::from(self.pace.kilobits_per_second());
        let unacknowledged = lead(self.window.sent.get(), self.window.acknowledged());
        let in_flight = self
            .pace
            .rate()
            .over(self.round_trip.micros())
            .max(unacknowledged.max(0).cast_unsigned());
        if pace * BUSY_PART >= rate.kilobits_per_second() || in_flight >= BUSY_BYTES {
            Activity::Busy
        } else {
            Activity::Sparse
        }
    }
}
