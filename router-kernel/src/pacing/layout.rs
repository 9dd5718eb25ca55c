//! The qdiscs that an interface has, and whether they keep departure times.

use std::collections::HashMap;
use std::iter::successors;

use super::is_our_handle;
use crate::Result;
use crate::netlink::{Netlink, QdiscSpec};

/// The parent of `ingress` and `clsact`, which queue nothing.
const HOOKS: u32 = 0xffff_fff1;
/// Their classes and filters are made one by one, and no list of qdiscs holds them.
const KINDS_WITH_CLASSES: [&str; 6] = ["htb", "hfsc", "drr", "qfq", "cbq", "atm"];

/// One interface's qdiscs, each after its parent.
#[derive(Clone, Debug, Default)]
pub struct Layout(pub(super) Vec<QdiscSpec>);

/// Who made them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    Kernel,
    /// This daemon, another, or one that was killed.
    Daemon,
    Operator,
}

impl Layout {
    /// By interface index.
    pub fn of_all(netlink: &mut Netlink) -> Result<HashMap<u32, Self>> {
        let mut all: HashMap<u32, Self> = HashMap::new();
        netlink.qdiscs(|qdisc| {
            if qdisc.parent != HOOKS {
                all.entry(qdisc.ifindex).or_default().0.push(QdiscSpec::of(&qdisc));
            }
        })?;
        all.values_mut().for_each(Self::sort);
        Ok(all)
    }

    pub fn of(netlink: &mut Netlink, ifindex: u32) -> Result<Self> {
        Ok(Self::of_all(netlink)?.remove(&ifindex).unwrap_or_default())
    }

    /// The kernel gives its own no handle.
    pub fn maker(&self) -> Maker {
        let mut handles = self.0.iter().map(|qdisc| qdisc.handle).filter(|handle| *handle != 0);
        match handles.clone().next() {
            None => Maker::Kernel,
            Some(_) if handles.all(is_our_handle) => Maker::Daemon,
            _ => Maker::Operator,
        }
    }

    /// Whether every packet ends in an `fq`.
    pub fn keeps_times(&self) -> bool {
        let leads_to_fq = |qdisc: &QdiscSpec| match qdisc.kind.as_str() {
            "fq" => true,
            "mq" | "tbf" => self.0.iter().any(|child| child.is_child_of(qdisc)),
            _ => false,
        };
        !self.0.is_empty() && self.0.iter().all(leads_to_fq)
    }

    /// Its kinds, from the root down, such as `mq and cake`.
    pub fn kinds(&self) -> String {
        let mut kinds: Vec<&str> = self.0.iter().map(|qdisc| qdisc.kind.as_str()).collect();
        kinds.dedup();
        kinds.join(" and ")
    }

    /// What of it could not be made again from what the kernel tells.
    pub(super) fn unrestorable_part(
        &self,
        netlink: &mut Netlink,
        ifindex: u32,
    ) -> Result<Option<&'static str>> {
        for qdisc in self.0.iter().filter(|qdisc| qdisc.handle != 0) {
            if KINDS_WITH_CLASSES.contains(&qdisc.kind.as_str()) {
                return Ok(Some("classes"));
            } else if qdisc.has_size_table {
                return Ok(Some("a size table"));
            } else if netlink.has_filters(ifindex, qdisc.handle)? {
                return Ok(Some("filters"));
            }
        }
        Ok(None)
    }

    pub(super) fn of_kind<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a QdiscSpec> {
        self.0.iter().filter(move |qdisc| qdisc.kind == kind)
    }

    fn sort(&mut self) {
        let all = self.0.clone();
        let parent = |child: &QdiscSpec| all.iter().find(|other| child.is_child_of(other));
        self.0.sort_by_cached_key(|qdisc| {
            successors(parent(qdisc), |own| parent(own)).take(all.len()).count()
        });
    }
}
