//! The rate of an HTB qdisc.
//!
//! A class may always send at its `rate`, whatever its parent's. Beyond that it borrows, up to its
//! `ceil`. A top class has nobody to borrow from, so its `ceil` adds nothing.

use super::qdisc::{Bucket, Label};
use super::tree::{Above, Limit, Obstacle, Shaping, Tree};
use crate::netlink::{ROOT, TcObject};

const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const RATE_SPEC_BYTES: usize = 12;
/// Scripts often keep a class's `ceil` a little below its parent's rate.
const NEARLY_ALL: f64 = 0.95;

#[derive(Clone, Copy)]
pub(super) struct Class {
    id: u32,
    /// For a top class, its qdisc.
    pub parent: u32,
    rate: Bucket,
    ceil: Bucket,
}

/// What the classes below one can send together, as [`Limit::speed`].
#[derive(Clone, Copy, Default)]
struct Together {
    unaided: f64,
    /// If they may borrow all that they like.
    most: f64,
}

struct Walk<'a> {
    tree: Tree<'a>,
    htb: Label,
    above: Above,
    default_class: u32,
    /// What that class gets while it is alone.
    default: Option<Limit>,
    /// The least that any leaf gets so, or zero if one has queues of its own.
    slowest: f64,
}

impl Class {
    pub(super) fn read(object: &TcObject<'_>) -> Option<Self> {
        if object.kind() != b"htb" {
            return None;
        }
        let option = |kind| object.nested(libc::TCA_OPTIONS, kind);
        let (rate, ceil) = option(TCA_HTB_PARMS).split_at_checked(RATE_SPEC_BYTES)?;
        Some(Self {
            id: object.handle,
            parent: if object.parent == ROOT { object.handle & !0xffff } else { object.parent },
            rate: Bucket::read(rate, option(TCA_HTB_RATE64)),
            ceil: Bucket::read(ceil, option(TCA_HTB_CEIL64)),
        })
    }
}

impl<'a> Tree<'a> {
    pub(super) fn htb(
        self,
        htb: Label,
        default_class: u32,
        above: Above,
    ) -> Result<Shaping, Obstacle> {
        if self.classes_of(htb.handle).is_empty() {
            return Ok(Shaping::NONE);
        }
        let mut walk =
            Walk { tree: self, htb, above, default_class, default: None, slowest: f64::INFINITY };
        let total = walk.children(htb.handle, None)?.unaided;
        let default = walk.default.ok_or(Obstacle::NoDefault(htb))?;
        if default.speed() < total * NEARLY_ALL {
            let total = default.rate * (total / default.speed());
            return Err(Obstacle::Divided { htb, default: default.rate, total });
        }
        Ok(Shaping { limit: Some(default), is_one_queue: walk.slowest >= total * NEARLY_ALL })
    }

    fn classes_of(self, parent: u32) -> &'a [Class] {
        let from = self.classes.partition_point(|class| class.parent < parent);
        &self.classes[from..self.classes.partition_point(|class| class.parent <= parent)]
    }
}

impl Walk<'_> {
    /// `lent` is what `parent` gets while it is alone.
    fn children(&mut self, parent: u32, lent: Option<Limit>) -> Result<Together, Obstacle> {
        self.tree.classes_of(parent).iter().try_fold(Together::default(), |sum, class| {
            let one = self.class(class, lent)?;
            Ok(Together { unaided: sum.unaided + one.unaided, most: sum.most + one.most })
        })
    }

    fn class(&mut self, class: &Class, lent: Option<Limit>) -> Result<Together, Obstacle> {
        let rate = self.above.limit(class.rate, self.htb)?;
        let ceil = self.above.limit(class.ceil, self.htb)?;
        let alone = ceil.then(lent.filter(|lent| lent.speed() > rate.speed()).or(Some(rate)))?;
        let below = match self.tree.classes_of(class.id) {
            [] => self.leaf(class, alone)?,
            _ => self.children(class.id, Some(alone))?,
        };
        let most = below.most.min(ceil.speed()).max(below.unaided);
        Ok(Together { unaided: most.min(rate.speed()).max(below.unaided), most })
    }

    fn leaf(&mut self, class: &Class, alone: Limit) -> Result<Together, Obstacle> {
        let inner = self.tree.below(class.id, self.above)?;
        let alone = alone.then(inner.limit)?;
        self.slowest = self.slowest.min(if inner.is_one_queue { alone.speed() } else { 0.0 });
        if class.id == self.default_class {
            self.default = Some(alone);
        }
        Ok(Together { unaided: 0.0, most: inner.limit.map_or(f64::INFINITY, Limit::speed) })
    }
}
