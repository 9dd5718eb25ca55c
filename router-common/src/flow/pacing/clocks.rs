//! The clocks that a flow shares with others: its link's, and its group's if it has one.
//!
//! Both are charged when a packet comes, and it leaves at the later of its two turns. The priority group
//! goes by its own alone.

use crate::clock::VirtualClock;
use crate::datapath::{Link, count};
use crate::flow::groups::{Directory, Group};
use crate::flow::metadata::Metadata;
use crate::tuning::{GROUP_BURST_NANOS, LONGEST_WAIT_NANOS};
use crate::units::{ByteRate, Nanos};

#[derive(Clone, Copy)]
pub(super) struct Clocks<'a> {
    link: &'a VirtualClock,
    group: Option<&'a Group>,
}

/// What tells how much a flow would send, if it waited only as long as is meant. All are microseconds.
#[derive(Clone, Copy)]
pub(super) struct FlowDemand {
    path: u32,
    /// Any wait from the first to the second is as meant.
    least_wait: u32,
    most_wait: u32,
}

impl<'a> Link<'a> {
    #[inline(always)]
    pub(super) fn clocks<'b>(&self, table: &'b impl Directory, meta: &Metadata) -> Clocks<'b>
    where
        'a: 'b,
    {
        let number = if table.has_groups() { meta.share.membership.group() } else { 0 };
        let group = if number == 0 { None } else { table.group(number) };
        Clocks { link: &self.state.clock, group }
    }

    /// The longest that a packet of this size may wait. Packets that all waited so long would fill the
    /// link's room, so a group holds at most its part of that, by its rate.
    #[inline(always)]
    pub(super) fn longest_wait_micros(&self, packet_bytes: u32) -> u32 {
        let turnover = ByteRate(self.state.share.turnover.get());
        (turnover.nanos_for(packet_bytes).min(LONGEST_WAIT_NANOS) / 1000) as u32
    }

    /// Nothing else bounds how many answers wait, so one that is beyond its group's part of the room
    /// leaves at once.
    #[inline(never)]
    pub(in crate::flow) fn bound_answer(&self, table: &impl Directory, meta: &mut Metadata) -> u32 {
        let bytes = ByteRate(self.state.share.turnover.get()).over(meta.wait_micros());
        if let Some(group) = self.clocks(table, meta).group
            && !group.clock.admits_answer(bytes, meta.now.nanos)
        {
            meta.departure = meta.now.nanos;
        }
        0
    }

    /// Tells the loops of `bytes` that a clock holds back, and so hides from them.
    #[inline(always)]
    pub(super) fn count_demand(
        &mut self,
        clocks: Clocks<'_>,
        bytes: u32,
        flow: FlowDemand,
        now: Nanos,
    ) {
        let (link_wait, mut below) = (clocks.link_wait_micros(now), flow);
        if let Some(group) = clocks.group {
            let group_wait = group.clock.wait_micros(now);
            group.demand_bytes.fetch_add(flow.demand(bytes, group_wait.max(link_wait)));
            below = flow.held_below(group_wait);
        }
        if clocks.charges_link(now) {
            count(&mut self.counters.demand_bytes, below.demand(bytes, link_wait));
        }
    }

    /// The same for `bytes` whose sender would send no more anyway.
    #[inline(always)]
    pub(super) fn count_app_limited(&mut self, clocks: Clocks<'_>, bytes: u32) {
        if let Some(group) = clocks.group {
            group.demand_bytes.fetch_add(bytes.into());
        }
        count(&mut self.counters.demand_bytes, bytes.into());
    }
}

impl FlowDemand {
    #[inline(always)]
    pub(super) fn new(path: u32, meant_wait: u32) -> Self {
        Self { path, least_wait: meant_wait, most_wait: meant_wait }
    }

    /// A clock below that holds the flow for `wait` makes it send at its share. A wait above that is
    /// no longer then takes nothing from it, and a shorter one gives it nothing.
    #[inline(always)]
    pub(super) fn held_below(self, wait: u32) -> Self {
        Self { least_wait: 0, most_wait: self.most_wait.max(wait), ..self }
    }

