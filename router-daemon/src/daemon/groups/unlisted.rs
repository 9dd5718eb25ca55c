//! The groups of a line that no file lists: its machines, and the flows that go first.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use router_kernel::netlink::Mac;
use router_laws::link::groups::GroupId;

use super::Snapshot;
use crate::daemon::leases::Leases;
use crate::daemon::machines::Identity;

#[derive(Default)]
pub(super) struct Unlisted {
    pub name: String,
    pub mac: Option<Mac>,
    /// IPv4 first.
    pub addresses: Vec<IpAddr>,
    /// Its place in the roster.
    pub parent: Option<usize>,
    /// For each link.
    pub ids: [Vec<GroupId>; 2],
}

impl Unlisted {
    /// `links` have the same roster.
    pub(super) fn all(links: &[Snapshot], leases: &Leases) -> Vec<Self> {
        let (mut machines, mut priority) = (BTreeMap::<_, Self>::new(), Self::default());
        for (side, link) in links.iter().enumerate() {
            priority.ids[side].extend(link.priority);
            let listed = link.ids.iter().copied().zip(0..).filter(|_| !link.hosts.is_empty());
            let places: HashMap<GroupId, usize> = listed.collect();
            for host in &link.hosts {
                let parent = places.get(&link.tree.parent(host.ids[0])).copied();
                let machine = machines.entry((host.identity, parent)).or_default();
                machine.addresses.extend(&host.addresses);
                machine.ids[side].extend(&host.ids);
            }
        }
        let named = |((identity, parent), mut machine): ((Identity, _), Self)| {
            machine.addresses.sort_unstable();
            machine.addresses.dedup();
            let name = match identity {
                Identity::Router => Some("(this router)"),
                _ => leases.name(identity.mac(), &machine.addresses),
            };
            let name = name.map_or_else(|| machine.addresses[0].to_string(), str::to_owned);
            Self { name, mac: identity.mac(), parent, ..machine }
        };
        let has_priority = priority.ids.iter().any(|ids| !ids.is_empty());
        let priority = has_priority.then(|| Self { name: "(priority)".to_owned(), ..priority });
        machines.into_iter().map(named).chain(priority).collect()
    }
}
