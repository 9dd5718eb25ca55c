//! The machines that groups list by their MAC addresses, at whatever addresses they now have.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use router_common::flow::groups::{HostKey, LISTED_MACHINE};
use router_common::flow::words_of;
use router_kernel::datapath::GroupTable;
use router_kernel::netlink::Mac;
use router_laws::link::groups::GroupId;

use super::roll::Roll;
use crate::daemon::machines::{Identity, Machines};

#[derive(Default)]
pub(super) struct ListedMachines {
    pub machines: Arc<Machines>,
    groups: HashMap<Mac, GroupId>,
    placed: HashSet<IpAddr>,
}

impl ListedMachines {
    pub(super) fn follow_roll(&mut self, roll: &Roll) {
        let groups = roll.roster.groups.iter().zip(&*roll.ids);
        self.groups =
            groups.flat_map(|(group, id)| group.machines().iter().map(|mac| (*mac, *id))).collect();
    }

    /// The listed group of the machine with this `identity` and `address`.
    pub(super) fn group_of(
        &self,
        identity: Identity,
        address: IpAddr,
        table: &GroupTable,
    ) -> GroupId {
        let listed = identity.mac().and_then(|mac| self.groups.get(&mac).copied());
        listed.unwrap_or_else(|| table.group_of(address))
    }

    /// Brings `table` up to date.
    pub(super) fn place(&mut self, table: &GroupTable) {
        let listed = |(address, identity): (&IpAddr, &Identity)| {
            Some((*address, *self.groups.get(&identity.mac()?)?))
        };
        let present: HashMap<IpAddr, GroupId> = self.machines.0.iter().filter_map(listed).collect();
        self.placed.extend(present.keys());
        self.placed.retain(|address| {
            let (host, id) = (
                HostKey { address: words_of(*address), class: LISTED_MACHINE },
                present.get(address),
            );
            if let Err(error) = table.place_host(host, id.copied()) {
                log::warn!("{address}: {error}");
            }
            id.is_some()
        });
    }
}
