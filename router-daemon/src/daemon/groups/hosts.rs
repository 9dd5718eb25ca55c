//! The groups of a link that is shared by host: one for each address, for as long as it is in use.

use std::collections::HashMap;
use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use router_common::flow::groups::Register;
use router_kernel::datapath::GroupTable;
use router_laws::link::groups::{GroupId, Plan, Tree};

use super::roll::Roll;

pub(super) const MOST_HOSTS: usize = 65_536;
/// A host ends when it has been silent from one sweep to the next.
const SWEEP_PERIOD: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Hosts {
    /// Each with its count of packets at the last sweep.
    known: HashMap<IpAddr, (GroupId, Option<u64>)>,
    last_sweep: Option<Instant>,
    /// The times that an address found no room.
    pub refused: u64,
    has_met_own_address: bool,
}

impl Hosts {
    pub(super) fn count(&self) -> usize {
        self.known.len()
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = (IpAddr, GroupId)> {
        self.known.iter().map(|(address, (id, _))| (*address, *id))
    }

    /// Adds the new, and ends the silent. `link` is for the log.
    pub(super) fn tend(
        &mut self,
        now: Instant,
        tree: &mut Tree,
        roll: &mut Roll,
        table: &GroupTable,
        link: &str,
    ) {
        for address in table.take_new_hosts() {
            // An edit that failed may have left the prefix of a group that has ended.
            let parent = table.group_of(address);
            if !self.known.contains_key(&address) && tree.contains(parent) {
                self.add(address, parent, (tree, roll, table), link);
            }
        }
        if now - *self.last_sweep.get_or_insert(now) >= SWEEP_PERIOD {
            self.last_sweep = Some(now);
            self.end_unless(tree, roll, Some(table), |tree, _, id, before| {
                let packets = tree.usage(id).totals.passed_packets;
                before.replace(packets) != Some(packets)
            });
        }
    }

    /// Keeps those whose parents it should.
    pub(super) fn retain(
        &mut self,
        tree: &mut Tree,
        roll: &mut Roll,
        table: Option<&GroupTable>,
        keeps: impl Fn(GroupId) -> bool,
    ) {
        self.end_unless(tree, roll, table, |tree, _, id, _| keeps(tree.parent(id)));
    }

    pub(super) fn drop_moved(&mut self, tree: &mut Tree, roll: &mut Roll, table: &GroupTable) {
        self.end_unless(tree, roll, Some(table), |tree, address, id, _| {
            table.group_of(address) == tree.parent(id)
        });
    }

    fn add(
        &mut self,
        address: IpAddr,
        parent: GroupId,
        (tree, roll, table): (&mut Tree, &mut Roll, &GroupTable),
        link: &str,
    ) {
        let id = (self.known.len() < MOST_HOSTS).then(|| roll.take_id(table.room())).flatten();
        let Some(id) = id else {
            return self.refuse(link, "there is no room for more hosts");
        };
        // No more than its parent's plan, until the next update.
        table.reset(id, &tree.at_rest(parent));
        if let Err(error) = table.route(Register::Hosts, address.into(), id) {
            roll.free(id);
            return self.refuse(link, &error.to_string());
        }
        tree.set(id, parent, Plan::FREE);
        self.known.insert(address, (id, None));
        if !self.has_met_own_address && is_own(address) {
            self.has_met_own_address = true;
            log::warn!(
                "{link}: {address} is this machine's own address, so behind NAT all users would count as one host: control the inner interface, with --facing subscribers"
            );
        }
    }

    fn refuse(&mut self, link: &str, cause: &str) {
        if self.refused == 0 {
            log::warn!("{link}: {cause}, so the flows of further addresses get a share each");
        }
        self.refused += 1;
    }

    fn end_unless(
        &mut self,
        tree: &mut Tree,
        roll: &mut Roll,
        table: Option<&GroupTable>,
        mut keeps: impl FnMut(&Tree, IpAddr, GroupId, &mut Option<u64>) -> bool,
    ) {
        self.known.retain(|address, (id, packets)| {
            let is_kept = keeps(tree, *address, *id, packets);
            if !is_kept {
                if let Some(Err(error)) =
                    table.map(|table| table.unroute(Register::Hosts, (*address).into()))
                {
                    log::warn!("{address}: {error}");
                }
                tree.remove(*id);
                roll.free(*id);
            }
            is_kept
        });
    }
}

/// Only such an address can be bound. Nothing is sent.
fn is_own(address: IpAddr) -> bool {
    let is_for_many =
        address.is_multicast() || matches!(address, IpAddr::V4(own) if own.octets()[3] == 255);
    !is_for_many && !address.is_unspecified() && UdpSocket::bind((address, 0)).is_ok()
}
