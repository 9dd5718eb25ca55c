//! Keeps what stays in the home out of a link on the router's inner interface.

use std::net::IpAddr;

use router_common::maps::own_end;
use router_kernel::datapath::Direction;

use super::Link;
use crate::cautions;
use crate::groups::Kind;
use crate::inner::Addressing;

impl Link {
    /// Whether it must know the machine's addresses, for this or to watch the device below a VLAN.
    pub(in crate::daemon) fn needs_addressing(&self) -> bool {
        self.may_be_inner() || self.attachment.interface().is_some_and(|own| own.kind == "vlan")
    }

    /// A pod's limit and a subscriber's plan hold for what the machine itself serves too.
    fn may_be_inner(&self) -> bool {
        let has_plans =
            || self.config.members.roster.groups.iter().any(|group| group.kind == Kind::Circuit);
        self.config.faces_users() && self.config.pod.is_none() && !has_plans()
    }

    pub(in crate::daemon) fn follow_own_addresses(&mut self, addressing: &Addressing) {
        let Some((port, interface)) = self.attachment.port().zip(self.attachment.interface())
        else {
            return;
        };
        let (config, is_inner) =
            (&self.config, self.may_be_inner() && addressing.is_inner(interface));
        port.with_state(|state| {
            let single = |address: IpAddr| (address, if address.is_ipv4() { 32 } else { 128 });
            state
                .own_addresses
                .set(addressing.starting_with(interface).take_while(|_| is_inner).map(single));
            state.own_end.set(match config.direction {
                _ if !is_inner => own_end::NONE,
                Direction::Egress => own_end::SOURCE,
                Direction::Ingress => own_end::DESTINATION,
            });
        });
        if is_inner && !self.is_inner && config.direction == Direction::Egress {
            log::warn!("{}: {}", config.name, cautions::of_inner(interface));
        }
        self.is_inner = is_inner;
    }
}
