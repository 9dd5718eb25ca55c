//! What a link does with a flow's entry: for a packet that crosses it, and for one that answers.

use super::backstop::Judgement;
use super::handshake::{End, Syn};
use super::table::{Entry, Search, Standing};
use super::window::Terms;
use super::{Flow, Key, Micros, Nanos, Table, Told};
use crate::datapath::{Link, Verdict, count};
use crate::frame::{Frame, forget};
use crate::maps::{Rationed, Traffic, mode};
use crate::packet::{Ecn, Packet, Place, Segment, TCP};
use crate::record::WireRtt;
use crate::require;

/// With every tag and option. Anything longer is padded.
const MOST_ACKNOWLEDGEMENT_BYTES: u32 = 160;

/// All that the table needs to know of a packet.
struct Sighting {
    key: Key,
    /// All zeros unless it is TCP.
    segment: Segment,
    now: Nanos,
    bytes: u32,
    packets: u32,
    ecn: Ecn,
}

impl Link<'_> {
    /// Finishes with a packet for which [`Link::forward`] gave [`Verdict::Track`].
    #[inline(always)]
    pub fn track(
        &mut self,
        table: &impl Table,
        (frame, place): (Frame<'_>, Place),
        size: Traffic,
        now: Nanos,
    ) -> Verdict {
        let Some(packet) = Packet::headers_at(frame, place) else {
            return Verdict::Pass;
        };
        let Some(key) = Key::of(&packet) else {
            return Verdict::Pass;
        };
        let mut seen = Sighting::new(key, size, packet.ecn(), now);
        seen.segment.read(frame, place, seen.bytes);
        if place.is_stamped() {
            self.note_stamped(table, &seen);
            return Verdict::Pass;
        }
        let judgement = forget(self.judge(table, &seen) as u32);
        if judgement == Judgement::Within as u32 {
            return Verdict::Pass;
        }
        let may_drop = self.state.mode.get() & mode::DROP_EXCESS != 0;
        let is_refused = judgement == Judgement::Refuse as u32;
        if is_refused && !may_drop {
            count(&mut self.counters.excess_bytes, size.bytes);
        }
        if may_drop && (is_refused || seen.ecn == Ecn::NotEct) {
            let verdict = self.drop_unless_control(&packet, size);
            if verdict == Verdict::Drop {
                self.counters.plain_dropped.add(size);
            }
            return verdict;
        }
        if seen.ecn == Ecn::NotEct { Verdict::Pass } else { self.mark(&packet, size) }
    }

    /// The window that a TCP segment which goes against the link's direction should have, if that is
    /// less than its own.
    #[inline(always)]
    pub fn answer(
        &mut self,
        table: &impl Table,
        (frame, place): (Frame<'_>, Place),
        now: Nanos,
    ) -> Option<u16> {
        let key = Key::answered_by(&Packet::headers_at(frame, place)?)?;
        let mut seen = Sighting::new(key, Traffic::default(), Ecn::NotEct, now);
        seen.segment.read(frame, place, 0);
        let window = self.window_for(table, &seen);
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
        let limit = self.state.share.most_segment_bytes.get();
        require(
            header.u8::<13>() & Segment::SYN != 0 && header.u16::<20>() == Segment::SIZE_OPTION,
        )?;
        require(limit != 0 && limit < header.u16::<22>().into())?;
        require(self.state.mode.get() & mode::LOWER_WINDOWS != 0 && header.u8::<12>() >> 4 > 5)?;
        let mut segment = Segment::default();
        segment.read(frame, place, 0);
        (segment.has(Segment::SYN) && !segment.is_protected() && !segment.has_record())
            .then_some(limit as u16)
    }

    #[inline(never)]
    fn judge(&mut self, table: &impl Table, seen: &Sighting) -> Judgement {
        let (segment, search) = (&seen.segment, self.search(table, &seen.key));
        let (entry, is_new) = match search.find(table, &seen.key) {
            Ok(None) => (search.claim(table, &seen.key, seen.now), true),
            found => (found.unwrap_or(None), false),
        };
        let Some(entry) = entry else {
            count(&mut self.counters.untracked, seen.packets.into());
            return match search.shared(table) {
                Some(flow) if !segment.has(Segment::SYN) => self.hold(flow, seen),
                _ => self.ration(Rationed::Openings, seen),
            };
        };
        if segment.has(Segment::SYN) {
            let syn = entry.flow.on_syn(segment, End::Sender, seen.now.micros());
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
    fn judge_known(&mut self, entry: Entry<'_>, seen: &Sighting) -> Judgement {
        let (flow, segment, now) = (entry.flow, &seen.segment, seen.now.micros());
        let (share, is_followed) = (&self.state.share, flow.handshake.is_complete());
        let used = if is_followed { flow.on_data(segment, seen.packets, share, now) } else { 0 };
        // New data shows that an earlier end was forged.
        if used != 0 || segment.has(Segment::FIN | Segment::RST) {
            flow.handshake.set_ended(segment.has(Segment::FIN | Segment::RST));
        }
        self.refresh(entry, seen, Standing::Established);
        let is_lowering = self.state.mode.get() & mode::LOWER_WINDOWS != 0;
        if segment.is_bare_acknowledgement()
            && seen.bytes <= MOST_ACKNOWLEDGEMENT_BYTES
            && (is_followed || !is_lowering)
        {
            let is_above_share =
                u64::from(flow.pace.add(seen.bytes, 0, now)) > share.rate().kilobits_per_second();
            let judgement = self.ration(Rationed::Acknowledgements, seen);
            return if is_above_share { judgement } else { Judgement::Within };
        }
        // A window counts only new data, so it cannot hold repeats, or packets that are mostly headers.
        if !is_lowering || flow.needs_backstop() || used < seen.bytes - seen.bytes / 4 {
            return self.hold(flow, seen);
        }
        self.measure(flow, seen.bytes, now);
        Judgement::Within
    }

    /// The backstop's judgement.
    #[inline(never)]
    fn hold(&mut self, flow: &Flow, seen: &Sighting) -> Judgement {
        let now = seen.now.micros();
        let judgement = flow.backstop.judge(&self.state.share, seen.bytes, seen.ecn, now);
        if judgement != Judgement::Refuse {
            self.measure(flow, seen.bytes, now);
        }
        judgement
    }

    /// Tells the law of the flow's round trip and rate.
    #[inline(never)]
    fn measure(&mut self, flow: &Flow, bytes: u32, now: Micros) {
        let round_trip = if flow.handshake.is_complete() { flow.round_trip.micros() } else { 0 };
        let pace = self.state.epoch.get() << 16 | u64::from(flow.pace.add(bytes, round_trip, now));
        self.counters.fastest_flow = self.counters.fastest_flow.max(pace);
        if round_trip != 0 {
            count(&mut self.counters.timed_bytes, bytes.into());
            let queueing = u64::from(flow.round_trip.queueing_micros());
            count(&mut self.counters.queueing_byte_sum, queueing * u64::from(bytes));
            self.count_round_trip(WireRtt::from_micros(round_trip), bytes.into());
        }
    }

    #[inline(always)]
    fn ration(&mut self, class: Rationed, seen: &Sighting) -> Judgement {
        if self.is_beyond_ration(class, seen.bytes.into()) {
            Judgement::Refuse
        } else {
            Judgement::Within
        }
    }

    #[inline(never)]
    fn refresh(&self, entry: Entry<'_>, seen: &Sighting, standing: Standing) {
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
        if segment.has(Segment::SYN) {
            entry.flow.on_syn(segment, End::Sender, seen.now.micros());
            return;
        }
        entry.flow.handshake.note_stamps();
        entry.refresh(Told::Stamp, Standing::Established, seen.now);
    }

    #[inline(never)]
    fn window_for(&mut self, table: &impl Table, seen: &Sighting) -> u16 {
        let (segment, mode, now) = (&seen.segment, self.state.mode.get(), seen.now.micros());
        let opens = segment.has(Segment::SYN) && !segment.has(Segment::ACK);
        let absent = if opens { Absent::Claim } else { Absent::Leave };
        let Some(entry) = self.entry(table, seen, absent) else {
            return segment.window;
        };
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
            let limit = (is_lowering && !segment.has_record()).then_some(&self.state.share);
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
            self.refresh(entry, seen, Standing::Established);
            let terms =
                Terms { share: &self.state.share, draw: self.random(), now: seen.now.micros() };
            let grant = flow.lower_window(segment, &terms);
            count(&mut self.counters.excess_bytes, grant.forgiven_bytes());
            return grant.window();
        }
        segment.window
    }

    #[inline(always)]
    fn entry<'a>(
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
enum Absent {
    Claim,
    Leave,
}

impl Sighting {
    #[inline(always)]
    fn new(key: Key, size: Traffic, ecn: Ecn, now: Nanos) -> Self {
        let (bytes, packets) = (size.bytes as u32, size.packets as u32);
        Self { key, segment: Segment::default(), now, bytes, packets, ecn }
    }
}
