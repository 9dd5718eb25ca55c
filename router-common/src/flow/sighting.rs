//! One packet as the flow table sees it, and what its flow is due.

use super::groups::Membership;
use super::{ByteRate, Key, Nanos};
use crate::framing::Size;
use crate::maps::{PART_BITS, Share};
use crate::packet::{Ecn, Packet, Segment};

/// All that the table needs to know of a packet.
#[derive(Default)]
pub struct Sighting {
    pub(super) key: Key,
    /// All zeros unless it is TCP.
    pub(super) segment: Segment,
    pub(super) now: Nanos,
    pub(super) due: Due,
    /// With the link's framing, and without.
    pub(super) bytes: u32,
    pub(super) frame_bytes: u32,
    pub(super) packets: u32,
    /// Its flow's, once that is measured.
    pub(super) kilobits: u32,
    pub(super) round_trip_micros: u32,
    pub(super) ecn: Ecn,
    pub(super) dscp: u8,
    /// Whether no share governs it.
    pub(super) is_rationed: bool,
}

/// The fields are those of [`Share`].
#[derive(Clone, Copy, Default)]
pub(super) struct Due {
    pub rate: ByteRate,
    pub burst_bytes: u32,
    pub growth_bytes: u32,
    pub membership: Membership,
    /// Nonzero under a limit or in a group.
    pub is_queueless: u32,
}

impl Sighting {
    #[inline(always)]
    pub(super) fn new(
        key: Key,
        packet: &Packet<'_>,
        size: Size,
        share: &Share,
        now: Nanos,
    ) -> Self {
        Self {
            key,
            segment: Segment::default(),
            now,
            due: Due::of_link(share),
            bytes: size.wire.bytes as u32,
            frame_bytes: size.frame_bytes as u32,
            packets: size.wire.packets as u32,
            kilobits: 0,
            round_trip_micros: 0,
            ecn: packet.ecn(),
            dscp: packet.dscp(),
            is_rationed: false,
        }
    }
}

impl Due {
    #[inline(always)]
    pub(super) fn of_link(share: &Share) -> Self {
        Self {
            rate: share.rate(),
            burst_bytes: share.burst_bytes.get(),
            growth_bytes: share.growth_bytes.get(),
            membership: Membership::default(),
            is_queueless: share.is_limit.get(),
        }
    }

    /// Whether its rate is held by us alone, so that no queue stretches its round trip.
    #[inline(always)]
    pub(super) fn has_no_queue(&self) -> bool {
        self.is_queueless != 0
    }

    #[inline(always)]
    pub(super) fn policed_rate(&self, share: &Share) -> ByteRate {
        ByteRate(self.rate.0.wrapping_mul(share.policed_part.get().into()) >> PART_BITS)
    }
}
