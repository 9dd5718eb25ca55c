//! The groups of a scenario's links, and the flows' places in them.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use router_daemon::groups::{Builder, Priority, Roster, Sharing, Way};
use router_daemon::input::{Document, Error, span_or};
use router_laws::link::DEFAULT_LAW;
use router_laws::link::groups::{GroupId, Plan, Tree};
use router_laws::units::Rate;

use super::flow_keys::FlowKeys;
use super::link_keys::LinkKeys;
use super::{Flow, Link, Scenario};

/// Among whom a link and its way back are shared, if that is not among their flows alike.
#[derive(Clone, Debug, PartialEq)]
pub struct Members {
    pub roster: Roster,
    pub sharing: Sharing,
}

/// The address of the user's end of the flows with this number. Their data is a download, unless
/// they are `reverse`.
pub fn user_address(flow: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 2, 0, 2).to_bits() + ((flow as u32) << 8))
}

impl Scenario {
    /// The tree of `link`, and the group in it for each of the scenario's flows that crosses it.
    pub fn tree(&self, link: usize) -> Option<(Tree, Vec<Option<GroupId>>)> {
        let Members { roster, sharing } = self.links[link].members.as_deref()?;
        let way = if self.links[link].reverses.is_some() { Way::Upload } else { Way::Download };
        let id =
            |place: Option<usize>| place.map_or(GroupId::LINK, |place| GroupId(place as u32 + 1));
        let mut tree = Tree::default();
        for (place, group) in roster.groups.iter().enumerate() {
            tree.set(
                id(Some(place)),
                id(group.parent.map(|parent| parent as usize)),
                group.plan(way),
            );
        }
        let mut place = |number: usize| {
            let listed = id(roster.holder(user_prefix(number)));
            let flow = &self.flows[number];
            if flow.has_priority && !tree.at_rest(listed).is_capped {
                let first = id(Some(roster.groups.len() + self.flows.len()));
                let part = Priority::usual().0.unwrap_or_default().get();
                tree.set(
                    first,
                    GroupId::LINK,
                    Plan { min: self.links[link].capacity * part, ..Plan::FREE },
                );
                return first;
            }
            if *sharing == Sharing::Flow {
                return listed;
            }
            let host = id(Some(roster.groups.len() + number));
            tree.set(
                host,
                listed,
                Plan { weight: flow.router_weight.unwrap_or(1.0), ..Plan::FREE },
            );
            host
        };
        let crossing = self
            .flows
            .iter()
            .enumerate()
            .map(|(number, flow)| (flow.path == [link]).then_some(number));
        let groups = crossing.map(|number| number.map(&mut place)).collect();
        tree.arrange();
        Some((tree, groups))
    }
}

/// Those of the file's link with this `number`.
pub(super) fn read(
    document: &Document,
    (number, keys): (usize, &LinkKeys),
    links: &[Link],
    flows: &[(&Flow, &FlowKeys)],
) -> Result<Option<Arc<Members>>, Error> {
    let is_own = |link: &usize| *link == number || links[*link].reverses == Some(number);
    let crossing =
        || flows.iter().enumerate().filter(|(_, (flow, _))| flow.path.iter().any(is_own));
    let sharing = document.optional("share", &keys.share)?.unwrap_or_default();
    if keys.group.is_empty()
        && sharing == Sharing::Flow
        && !crossing().any(|(_, (flow, _))| flow.has_place())
    {
        return Ok(None);
    }
    let link = &links[number];
    if link.law.as_ref().is_none_or(|law| law.name() != DEFAULT_LAW || !law.couples())
        || link.trust.is_some()
    {
        let cause =
            "groups, hosts and a router_weight need the law rcp, with couple on and no trust";
        return Err(document.error_at(keys.name.span(), cause));
    }
    let mut builder = Builder::default();
    builder.add_tables(document, &keys.group);
    for (place, (flow, flow_keys)) in crossing() {
        let cause = if flow.path.len() > 1 {
            format!(
                "path: {:?} has groups, hosts or weights, so its flows can cross no other link",
                link.name
            )
        } else if flow.weight.get() > 1 || flow.min_rate > Rate::ZERO {
            format!(
                "{:?} believes no sender: give a router_weight, or a group with a minimum",
                link.name
            )
        } else if let Some(name) =
            flow.group.as_ref().filter(|name| !builder.extend(name, user_prefix(place)))
        {
            format!("group: {:?} has none named {name:?}", link.name)
        } else {
            continue;
        };
        return Err(document.error_at(span_or(&flow_keys.group, &flow_keys.name), cause));
    }
    let first = |faults: router_daemon::input::Faults| {
        faults.into_first().unwrap_or_else(|| document.error("has faulty groups"))
    };
    Ok(Some(Arc::new(Members { roster: builder.finish().map_err(first)?, sharing })))
}

fn user_prefix(flow: usize) -> IpNet {
    IpAddr::V4(user_address(flow)).into()
}
