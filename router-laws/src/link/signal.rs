//! What a law tells the packet path to do.

use std::time::Duration;

use super::RateLimited;
use crate::{Bytes, Price, Probability, Rate};

/// DualPI2's overload threshold. Nothing that answers drops survives more.
const OVERLOAD: f64 = 0.25;

/// The whole of a link's behaviour between two updates. The default leaves packets alone.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Signal {
    /// How to change rate records, under an explicit law.
    pub stamp: Option<Stamp>,
    pub marking: Marking,
    /// The price that the marks stand for, under a marking law.
    pub marking_price: f64,
    /// What to hold each flow without a trusted record to. It takes the place of `marking.plain`.
    pub share: Option<Share>,
    /// The chance that network control is not spared a drop.
    pub control_drop_chance: Probability,
}

/// One flow's part of a link, and the means of holding it to that.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Share {
    pub rate: Rate,
    /// That of the link's clock, if it paces: the target, less the traffic that the clock never sees.
    pub clock_rate: Rate,
    /// The most that the acknowledgements of the other direction's load can come to.
    pub answer_rate: Rate,
    /// What the link carries, which decides how long a packet may be held.
    pub load: Rate,
    /// Arrivals that stay above this show a queue before the router.
    pub full_line_rate: Rate,
    /// The same as `rate` for marks and drops. It is less while the link's own queue stands.
    pub policed_rate: Rate,
    /// How far a flow may run ahead of the rate before all of its excess is dropped.
    pub burst: Bytes,
    /// How long a flow may stay ahead of the rate before each warning.
    pub patience: Duration,
    /// How much more than it has been sending a flow's window may allow.
    pub growth: Bytes,
    /// The largest segment that a new connection may use, on a link too slow for full ones.
    pub most_segment: Option<Bytes>,
    /// The link's own queue.
    pub queue: Duration,
    /// The queue that flows with the smallest window may keep.
    pub tolerated_queue: Duration,
    /// For how long the flows' paths may hold packets back, which their windows must outlast.
    pub jitter: Duration,
    /// The chances of a drop for packets that no share can govern.
    pub drop_chances: RateLimited<Probability>,
    /// Under a limit, the chance of a drop for any packet that no clock holds, where shares fail to
    /// hold the link.
    pub limit: Option<Probability>,
    /// When this changes, each flow takes its present round trip for one with no queue.
    pub baseline: u8,
    pub lowers_windows: bool,
    pub drops: bool,
}

/// How a link writes its price into a record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub combine: Combine,
    pub price: Price,
    /// The least price that the link stamps. `price` may lie below it, which leaves room to admit
    /// a first flow at the full rate.
    pub floor: Price,
    pub steps: Steps,
}

/// How the prices along a path make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Combine {
    /// Their sum, for proportional fairness.
    Add,
    /// The highest, for max-min fairness.
    Raise,
}

/// Step-change admission, which the packet path applies between updates.
///
/// Each request raises the link's price by `per_weight` times its weight, for itself and for all
/// packets after it. What earlier requests add is limited to `allowance`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Steps {
    pub per_weight: Price,
    pub allowance: Price,
    /// What a probe is told besides its own step.
    pub premium: Price,
}

/// The chances of a congestion signal, by whether a packet carries a rate record.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Marking {
    pub recorded: Odds,
    pub plain: Odds,
}

/// The chances for one class of packets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Odds {
    /// Of setting CE on an ECT(0) packet.
    pub mark_classic: Probability,
    /// Of setting CE on an ECT(1) packet.
    pub mark_scalable: Probability,
    /// Of dropping a packet that cannot be marked.
    pub drop_unmarkable: Probability,
    /// Of dropping any packet, before the chances above apply.
    pub police: Probability,
}

impl Signal {
    /// The rate that this link alone gives a sender of weight 1, under an explicit law.
    pub fn fair_rate(&self) -> Option<Rate> {
        self.stamp.map(|stamp| stamp.price.max(stamp.floor).max(Price::from_wire(1.0)).rate())
    }

    /// The part of a flow without records that gets through, if it sends at `rate` whatever happens.
    pub fn passing(&self, rate: Rate) -> f64 {
        let Odds { police, drop_unmarkable, .. } = self.marking.plain;
        match self.share {
            Some(share) if share.drops && rate > share.rate => share.rate / rate,
            _ => (1.0 - police.get()) * (1.0 - drop_unmarkable.get()),
        }
    }
}

impl Stamp {
    /// The price that a record leaves with. `earlier_weight` is what other requests have asked for
    /// since the last update, and `own_weight` is zero unless this record requests or probes.
    pub fn apply(&self, arriving: Price, earlier_weight: f64, own_weight: f64) -> Price {
        let earlier = (self.steps.per_weight * earlier_weight).min(self.steps.allowance);
        let own = (self.price + earlier + self.steps.per_weight * own_weight).max(self.floor);
        self.combine.of(arriving, own)
    }
}

impl Combine {
    pub fn of(self, arriving: Price, own: Price) -> Price {
        match self {
            Self::Add => arriving + own,
            Self::Raise => arriving.max(own),
        }
    }
}

impl Marking {
    /// A marking law's signal: mark every class alike, and drop what cannot be marked.
    ///
    /// Past the overload threshold, plain traffic is dropped whatever its class. Otherwise a
    /// sender that ignores marks would raise the price until only its own packets got through.
    pub fn mark_or_drop(chance: Probability) -> Self {
        let uniform = Self::uniform(chance, chance);
        let plain = Odds {
            drop_unmarkable: Probability::new(chance.get().min(OVERLOAD)),
            police: Probability::new((chance.get() - OVERLOAD) / (1.0 - OVERLOAD)),
            ..uniform.plain
        };
        Self { plain, ..uniform }
    }

    /// Marks every class alike and never drops.
    pub fn mark_only(chance: Probability) -> Self {
        Self::uniform(chance, Probability::ZERO)
    }

    fn uniform(mark: Probability, drop_unmarkable: Probability) -> Self {
        let odds = Odds {
            mark_classic: mark,
            mark_scalable: mark,
            drop_unmarkable,
            police: Probability::ZERO,
        };
        Self { recorded: odds, plain: odds }
    }
}
