//! What one flow is due from its group, and what its packets cost that group.

use super::backstop::Judgement;
use super::groups::{BYTE_BITS, Directory, Membership, NewHost, WEIGHT_FRACTION_BITS};
use super::sighting::{Due, Sighting};
use super::table::Entry;
use super::{Key, Table};
use crate::datapath::Link;
use crate::packet::Packet;
use crate::record::WirePrice;

/// A group's round trip moves by this part of each packet's difference from it.
const ROUND_TRIP_PART: u32 = 8;

impl Due {
    #[inline(never)]
    fn narrow(&mut self, directory: &impl Directory, membership: Membership) {
        if let Some((policy, group)) = directory.policy().zip(directory.group(membership.group())) {
            self.rate = membership.rate(policy, group);
            self.burst_bytes =
                self.rate.over(policy.burst_micros.get()) + policy.least_burst_bytes.get();
            self.growth_bytes = self.growth_bytes.min(group.growth_bytes.get());
            self.membership = membership;
            self.is_queueless |= membership.0;
        }
    }
}

impl Sighting {
    /// Looks its flow up, and remembers the result in the flow's entry, if it has one.
    #[inline(always)]
    pub(super) fn classify(&mut self, table: &impl Table, entry: Option<Entry<'_>>, host: NewHost) {
        if table.policy().is_some() {
            let membership = Membership::find(table, &self.key, self.dscp, host);
            if let Some(entry) = entry {
                entry.flow.join(&self.key, membership);
            }
            self.due.narrow(table, membership);
        }
    }

    /// Goes by what the entry remembers.
    #[inline(always)]
    pub(super) fn recall(&mut self, table: &impl Table, entry: Entry<'_>) {
        if table.policy().is_some() {
            self.due.narrow(table, entry.flow.membership());
        }
    }

    #[inline(always)]
    pub(super) fn spares_control(&self, table: &impl Table) -> bool {
        table.policy().is_none()
            || table.group(self.due.membership.group()).is_none_or(|own| own.is_capped.get() == 0)
    }

    /// Counts the packet in its group.
    #[inline(never)]
    pub(super) fn charge(&self, table: &impl Table, is_dropped: bool) {
        let membership = self.due.membership;
        let Some((policy, group)) = table.policy().zip(table.group(membership.group())) else {
            return;
        };
        if is_dropped {
            group.dropped_packets.fetch_add(self.packets);
        } else {
            group.passed.fetch_add(u64::from(self.packets) << BYTE_BITS | u64::from(self.bytes));
        }
        if self.is_rationed {
            group.rationed_bytes.fetch_add(self.bytes);
        }
        // Two CPUs that race here lose a sample.
        let pace = (u64::from(self.kilobits) << WEIGHT_FRACTION_BITS) / membership.weight(policy);
        if pace > group.fastest_kilobits.get().into() {
            group.fastest_kilobits.set(pace.min(u32::MAX.into()) as u32);
        }
        if self.round_trip_micros != 0 {
            let (old, new) = (group.round_trip_micros.get(), self.round_trip_micros);
            let blended = old - old / ROUND_TRIP_PART + new / ROUND_TRIP_PART;
            group.round_trip_micros.set(if old == 0 { new } else { blended });
        }
        group.wake(table, membership.group());
    }
}

impl Link<'_> {
    /// The price of the packet's own share, if it has a record. The link's has its framing in it, so
    /// this scales that.
    #[inline(always)]
    pub fn member_price(
        &self,
        directory: &impl Directory,
        packet: &Packet<'_>,
    ) -> Option<WirePrice> {
        let (key, share) = (packet.record.and(Key::of(packet))?, &self.state.share);
        let mut due = Due::of_link(share);
        let product = u64::from(share.price.get()).wrapping_mul(due.rate.0);
        due.narrow(directory, Membership::find(directory, &key, packet.dscp(), NewHost::Ignore));
        Some(WirePrice((product / (due.rate.0 | 1)).clamp(1, u32::MAX.into()) as u32))
    }

    /// Whether a group or a limit that its flows' shares fail to hold refuses this packet.
    #[inline(never)]
    pub(super) fn limit(&mut self, table: &impl Table, seen: &Sighting) -> Judgement {
        let Some(group) = table.group(seen.due.membership.group()) else {
            return Judgement::Within;
        };
        let rationed = if seen.is_rationed { group.rationed_refusal.get() } else { 0 };
        if self.random() < group.refusal.get().max(rationed).max(self.state.share.refusal.get()) {
            Judgement::Refuse
        } else {
            Judgement::Within
        }
    }
}