    #[inline(always)]
    fn demand(self, bytes: u32, wait: u32) -> u64 {
        let meant = wait.min(self.most_wait).max(self.least_wait);
        u64::from(bytes) * u64::from(self.path + wait) / u64::from((self.path + meant) | 1)
    }
}

impl Clocks<'_> {
    /// How long the next bytes would wait.
    #[inline(always)]
    pub(super) fn wait_micros(self, now: Nanos) -> u32 {
        self.link_wait_micros(now).max(self.group_wait_micros(now))
    }

    /// All ones, unless the link's wait is not this flow's. A mask spares the verifier a branch.
    #[inline(always)]
    fn link_mask(self) -> u32 {
        !self.group.map_or(0, |group| group.goes_first.get())
    }

    #[inline(always)]
    fn link_wait_micros(self, now: Nanos) -> u32 {
        self.link.wait_micros(now) & self.link_mask()
    }

    #[inline(always)]
    pub(super) fn group_wait_micros(self, now: Nanos) -> u32 {
        self.group.map_or(0, |group| group.clock.wait_micros(now))
    }

    /// Whether a packet that may wait for `longest_micros` can join the queue. Of a link's wait, a group
    /// that has little of its own can bear up to twice that, so the groups that made it lose first.
    #[inline(always)]
    pub(super) fn have_room(self, longest_micros: u32, now: Nanos) -> bool {
        let in_link = self.link_wait_micros(now);
        let own = self.group.map_or(in_link, |group| group.clock.wait_micros(now));
        own.max((own + in_link) / 2) < longest_micros
    }

    /// Charges `bytes`, and returns when their turn comes.
    #[inline(always)]
    pub(super) fn advance(self, bytes: u32, now: Nanos) -> Nanos {
        let mut in_group = now;
        if let Some(group) = self.group {
            in_group = group.clock.advance(bytes, now);
            if !self.charges_link(now) {
                return in_group;
            }
            let start = group.charged_end.get().max(now.0);
            group
                .charged_end
                .set(start + group.clock.rate().nanos_for(bytes).min(LONGEST_WAIT_NANOS));
        }
        let mask = i64::from(self.link_mask().cast_signed()).cast_unsigned();
        Nanos((self.link.advance(bytes, now).0 & mask).max(in_group.0))
    }

    /// What a group takes in far faster than its rate leaves only at that rate. If the link were charged
    /// for all of it at once, the others would wait while the line was idle.
    #[inline(always)]
    fn charges_link(self, now: Nanos) -> bool {
        self.group.is_none_or(|group| group.charged_end.get() <= now.0 + GROUP_BURST_NANOS)
    }

    /// The group is asked first, so that what it drops takes nothing from the others.
    #[inline(always)]
    pub(super) fn admits_small(self, bytes: u32, burst_nanos: u64, now: Nanos) -> bool {
        self.group.is_none_or(|group| group.clock.admits_small(bytes, burst_nanos, now))
            && (self.link_mask() == 0 || self.link.admits_small(bytes, burst_nanos, now))
    }

    #[inline(always)]
    pub(super) fn admits_large(self, bytes: u32, now: Nanos) -> bool {
        self.group.is_none_or(|group| group.clock.admits_large(bytes, now))
            && (self.link_mask() == 0 || self.link.admits_large(bytes, now))
    }

    #[inline(always)]
    pub(super) fn crowded_micros(self, long_micros: u32, now: Nanos) -> u32 {
        let in_group = self.group.map_or(0, |group| group.clock.crowded_micros(long_micros, now));
        (self.link.crowded_micros(long_micros, now) & self.link_mask()).max(in_group)
    }

    /// The wait with that for the first windows which have been promised.
    #[inline(always)]
    pub(super) fn expected_wait_micros(self, now: Nanos) -> u32 {
        let in_group = self.group.map_or(0, |group| group.clock.expected_wait_micros(now));
        self.link.expected_wait_micros(now).max(in_group)
    }

    #[inline(always)]
    pub(super) fn promise(self, bytes: u32, now: Nanos) {
        if let Some(group) = self.group {
            group.clock.promise(bytes, now);
        }
        self.link.promise(bytes, now);
    }
}
