//! The few layouts that nearly all packets have, at constant offsets.
//!
//! Whatever this accepts, the full parser reads alike.

use super::network::{ETHERNET_LENGTH, IPV4, IPV6, is_extension_header};
use super::segment::PADDED_TIMESTAMP;
use super::transport::{CARRIED, TCP_LENGTH, UDP_LENGTH};
use super::{Packet, TCP, UDP};
use crate::frame::{Frame, View};
use crate::maps::PacketFormat;
use crate::record::{CARRIED_LENGTH, Intent, RecordView, TCP_PREFIX, UDP_PREFIX};
use crate::require;

/// A header with a padded timestamp and the record.
const RECORDED_TCP_LENGTH: u16 = TCP_LENGTH + 12 + CARRIED;

/// Calls `then` from wherever parsing ends. An inlined `then` is compiled once for each layout, and
/// finds the packet in registers. A packet that was returned would go through the stack.
#[inline(always)]
pub(super) fn parse<'a, T>(
    frame: Frame<'a>,
    format: &PacketFormat,
    then: impl FnOnce(Packet<'a>) -> Option<T>,
) -> Option<T> {
    require(format.is_plain_ethernet())?;
    let head = frame.fixed_view::<34>(0)?;
    let (ether_type, ip) = (head.raw::<u16, 12>(), head.part::<14, 20>());
    if ether_type == IPV4.to_be() {
        let is_later_fragment = ip.raw::<u16, 6>() & 0x1fff_u16.to_be() != 0;
        require(ip.u8::<0>() == 0x45 && !is_later_fragment)?;
        let end = u32::from(ETHERNET_LENGTH) + u32::from(ip.u16::<2>());
        let packet = Packet::new(
            (frame, ip, ETHERNET_LENGTH),
            false,
            ip.u8::<9>(),
            ETHERNET_LENGTH + 20,
            end,
        );
        transport(frame, packet, format, then)
    } else {
        require(ether_type == IPV6.to_be() && ip.u8::<0>() >> 4 == 6)?;
        let end = u32::from(ETHERNET_LENGTH + 40) + u32::from(ip.u16::<4>());
        let packet = Packet::new(
            (frame, ip, ETHERNET_LENGTH),
            true,
            ip.u8::<6>(),
            ETHERNET_LENGTH + 40,
            end,
        );
        transport(frame, packet, format, then)
    }
}

#[inline(always)]
fn transport<'a, T>(
    frame: Frame<'a>,
    mut packet: Packet<'a>,
    format: &PacketFormat,
    then: impl FnOnce(Packet<'a>) -> Option<T>,
) -> Option<T> {
    let offset = packet.payload_offset;
    if packet.protocol == TCP {
        let header = frame.fixed_view::<20>(offset)?;
        let length = u16::from(header.u8::<12>() >> 4) * 4;
        if header.u8::<12>() == (RECORDED_TCP_LENGTH << 2) as u8 {
            let packet = packet.after_header(header, RECORDED_TCP_LENGTH)?;
            let options = frame.fixed_view::<28>(offset + TCP_LENGTH)?;
            require(options.raw::<u32, 0>() == u32::from_ne_bytes(PADDED_TIMESTAMP))?;
            let record = RecordView::behind(options.part::<12, CARRIED_LENGTH>(), TCP_PREFIX)?;
            require(record.intent() != Intent::Request)?;
            return then(Packet { record: Some(record), ..packet });
        }
        require((TCP_LENGTH..TCP_LENGTH + CARRIED).contains(&length))?;
        packet = packet.after_header(header, length)?;
        frame.view::<0>(packet.payload_offset)?;
    } else if packet.protocol == UDP {
        let header = frame.fixed_view::<8>(offset)?;
        packet = packet.after_header(header, UDP_LENGTH)?;
        if format.is_first_udp_port(header.raw::<u16, 2>(), header.raw::<u16, 0>()) {
            let is_long_enough = u32::from(packet.payload_offset + CARRIED) <= packet.end_offset;
            require(is_long_enough && header.u16::<4>() >= UDP_LENGTH + CARRIED)?;
            let record = RecordView::behind(frame.fixed_view(packet.payload_offset)?, UDP_PREFIX)?;
            return then(Packet { record: Some(record), ..packet });
        }
        require(!format.has_more_udp_ports())?;
    } else {
        frame.fixed_view::<1>(offset)?;
        require(u32::from(offset) < packet.end_offset)?;
        require(!(packet.is_ipv6 && is_extension_header(packet.protocol)))?;
    }
    then(packet)
}

impl Packet<'_> {
    /// Steps over a transport header of `length` bytes, if the packet is that long.
    #[inline(always)]
    fn after_header<const N: usize>(self, header: View<'_, N>, length: u16) -> Option<Self> {
        let payload_offset = self.payload_offset + length;
        require(u32::from(payload_offset) <= self.end_offset)?;
        let (ports, transport_offset) = (header.raw::<u32, 0>(), self.payload_offset);
        Some(Self { payload_offset, ports, transport_offset, ..self })
    }
}
