//! Keeps what stays in the home out of a link on the router's inner interface.

use std::net::IpAddr;

use router_common::maps::own_end;
use router_kernel::datapath::Direction;
use router_kernel::netlink::Netlink;

use super::Link;
use crate::groups::Kind;
use crate::{cautions, inner};

impl Link {
    /// A pod's limit and a subscriber's plan hold for what the machine itself serves too.
    pub(in crate::daemon) fn follow_own_addresses(&mut self, netlink: &mut Netlink) {
        let Some((port, interface)) = self.attachment.port().zip(self.attachment.interface())
        else {
            return;
        };
        let config = &self.config;
        let has_plans =
            || config.members.roster.groups.iter().any(|group| group.kind == Kind::Circuit);
        let may_be_inner = config.faces_users() && config.pod.is_none() && !has_plans();
        let own = may_be_inner.then(|| inner::own_addresses(interface, netlink)).flatten();
        port.with_state(|state| {
            let single = |address: &IpAddr| (*address, if address.is_ipv4() { 32 } else { 128 });
            state.own_addresses.set(own.iter().flatten().map(single));
            state.own_end.set(match config.direction {
                _ if own.is_none() => own_end::NONE,
                Direction::Egress => own_end::SOURCE,
                Direction::Ingress => own_end::DESTINATION,
            });
        });
        if own.is_some() && !self.is_inner && config.direction == Direction::Egress {
            log::warn!("{}: {}", config.name, cautions::of_inner(interface));
        }
        self.is_inner = own.is_some();
    }
}
