//! nftables' flowtables, which forward packets from one device to another past all that lies above those.

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::connection::Connection;
use super::conntrack::{NETFILTER_HEADER_BYTES, netfilter_request};
use super::{Interface, attribute, attributes, text};

const NFT_GET_FLOWTABLE: u16 = 0xa17;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_FLOWTABLE_FLAGS: u16 = 7;
const HARDWARE_OFFLOAD: u8 = 1;

pub struct Flowtable {
    pub name: String,
    pub devices: Vec<String>,
    pub is_in_hardware: bool,
}

impl Flowtable {
    /// None in a kernel without nftables, or for a user who may not ask.
    pub fn all() -> Vec<Self> {
        let (request, mut all) =
            (netfilter_request(NFT_GET_FLOWTABLE, NLM_F_DUMP, libc::AF_UNSPEC, &[]), Vec::new());
        let _ = Connection::open(NETLINK_NETFILTER)
            .and_then(|mut own| own.ask(&request, |message| all.extend(Self::parse(message))));
        all
    }

    fn parse(message: &[u8]) -> Option<Self> {
        let all = message.get(NETFILTER_HEADER_BYTES..)?;
        let devices = attribute(attribute(all, NFTA_FLOWTABLE_HOOK)?, NFTA_FLOWTABLE_HOOK_DEVS)?;
        let low_flags = attribute(all, NFTA_FLOWTABLE_FLAGS).and_then(<[u8]>::last);
        Some(Self {
            name: Interface::spell_name(text(attribute(all, NFTA_FLOWTABLE_NAME))),
            devices: attributes(devices)
                .map(|(_, name)| Interface::spell_name(text(Some(name))))
                .collect(),
            is_in_hardware: low_flags.is_some_and(|flags| flags & HARDWARE_OFFLOAD != 0),
        })
    }
}
