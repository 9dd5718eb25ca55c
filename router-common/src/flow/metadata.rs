//! One packet as the flow table sees it, and what its flow is due.

use super::groups::Membership;
use super::key::Key;
use crate::clock::reading::Moment;
use crate::frame::Frame;
use crate::framing::Size;
use crate::maps::{PART_BITS, Share};
use crate::packet::{Ecn, Packet, PacketFormat, Place, Segment, TCP};
use crate::require;
use crate::tuning::{MOST_ACKNOWLEDGEMENT_BYTES, SMALL_BYTES};
use crate::units::{ByteRate, Nanos, Traffic};

/// All that the table needs to know of a packet. Either parser fills one in, so the table's code
/// exists once, and the verifier checks it once.
#[derive(Default)]
pub struct Metadata {
    pub(super) key: Key,
    /// It has no flags unless it is TCP.
    pub(super) segment: Segment,
    pub(super) now: Moment,
    pub(super) share: FlowShare,
    /// Zero unless the link has given it a time.
    pub(super) departure: Nanos,
    /// With the link's framing, and without.
    pub(super) bytes: u32,
    pub(super) frame_bytes: u32,
    pub(super) packets: u32,
    /// Its flow's, once that is measured.
    pub(super) kilobits: u32,
    pub(super) round_trip_micros: u32,
    /// The firewall's, on a link with groups.
    pub(super) mark: u32,
    pub(super) ecn: Ecn,
    pub(super) dscp: u8,
    /// Whether no share governs it.
    pub(super) is_rate_limited: bool,
    /// Whether it is then rate-limited as a SYN is.
    pub(super) is_opening: bool,
    /// Whether it is an answer with another window than the receiver's last.
    pub(super) updates_window: bool,
    /// Whether it leaves at once, whatever its time.
    pub(super) bypasses_qdisc: bool,
}

/// The fields are those of [`Share`].
#[derive(Clone, Copy, Default)]
pub(super) struct FlowShare {
    pub rate: ByteRate,
    pub burst_bytes: u32,
    pub growth_bytes: u32,
    pub membership: Membership,
    /// Nonzero under a limit or in a group.
    pub is_queueless: u32,
    /// Nonzero under a limit or a maximum.
    pub is_capped: u32,
    /// Nonzero in the priority group.
    pub goes_first: u32,
}

