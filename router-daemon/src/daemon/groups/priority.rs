//! The group of the flows that go first. It is sure of a part of the link, and beyond that gets one share.

use router_laws::link::groups::{GroupId, Plan, Tree};
use router_laws::units::{Probability, Rate};

use super::roll::Roll;

/// CS4 and AF4 for video and games, CS5 for signalling, VA and EF for voice, and network control (RFC 4594).
const DSCPS: [u8; 9] = [32, 34, 36, 38, 40, 44, 46, 48, 56];

#[derive(Clone, Copy)]
pub(super) struct PriorityGroup {
    pub id: GroupId,
    part: Probability,
}

impl PriorityGroup {
    /// Makes, keeps or ends the `present` one.
    pub(super) fn apply(
        present: Option<Self>,
        part: Option<Probability>,
        tree: &mut Tree,
        roll: &mut Roll,
    ) -> Option<Self> {
        match (present, part) {
            (Some(present), Some(part)) => Some(Self { part, ..present }),
            (None, Some(part)) => {
                let id = roll.take_id(u32::MAX)?;
                tree.set(id, GroupId::LINK, Plan::FREE);
                Some(Self { id, part })
            }
            (present, None) => {
                let id = present?.id;
                tree.set_minimum(id, Rate::ZERO);
                tree.remove(id);
                roll.free(id);
                None
            }
        }
    }

    /// With a bit for each DSCP that leads to it.
    pub(super) fn entrance(self) -> (GroupId, u64) {
        (self.id, DSCPS.iter().fold(0, |all, dscp| all | 1 << dscp))
    }

    pub(super) fn follow(self, target: Rate, tree: &mut Tree) {
        tree.set_minimum(self.id, target * self.part.get());
    }
}
