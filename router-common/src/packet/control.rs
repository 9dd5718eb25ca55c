//! Traffic that keeps links and routes alive, which is spared drops within its part of the link.

use super::{Packet, TCP, UDP};

/// CS6 and CS7, which RFC 4594 reserves for network control.
const NETWORK_CONTROL_DSCP: [u8; 2] = [48, 56];

impl Packet<'_> {
    /// Frames that are not IP, such as ARP, LACP, LLDP and IS-IS, never come this far.
    #[inline(always)]
    pub fn is_network_control(&self) -> bool {
        let ports = self.ports();
        is_network_control(self.dscp(), self.protocol, [(ports >> 16) as u16, ports as u16])
    }
}

#[inline(always)]
pub(crate) fn is_network_control(dscp: u8, protocol: u8, [source, destination]: [u16; 2]) -> bool {
    if dscp == NETWORK_CONTROL_DSCP[0] || dscp == NETWORK_CONTROL_DSCP[1] {
        return true;
    }
    match protocol {
        // ICMP, IGMP, RSVP, ICMPv6, EIGRP, OSPF, PIM, VRRP.
        1 | 2 | 46 | 58 | 88 | 89 | 103 | 112 => true,
        // BGP, MSDP, LDP.
        TCP => matches!(source, 179 | 639 | 646) || matches!(destination, 179 | 639 | 646),
        // DHCP, RIP, DHCPv6, LDP, HSRP, BFD, Babel.
        UDP => matches!(
            destination,
            67 | 68 | 520 | 521 | 546 | 547 | 646 | 1985 | 3784 | 3785 | 4784 | 6784 | 6696
        ),
        _ => false,
    }
}
