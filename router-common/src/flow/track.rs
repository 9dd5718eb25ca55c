//! What a link does with a flow's entry when one of its packets crosses.

use super::backstop::Judgement;
use super::groups::NewHost;
use super::handshake::{End, Syn};
use super::sighting::Sighting;
use super::table::{Entry, Search, Standing};
use super::{Flow, Key, Micros, Nanos, Table, Told};
use crate::datapath::{Link, Verdict, count};
use crate::frame::{Frame, forget};
use crate::framing::Size;
use crate::maps::{Rationed, Traffic, calmness, mode};
use crate::packet::{Ecn, Packet, Place, Segment, TCP};
use crate::record::WireRtt;

/// With every tag and option. Anything longer is padded.
const MOST_ACKNOWLEDGEMENT_BYTES: u32 = 160;

impl Link<'_> {
    /// Finishes with a packet for which [`Link::forward`] gave [`Verdict::Track`].
    #[inline(always)]
    pub fn track(
        &mut self,
        table: &impl Table,
        (frame, place): (Frame<'_>, Place),
        size: Size,
        now: Nanos,
    ) -> Verdict {
        let verdict = table.with_room(
            #[inline(always)]
            |seen| {
                let packet = Packet::headers_at(frame, place)?;
                *seen = Sighting::new(Key::of(&packet)?, &packet, size, &self.state.share, now);
                // Only the first of a batch's headers is in the buffer.
                let repeated =
                    seen.packets.saturating_sub(1).wrapping_mul(place.payload_offset(frame).into());
                seen.segment.read(frame, place, seen.frame_bytes.saturating_sub(repeated));
                if place.is_stamped() {
                    self.note_stamped(table, seen);
                    return None;
                }
                Some(self.decide(table, (&packet, size.wire), seen))
            },
        );
        verdict.unwrap_or(Verdict::Pass)
    }

    #[inline(always)]
    fn decide(
        &mut self,
        table: &impl Table,
        packet: (&Packet<'_>, Traffic),
        seen: &mut Sighting,
    ) -> Verdict {
        let mut judgement = forget(self.judge(table, seen) as u32);
        if seen.due.has_no_queue() || table.policy().is_some() {
            judgement = forget(judgement.max(forget(self.limit(table, seen) as u32)));
        }
        let verdict = self.enforce(table, packet, seen, judgement);
        if table.policy().is_some() {
            seen.charge(table, verdict == Verdict::Drop);
        }
        verdict
    }

    #[inline(always)]
    fn enforce(
        &mut self,
        table: &impl Table,
        (packet, size): (&Packet<'_>, Traffic),
        seen: &Sighting,
        judgement: u32,
    ) -> Verdict {
        if judgement == Judgement::Within as u32 {
            return Verdict::Pass;
        }
        let may_drop = self.state.mode.get() & mode::DROP_EXCESS != 0;
        let is_refused = judgement == Judgement::Refuse as u32;
        if is_refused && !may_drop {
            count(&mut self.counters.excess_bytes, size.bytes);
        }
        if may_drop && (is_refused || seen.ecn == Ecn::NotEct) {
            let verdict = match self.state.share.is_limit.get() == 0 && seen.spares_control(table) {
                true => self.drop_unless_control(packet, size),
                false => Verdict::Drop,
            };
            if verdict == Verdict::Drop {
                self.counters.plain_dropped.add(size);
            }
            return verdict;
        }
        if seen.ecn == Ecn::NotEct { Verdict::Pass } else { self.mark(packet, size) }
    }

    #[inline(never)]
    fn judge(&mut self, table: &impl Table, seen: &mut Sighting) -> Judgement {
        let (is_syn, search) = (seen.segment.has(Segment::SYN), self.search(table, &seen.key));
        let (entry, is_new) = match search.find(table, &seen.key) {
            Ok(None) => (search.claim(table, &seen.key, seen.now), true),
            found => (found.unwrap_or(None), false),
        };
        // Looking again with each refresh follows a reload, a new host and a change of DSCP.
        match entry {
            Some(entry) if entry.is_fresh(seen.now) => seen.recall(table, entry),
            _ => seen.classify(
                table,
                entry,
                if is_new { NewHost::Ignore } else { NewHost::Announce },
            ),
        }
        let Some(entry) = entry else {
            count(&mut self.counters.untracked, seen.packets.into());
            return match search.shared(table) {
                Some(flow) if !is_syn => self.hold(flow, seen),
                _ => self.ration(Rationed::Openings, seen),
            };
        };
        if is_syn {
            let syn = entry.flow.on_syn(&seen.segment, End::Sender, seen.now.micros());
            self.refresh(entry, seen, Standing::Passing);
            // Whoever tries again is no flood of forged addresses.
            return match syn {
                Syn::Repeat => self.hold(entry.flow, seen),
                _ => self.ration(Rationed::Openings, seen),
            };
        }
        if is_new {
            return self.ration(Rationed::Newcomers, seen);
        }
        self.judge_known(entry, seen)
    }

    #[inline(always)]
    fn judge_known(&mut self, entry: Entry<'_>, seen: &mut Sighting) -> Judgement {
        let (flow, segment, now) = (entry.flow, &seen.segment, seen.now.micros());
        let (rate, is_followed) = (seen.due.rate, flow.handshake.is_complete());
        let used = if is_followed { flow.on_data(segment, seen.packets, rate, now) } else { 0 };
        // New data shows that an earlier end was forged.
        if used != 0 || segment.has(Segment::FIN | Segment::RST) {
            flow.handshake.set_ended(segment.has(Segment::FIN | Segment::RST));
        }
        self.refresh(entry, seen, Standing::Established);
        let is_lowering = self.state.mode.get() & mode::LOWER_WINDOWS != 0;
        if segment.is_bare_acknowledgement()
            && seen.frame_bytes <= MOST_ACKNOWLEDGEMENT_BYTES
            && (is_followed || !is_lowering)
        {
            let is_above_share =
                u64::from(flow.pace.add(seen.bytes, 0, now)) > rate.kilobits_per_second();
            let judgement = self.ration(Rationed::Acknowledgements, seen);
            seen.is_rationed = is_above_share;
            return if is_above_share { judgement } else { Judgement::Within };
        }
        // A window counts only new data, so it cannot hold repeats, or packets that are mostly headers.
        if !is_lowering || flow.needs_backstop() || used < seen.frame_bytes - seen.frame_bytes / 4 {
            return self.hold(flow, seen);
        }
        self.measure(flow, seen, now);
        Judgement::Within
    }

    /// The backstop's judgement.
    #[inline(never)]
    fn hold(&mut self, flow: &Flow, seen: &mut Sighting) -> Judgement {
        let now = seen.now.micros();
        let judgement = flow.backstop.judge(&self.state.share, seen, now);
        if judgement != Judgement::Refuse {
            self.measure(flow, seen, now);
        }
        judgement
    }

    /// Tells the law of the flow's round trip and rate.
    #[inline(never)]
    fn measure(&mut self, flow: &Flow, seen: &mut Sighting, now: Micros) {
        let bytes = seen.bytes;
        let round_trip = if flow.handshake.is_complete() { flow.round_trip.micros() } else { 0 };
        (seen.kilobits, seen.round_trip_micros) =
            (flow.pace.add(bytes, round_trip, now), round_trip);
        let (pace, epoch) = (seen.kilobits.into(), self.state.epoch.get());
        let [then, fastest] = self.counters.fastest_flow;
        self.counters.fastest_flow = [epoch, if then == epoch { fastest.max(pace) } else { pace }];
        if round_trip != 0 {
            count(&mut self.counters.timed_bytes, bytes.into());
            let calm = calmness(flow.round_trip.link_queueing_micros(&self.state.share));
            count(&mut self.counters.calm_byte_sum, calm * u64::from(bytes));
            self.count_round_trip(WireRtt::from_micros(round_trip), bytes.into());
        }
    }

    #[inline(always)]
    fn ration(&mut self, class: Rationed, seen: &mut Sighting) -> Judgement {
        seen.is_rationed = true;
        if self.is_beyond_ration(class, seen.bytes.into()) {
            Judgement::Refuse
        } else {
            Judgement::Within
        }
    }

    #[inline(never)]
    pub(super) fn refresh(&self, entry: Entry<'_>, seen: &Sighting, standing: Standing) {
        let told = if seen.key.protocol() != TCP {
            Told::NotTcp
        } else if self.state.mode.get() & mode::LOWER_WINDOWS == 0 {
            Told::WindowOff
        } else {
            entry.flow.handshake.told()
        };
        let standing = if entry.flow.handshake.has_ended() { Standing::Passing } else { standing };
        entry.refresh(told, standing, seen.now);
    }

    /// A trusted record needs no entry. A few come here all the same, so that their flows are listed,
    /// and so that they lose the windows that their handshakes gave them.
    #[inline(never)]
    fn note_stamped(&mut self, table: &impl Table, seen: &Sighting) {
        let segment = &seen.segment;
        if segment.is_bare_acknowledgement() {
            return;
        }
        let Some(entry) = self.entry(table, seen, Absent::Claim) else {
            return;
        };
        // An agent puts a record in its answer only if the other end has one too.
        if segment.has(Segment::SYN) && !segment.has(Segment::ACK) {
            entry.flow.on_syn(segment, End::Sender, seen.now.micros());
            return;
        }
        entry.flow.handshake.note_stamps();
        entry.refresh(Told::Stamp, Standing::Established, seen.now);
    }

    #[inline(always)]
    pub(super) fn entry<'a>(
        &self,
        table: &'a impl Table,
        seen: &Sighting,
        absent: Absent,
    ) -> Option<Entry<'a>> {
        let search = self.search(table, &seen.key);
        match search.find(table, &seen.key) {
            Ok(None) if absent == Absent::Claim => search.claim(table, &seen.key, seen.now),
            found => found.unwrap_or(None),
        }
    }

    #[inline(always)]
    fn search(&self, table: &impl Table, key: &Key) -> Search {
        Search::new(table, key, self.state.flow_seed.get(), self.state.slot.get())
    }
}

/// What to do for a flow that has no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Absent {
    Claim,
    Leave,
}
