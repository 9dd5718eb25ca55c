//! Finds a packet's flow, or makes an entry for it, and notes the time and the flow's share.

use core::hint::cold_path;

use super::entry::Flow;
use super::entry::handshake::{End, Syn};
use super::groups::NewHost;
use super::key::Key;
use super::metadata::{FlowShare, Metadata};
use super::outcomes::Told;
use super::table::{Entry, Search, Standing, Table};
use crate::clock::Clock;
use crate::clock::reading::Precision;
use crate::datapath::{Link, count};
use crate::maps::{mode, own_end};
use crate::packet::{Place, Segment, TCP};
use crate::require;

pub(super) enum Class<'a> {
    Known(Entry<'a>),
    /// A SYN, or a packet whose flow has no entry.
    Newcomer,
    /// It carries a trusted record, which already holds it to its rate.
    Stamped,
}

/// What to do for a flow that has no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Absent {
    Claim,
    Leave,
}

impl Link<'_> {
    #[inline(always)]
    pub(super) fn classify<'a>(
        &mut self,
        (table, clock): (&'a impl Table, &impl Clock),
        meta: &mut Metadata,
        place: Place,
    ) -> Class<'a> {
        let found = self.search(table, &meta.key).find(table, &meta.key).unwrap_or(None);
        let known = found.filter(|_| !meta.segment.has(Segment::SYN) && !place.is_stamped());
        let Some(entry) = known else {
            cold_path();
            self.begin(meta, clock, Precision::Exact);
            return if place.is_stamped() { Class::Stamped } else { Class::Newcomer };
        };
        let is_timed = entry.flow.round_trip.is_met_by_data(&meta.segment);
        self.begin(meta, clock, Precision::exact_if(is_timed));
        if table.has_groups() {
            match entry.keeps_its_group(table, meta.now.nanos) {
                true => meta.recall(table, entry.flow),
                false => meta.classify(table, Some(entry.flow), NewHost::Announce),
            }
        }
        Class::Known(entry)
    }

    /// Whether its flow is between the router and a user. Those get no entry, so no other packet asks.
    #[inline(never)]
    pub(super) fn is_local(&self, meta: &Metadata) -> bool {
        let ([source, destination], end) = (meta.key.addresses(), self.state.own_end.get());
        let &[high, low] = if end == own_end::SOURCE { source } else { destination };
        end != own_end::NONE && self.state.own_addresses.hold(high, low)
    }

    /// Gives a packet's metadata its time, and the link's share.
    #[inline(always)]
    pub(super) fn begin(&mut self, meta: &mut Metadata, clock: &impl Clock, wanted: Precision) {
        self.counters.reading.take(clock, self.state.epoch.get(), wanted, &mut meta.now);
        meta.share = FlowShare::of_link(&self.state.share);
    }

    /// For a SYN, or a packet whose flow has no entry yet. Returns the entry whose share is to hold it, if
    /// any.
    #[inline(never)]
    pub(super) fn meet_newcomer<'a>(
        &mut self,
        table: &'a impl Table,
        meta: &mut Metadata,
    ) -> Option<&'a Flow> {
        let (is_syn, search) = (meta.segment.has(Segment::SYN), self.search(table, &meta.key));
        let (entry, host) = match search.find(table, &meta.key) {
            Ok(None) => (self.claim(table, &search, meta), NewHost::Ignore),
            found => (found.unwrap_or(None), NewHost::Announce),
        };
        meta.classify(table, entry.map(|entry| entry.flow), host);
        meta.is_opening = is_syn || entry.is_none();
        let Some(entry) = entry else {
            count(&mut self.counters.untracked, meta.packets.into());
            return search.shared(table, self.paces().into()).filter(|_| !is_syn);
        };
        require(is_syn)?;
        let syn = self.on_syn(entry.flow, meta, End::Sender);
        self.refresh(entry, meta, Standing::Passing);
        // Whoever tries again is no flood of forged addresses.
        (syn == Syn::Repeat).then_some(entry.flow)
    }

    #[inline(always)]
    pub(super) fn on_syn(&self, flow: &Flow, meta: &Metadata, from: End) -> Syn {
        let syn = flow.on_syn(&meta.segment, from, meta.now.micros);
        if syn == Syn::Opening && self.paces() {
            flow.clock.reopen();
        }
        syn
    }

    #[inline(always)]
    fn claim<'a>(
        &self,
        table: &'a impl Table,
        search: &Search,
        meta: &Metadata,
    ) -> Option<Entry<'a>> {
        let entry = search.claim(table, &meta.key, meta.now.nanos)?;
        entry.flow.clock.clear(self.paces(), meta.now.micros);
        Some(entry)
    }

    #[inline(always)]
    pub(super) fn refresh(&self, entry: Entry<'_>, meta: &Metadata, standing: Standing) {
        let standing = if entry.flow.handshake.has_ended() { Standing::Passing } else { standing };
        if entry.is_fresh(standing, meta.now.nanos) {
            return;
        }
        cold_path();
        let told = if meta.key.protocol() != TCP {
            Told::NotTcp
        } else if self.state.mode.get() & mode::LOWER_WINDOWS == 0 {
            Told::WindowOff
        } else {
            entry.flow.handshake.told()
        };
        entry.refresh(told, standing, meta.now.nanos);
    }

    /// A trusted record needs no entry. A few come here all the same, so that their flows are listed,
    /// and so that they lose the windows that their handshakes gave them.
    #[inline(never)]
    pub(super) fn note_stamped(&mut self, table: &impl Table, meta: &mut Metadata) {
        let segment = &meta.segment;
        if segment.is_bare_acknowledgement() {
            return;
        }
        let Some(entry) = self.entry(table, meta, Absent::Claim) else {
            return;
        };
        // An agent puts a record in its answer only if the other end has one too.
        if segment.has(Segment::SYN) && !segment.has(Segment::ACK) {
            self.on_syn(entry.flow, meta, End::Sender);
            return;
        }
        entry.flow.handshake.note_stamps();
        if !entry.is_fresh(Standing::Established, meta.now.nanos) {
            meta.regroup(table, entry.flow);
            entry.refresh(Told::Stamp, Standing::Established, meta.now.nanos);
        }
    }

    #[inline(always)]
    pub(super) fn entry<'a>(
        &self,
        table: &'a impl Table,
        meta: &Metadata,
        absent: Absent,
    ) -> Option<Entry<'a>> {
        let search = self.search(table, &meta.key);
        match search.find(table, &meta.key) {
            Ok(None) if absent == Absent::Claim => self.claim(table, &search, meta),
            found => found.unwrap_or(None),
        }
    }

    #[inline(always)]
    pub(super) fn search(&self, table: &impl Table, key: &Key) -> Search {
        Search::new(table, key, self.state.flow_seed.get(), self.state.slot.get())
    }
}
