//! What a link does with a flow's entry when the receiver answers.

use super::allowance::Terms;
use super::groups::NewHost;
use super::handshake::{End, Syn};
use super::sighting::Sighting;
use super::table::{Entry, Standing};
use super::track::Absent;
use super::{Key, Nanos, Table};
use crate::datapath::{Link, count};
use crate::frame::{Frame, forget};
use crate::maps::{Traffic, mode};
use crate::packet::{Packet, Place, Segment};
use crate::require;

/// Less would waste more than a tenth of the link on headers.
const LEAST_PAYLOAD_BYTES: u32 = 700;

impl Link<'_> {
    /// The window that a TCP segment which goes against the link's direction should have, if that is
    /// less than its own.
    #[inline(always)]
    pub fn answer(
        &mut self,
        table: &impl Table,
        (frame, place): (Frame<'_>, Place),
        now: Nanos,
    ) -> Option<u16> {
        table.with_room(
            #[inline(always)]
            |seen| self.answer_in(table, (frame, place), seen, now),
        )
    }

    #[inline(always)]
    fn answer_in(
        &mut self,
        table: &impl Table,
        (frame, place): (Frame<'_>, Place),
        seen: &mut Sighting,
        now: Nanos,
    ) -> Option<u16> {
        let packet = Packet::headers_at(frame, place)?;
        let (key, size) = (Key::answered_by(&packet)?, Traffic::default().into());
        *seen = Sighting::new(key, &packet, size, &self.state.share, now);
        seen.segment.read(frame, place, 0);
        let (header, uncounted) =
            (seen.segment.fixed_header_bytes, self.state.format.uncounted_bytes(frame));
        seen.segment.fixed_header_bytes = forget(header.wrapping_sub(uncounted).into()) as u16;
        let window = self.window_for(table, seen);
        (window < seen.segment.window).then(|| {
            count(&mut self.counters.windowed, 1);
            window
        })
    }

    /// The maximum segment size that a SYN which goes against the link's direction should announce, if
    /// that is less than its own. It is the SYN's first option.
    #[inline(always)]
    pub fn segment_limit(&self, (frame, place): (Frame<'_>, Place)) -> Option<u16> {
        let header = frame.view::<24>(place.transport_offset())?;
        let share = &self.state.share;
        require(
            header.u8::<13>() & Segment::SYN != 0 && header.u16::<20>() == Segment::SIZE_OPTION,
        )?;
        require(share.most_segment_bytes.get() | share.is_limit.get() != 0)?;
        require(self.state.mode.get() & mode::LOWER_WINDOWS != 0 && header.u8::<12>() >> 4 > 5)?;
        let (mut segment, announced) = (Segment::default(), u32::from(header.u16::<22>()));
        segment.read(frame, place, 0);
        require(segment.has(Segment::SYN) && !segment.is_protected() && !segment.has_record())?;
        let limit = match share.is_limit.get() {
            0 => share.most_segment_bytes.get(),
            _ => in_whole_units(&segment),
        };
        (limit < announced).then_some(limit as u16)
    }

    #[inline(never)]
    fn window_for(&mut self, table: &impl Table, seen: &mut Sighting) -> u16 {
        let opens = seen.segment.has(Segment::SYN) && !seen.segment.has(Segment::ACK);
        let absent = if opens { Absent::Claim } else { Absent::Leave };
        let Some(entry) = self.entry(table, seen, absent) else {
            return seen.segment.window;
        };
        match absent {
            Absent::Claim => seen.classify(table, Some(entry), NewHost::Ignore),
            Absent::Leave => seen.recall(table, entry),
        }
        let (segment, mode, now) = (&seen.segment, self.state.mode.get(), seen.now.micros());
        let (flow, is_lowering) = (entry.flow, mode & mode::LOWER_WINDOWS != 0);
        if segment.has(Segment::SYN) {
            let syn = flow.on_syn(segment, End::Receiver, now);
            flow.handshake.hear_receiver();
            self.refresh(entry, seen, Standing::Passing);
            let is_followed =
                flow.handshake.is_complete() || opens && flow.handshake.awaits_sender();
            if syn == Syn::Stray || !is_followed {
                return segment.window;
            }
            // A host agent starts at its full rate, and needs all of its first window.
            let limit = (is_lowering && !segment.has_record()).then_some(&seen.due);
            return flow.first_window(segment, limit);
        }
        flow.handshake.hear_receiver();
        if segment.has(Segment::RST) {
            flow.handshake.set_ended(true);
            self.refresh(entry, seen, Standing::Passing);
        } else if segment.has(Segment::ACK) && flow.handshake.is_complete() {
            return self.acknowledge(entry, seen);
        } else {
            flow.handshake.note_early_acknowledgement();
        }
        segment.window
    }

    #[inline(always)]
    fn acknowledge(&mut self, entry: Entry<'_>, seen: &Sighting) -> u16 {
        let (flow, segment) = (entry.flow, &seen.segment);
        if segment.is_protected() {
            flow.handshake.note_protection();
        } else if self.state.mode.get() & mode::LOWER_WINDOWS == 0 {
            flow.follow_window(segment);
        } else if flow.is_bypassed(segment) {
            flow.handshake.note_overrun();
        } else {
            // Later refreshes are left to the data, which looks up the flow's group with each.
            if !entry.is_established() {
                self.refresh(entry, seen, Standing::Established);
            }
            let terms = Terms {
                share: &self.state.share,
                due: &seen.due,
                full_wire_bytes: flow.full_wire_bytes(segment, self.state.format.framing()),
                draw: self.random(),
                now: seen.now.micros(),
            };
            count(&mut self.counters.acknowledged_bytes, flow.newly_delivered(segment, &terms));
            let grant = flow.lower_window(segment, &terms);
            count(&mut self.counters.excess_bytes, grant.forgiven_bytes());
            return grant.window();
        }
        segment.window
    }
}

/// The largest segment that a window of the receiver's scale can hold exactly. A rest needs that: with
/// room for a byte more, the sender sends two segments, and the receiver answers them at once.
#[inline(always)]
fn in_whole_units(syn: &Segment) -> u32 {
    let (most, options) = (u32::from(syn.most_bytes), syn.option_bytes());
    let scale = if syn.scale == Segment::NO_SCALE { 0 } else { syn.scale & 15 };
    match most.saturating_sub(options) >> scale << scale {
        payload @ LEAST_PAYLOAD_BYTES.. => payload + options,
        _ => u32::MAX,
    }
}
