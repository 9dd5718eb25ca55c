//! How the two links of one interface learn of each other's queue and load.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};

use router_kernel::datapath::Direction;
use router_laws::link::Condition;

/// By direction.
type Conditions = [Cell<Condition>; 2];

/// By interface index.
#[derive(Default)]
pub(super) struct Pairs(HashMap<u32, Weak<Conditions>>);

/// One link's place in its pair. Its condition goes with it.
pub(super) struct Side {
    conditions: Rc<Conditions>,
    direction: Direction,
}

impl Pairs {
    pub(super) fn join(&mut self, ifindex: u32, direction: Direction) -> Side {
        self.0.retain(|_, conditions| conditions.strong_count() > 0);
        let conditions = self.0.get(&ifindex).and_then(Weak::upgrade).unwrap_or_default();
        self.0.insert(ifindex, Rc::downgrade(&conditions));
        Side { conditions, direction }
    }
}

impl Side {
    /// Asks for it only if there is a link to see it.
    pub(super) fn show(&self, own: impl FnOnce() -> Condition) {
        if Rc::strong_count(&self.conditions) > 1 {
            self.conditions[self.direction as usize].set(own());
        }
    }

    pub(super) fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    pub(super) fn opposite(&self) -> Condition {
        self.conditions[self.direction.opposite() as usize].get()
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        self.conditions[self.direction as usize].take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_sees_the_other_direction_of_its_own_interface_while_that_lasts() {
        let mut pairs = Pairs::default();
        let (idle, busy) = (
            Condition::default(),
            Condition { load: router_laws::units::Rate::MAX, ..Condition::default() },
        );
        let egress = pairs.join(1, Direction::Egress);
        let [ingress, elsewhere] = [1, 2].map(|ifindex| pairs.join(ifindex, Direction::Ingress));
        egress.show(|| busy);
        assert_eq!([&ingress, &egress, &elsewhere].map(Side::opposite), [busy, idle, idle]);
        drop(egress);
        assert_eq!(ingress.opposite(), idle);
    }
}
