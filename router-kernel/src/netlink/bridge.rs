//! What a bridge does with the frames that reach its ports.

use super::interface::{HEADER_BYTES, request};
use super::{Netlink, attribute, u32_at};
use crate::Result;
use crate::error::Doing;

const IFLA_BR_VLAN_FILTERING: u16 = 7;
const IFLA_BRPORT_STATE: u16 = 1;
const IFLA_BRPORT_ISOLATED: u16 = 33;
const IFLA_BRPORT_LOCKED: u16 = 39;
const BR_STATE_FORWARDING: u8 = 3;

/// Of a bridge, or of one of its ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bridging {
    /// The hardware address, in the low 48 bits.
    pub address: u64,
    /// A bridge that is passes every frame up to the host as well.
    pub is_promiscuous: bool,
    pub filters_vlans: bool,
    /// Whether a port forwards for anyone, to any other.
    pub forwards_all: bool,
}

impl Netlink {
    pub fn bridging(&mut self, index: u32) -> Result<Bridging> {
        let mut found = Bridging::default();
        let read = |message: &[u8]| found = parse(message.get(HEADER_BYTES..).unwrap_or_default());
        self.request(request(index), 0, read).doing("look at a bridge")?;
        Ok(found)
    }
}

fn parse(all: &[u8]) -> Bridging {
    let byte = |data, kind| {
        let value = attribute(attribute(attribute(all, libc::IFLA_LINKINFO)?, data)?, kind)?;
        value.first().copied()
    };
    let of_port = |kind| byte(libc::IFLA_INFO_SLAVE_DATA, kind).unwrap_or(0);
    let address = attribute(all, libc::IFLA_ADDRESS).unwrap_or_default();
    Bridging {
        address: address.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)),
        is_promiscuous: attribute(all, libc::IFLA_PROMISCUITY).is_some_and(|n| u32_at(n, 0) != 0),
        filters_vlans: byte(libc::IFLA_INFO_DATA, IFLA_BR_VLAN_FILTERING).is_some_and(|on| on != 0),
        forwards_all: of_port(IFLA_BRPORT_STATE) == BR_STATE_FORWARDING
            && of_port(IFLA_BRPORT_ISOLATED) | of_port(IFLA_BRPORT_LOCKED) == 0,
    }
}
