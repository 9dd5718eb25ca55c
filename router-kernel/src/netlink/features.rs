//! Asks the `netdev` family of generic netlink what XDP a driver has, which spares attaching to see.

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::{Connection, Interface, attribute, u64_at};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
/// `struct genlmsghdr`.
const GENERIC_HEADER_BYTES: usize = 4;

impl Interface {
    /// `None` on kernels before 6.3, which cannot say.
    pub fn has_native_xdp(&self) -> Option<bool> {
        self.has_xdp_features(NETDEV_XDP_ACT_BASIC)
    }

    /// Whether XDP can send frames on from it, and out of it. Some drivers can only while they have a
    /// program. `None` likewise.
    pub fn takes_redirects(&self) -> Option<bool> {
        self.has_xdp_features(NETDEV_XDP_ACT_REDIRECT | NETDEV_XDP_ACT_NDO_XMIT)
    }

    fn has_xdp_features(&self, wanted: u64) -> Option<bool> {
        let mut netlink = Connection::open(NETLINK_GENERIC).ok()?;
        let by_name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
        let family = ask(
            &mut netlink,
            libc::GENL_ID_CTRL as u16,
            libc::CTRL_CMD_GETFAMILY as u8,
            by_name,
            libc::CTRL_ATTR_FAMILY_ID as u16,
        )?;
        let by_index = (NETDEV_A_DEV_IFINDEX, &self.index.to_ne_bytes()[..]);
        let family = u16::from_ne_bytes(*family.first_chunk()?);
        let features =
            ask(&mut netlink, family, NETDEV_CMD_DEV_GET, by_index, NETDEV_A_DEV_XDP_FEATURES)?;
        Some(u64_at(&features, 0) & wanted == wanted)
    }
}

/// Sends a command with one attribute, and returns the attribute `wanted` of the answer.
fn ask(
    netlink: &mut Connection,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<Vec<u8>> {
    let attribute_length = 4 + value.len();
    let length = 16 + GENERIC_HEADER_BYTES + attribute_length.next_multiple_of(4);
    let mut request = Vec::from((length as u32).to_ne_bytes());
    request.extend([family, NLM_F_REQUEST | NLM_F_ACK, 0, 0, 0, 0].map(u16::to_ne_bytes).concat());
    request.extend([command, 1, 0, 0]);
    request.extend([attribute_length as u16, kind].map(u16::to_ne_bytes).concat());
    request.extend(value);
    request.resize(length, 0);
    let mut found = None;
    let read = |message: &[u8]| {
        found = message
            .get(GENERIC_HEADER_BYTES..)
            .and_then(|all| attribute(all, wanted))
            .map(Vec::from)
    };
    netlink.ask(&request, read).ok()?;
    found
}