impl Metadata {
    /// Reads a packet that goes the link's way, and stands for `size`.
    #[inline(always)]
    pub fn read(&mut self, (frame, place): (Frame<'_>, Place), size: Size) -> Option<()> {
        let packet = Packet::headers_at(frame, place)?;
        self.note(&packet, size)?;
        // Only the first of a GSO packet's headers is in the buffer.
        let repeated =
            self.packets.saturating_sub(1).wrapping_mul(place.payload_offset(frame).into());
        self.segment.read(frame, place, self.frame_bytes.saturating_sub(repeated));
        Some(())
    }

    /// The same for most packets from [`Packet::parse_quickly`]. The others need [`Self::read`].
    #[inline(always)]
    pub fn read_quickly(&mut self, packet: &Packet<'_>, size: Size) -> Option<()> {
        require(packet.record.is_none())?;
        self.note(packet, size)?;
        match packet.protocol {
            TCP => self.segment.read_usual(packet)?,
            _ => self.segment.clear(),
        }
        Some(())
    }

    /// Reads a packet that goes against the link's direction.
    #[inline(always)]
    pub fn read_answer(
        &mut self,
        (frame, place): (Frame<'_>, Place),
        format: &PacketFormat,
    ) -> Option<()> {
        let packet = Packet::headers_at(frame, place)?;
        (self.key, self.dscp) = (Key::answered_by(&packet)?, packet.dscp());
        self.segment.read(frame, place, 0);
        self.frame_bytes = place.end_offset().unwrap_or(u32::MAX);
        self.leave_uncounted(format.uncounted_bytes(frame));
        Some(())
    }

    /// The same for most segments from [`Packet::parse_quickly`]. The others need
    /// [`Self::read_answer`].
    #[inline(always)]
    pub fn read_answer_quickly(
        &mut self,
        packet: &Packet<'_>,
        format: &PacketFormat,
    ) -> Option<()> {
        require(packet.record.is_none() && packet.protocol == TCP)?;
        (self.key, self.dscp) = (Key::answered_by(packet)?, packet.dscp());
        self.segment.read_usual(packet)?;
        self.leave_uncounted(packet.uncounted_bytes(format));
        Some(())
    }

    /// Reads only which flow a packet answers.
    #[inline(always)]
    pub fn read_answered_key(&mut self, packet: &Packet<'_>) -> Option<()> {
        self.key = Key::answered_by(packet)?;
        Some(())
    }

    #[inline(always)]
    pub fn set_mark(&mut self, mark: u32) {
        self.mark = mark;
    }

    /// Says that it leaves at once, until [`Self::take_departure`].
    #[inline(always)]
    pub fn bypass_qdisc(&mut self) {
        self.bypasses_qdisc = true;
    }

    #[inline(always)]
    pub fn is_tcp(&self) -> bool {
        self.key.protocol() == TCP
    }

    /// Whether it is a datagram that is longer than an acknowledgement.
    #[inline(always)]
    pub(super) fn may_be_voice(&self) -> bool {
        !self.is_tcp() && self.frame_bytes > MOST_ACKNOWLEDGEMENT_BYTES
    }

    /// Whether it is small, or a datagram with priority. TCP would take its own data that it overtook for lost.
    #[inline(always)]
    pub(super) fn is_urgent(&self) -> bool {
        self.frame_bytes <= SMALL_BYTES || self.share.goes_first != 0 && !self.is_tcp()
    }

    /// When the packet is to leave, if the link has said. The next packet has no time.
    #[inline(always)]
    pub fn take_departure(&mut self) -> Option<Nanos> {
        self.bypasses_qdisc = false;
        Some(core::mem::take(&mut self.departure)).filter(|time| time.0 != 0)
    }

    /// How long the link makes it wait.
    #[inline(always)]
    pub(super) fn wait_micros(&self) -> u32 {
        let wait = (self.departure.0.saturating_sub(self.now.nanos.0) / 1000) as u32;
        if self.bypasses_qdisc { 0 } else { wait }
    }

    /// The mean size of its packets on the link.
    #[inline(always)]
    pub(super) fn packet_bytes(&self) -> u32 {
        self.bytes / self.packets.max(1)
    }

    #[inline(always)]
    pub(super) fn size(&self) -> Traffic {
        Traffic { packets: self.packets.into(), bytes: self.bytes.into() }
    }

    #[inline(always)]
    fn note(&mut self, packet: &Packet<'_>, size: Size) -> Option<()> {
        (self.bytes, self.packets) = (size.wire.bytes as u32, size.wire.packets as u32);
        self.frame_bytes = size.frame_bytes as u32;
        (self.ecn, self.dscp) = (packet.ecn(), packet.dscp());
        (self.kilobits, self.round_trip_micros, self.is_rate_limited) = (0, 0, false);
        self.key = Key::of(packet)?;
        Some(())
    }

    #[inline(always)]
    fn leave_uncounted(&mut self, bytes: u16) {
        self.segment.fixed_header_bytes = self.segment.fixed_header_bytes.wrapping_sub(bytes);
    }
}

impl FlowShare {
    #[inline(always)]
    pub(super) fn of_link(share: &Share) -> Self {
        Self {
            rate: share.rate(),
            burst_bytes: share.burst_bytes.get(),
            growth_bytes: share.growth_bytes.get(),
            membership: Membership::default(),
            is_queueless: share.is_limit.get(),
            is_capped: share.is_limit.get(),
            goes_first: 0,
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
