//! Where a packet's headers are, in one integer.
//!
//! The verifier checks a function again for every way of reaching it that it can tell apart. A place
//! is all that passes from the parsers to the flow table, so it checks the table's code once.

use super::transport::UDP_LENGTH;
use super::{Packet, TCP};
use crate::frame::{Frame, forget_wide, merge_paths};

/// From the lowest bit: the length field of the IP header (16), the protocol (8), the offsets of the
/// IP header (8) and of the ports (16), and three flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Place(pub u64);

impl Place {
    const IPV6: u64 = 1 << 48;
    const STAMPED: u64 = 1 << 49;
    /// Set in every place, so that a place and a small number can share an integer.
    pub const PRESENT: u64 = 1 << 50;

    /// The same, for a packet whose record was believed.
    #[inline(always)]
    pub(crate) fn stamped(self) -> Self {
        Self(self.0 | Self::STAMPED)
    }

    #[inline(always)]
    pub(crate) fn is_stamped(self) -> bool {
        self.0 & Self::STAMPED != 0
    }

    /// Makes the verifier forget which way the packet was parsed.
    #[inline(always)]
    #[must_use]
    pub fn merged(self) -> Self {
        Self(forget_wide(self.0))
    }

    /// Zero if the packet shows no ports.
    #[inline(always)]
    pub fn transport_offset(self) -> u16 {
        merge_paths((self.0 >> 32) as u16)
    }

    /// Where the transport header ends, or zero likewise.
    #[inline(always)]
    pub fn payload_offset(self, frame: Frame<'_>) -> u16 {
        let offset = self.transport_offset();
        merge_paths(match frame.view::<13>(offset) {
            _ if offset == 0 => 0,
            Some(header) if self.protocol() == TCP => {
                offset + u16::from(header.u8::<12>() >> 4) * 4
            }
            _ => offset + UDP_LENGTH,
        })
    }

    #[inline(always)]
    pub(super) fn protocol(self) -> u8 {
        (self.0 >> 16) as u8
    }

    #[inline(always)]
    pub(super) fn is_ipv6(self) -> bool {
        self.0 & Self::IPV6 != 0
    }

    /// `None` if the packet is too long for its IP header to say.
    #[inline(always)]
    pub(super) fn end_offset(self) -> Option<u32> {
        let header = if self.is_ipv6() { 40 } else { 0 };
        let length = self.0 as u16;
        (length != 0).then(|| u32::from(self.ip_offset()) + header + u32::from(length))
    }

    #[inline(always)]
    fn ip_offset(self) -> u16 {
        (self.0 >> 24) as u8 as u16
    }
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn place(&self) -> Place {
        let (length, version) =
            if self.is_ipv6 { (self.ip.u16::<4>(), Place::IPV6) } else { (self.ip.u16::<2>(), 0) };
        let offsets = u64::from(self.transport_offset) << 8 | u64::from(self.ip_offset);
        Place(
            Place::PRESENT
                | version
                | offsets << 24
                | u64::from(self.protocol) << 16
                | u64::from(length),
        )
    }

    /// The IP header and the ports of the packet that had this `place`. It has no record.
    #[inline(always)]
    pub(crate) fn at(frame: Frame<'a>, place: Place) -> Option<Self> {
        let ip = (frame, frame.view(place.ip_offset())?, place.ip_offset());
        let mut packet = Self::new(ip, place.is_ipv6(), place.protocol(), 0, 0);
        if place.transport_offset() != 0 {
            packet.ports = frame.view::<4>(place.transport_offset())?.raw::<u32, 0>();
        }
        Some(packet)
    }
}
