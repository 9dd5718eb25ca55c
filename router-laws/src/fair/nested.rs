//! The rates that a tree of groups should settle on, by filling each parent from its children's demands.

use crate::Rate;
use crate::link::groups::{GroupId, Tree};

/// Enough to find a level to the last bit.
const HALVINGS: usize = 100;

/// Identical flows in one group.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub group: GroupId,
    pub count: f64,
    pub weight: f64,
    pub peak_rate: Rate,
}

/// A flow or a group, as its parent sees it.
struct Claim {
    of: Claimant,
    count: f64,
    floor: Rate,
    weight: f64,
    /// The most that each could use.
    demand: Rate,
}

enum Claimant {
    Flows(usize),
    Group(Vec<Claim>),
}

/// The rate of each of `members`, on a link that aims for `target`.
pub fn nested_optimum(tree: &Tree, target: Rate, members: &[Member]) -> Vec<Rate> {
    let mut rates = vec![Rate::ZERO; members.len()];
    let all = (0..members.len()).filter(|&number| members[number].count > 0.0);
    share(&claims(tree, target, members, GroupId::LINK, all.collect()), target, &mut rates);
    rates
}

/// Those in `parent`, of the members with these `numbers`, which are all below it.
fn claims(
    tree: &Tree,
    target: Rate,
    members: &[Member],
    parent: GroupId,
    mut numbers: Vec<usize>,
) -> Vec<Claim> {
    let branch = |number: &usize| {
        let ancestry =
            std::iter::successors(Some(members[*number].group), |id| Some(tree.parent(*id)));
        ancestry.take_while(|id| *id != parent).last()
    };
    numbers.sort_by_key(|number| branch(number).map(|id| id.0));
    let claim = |below: &[usize]| {
        let Some(id) = branch(&below[0]) else {
            let Member { count, weight, peak_rate: demand, .. } = members[below[0]];
            return Claim {
                of: Claimant::Flows(below[0]),
                count,
                floor: Rate::ZERO,
                weight,
                demand,
            };
        };
        let (inner, plan) = (claims(tree, target, members, id, below.to_vec()), tree.plan(id));
        let demand = used(&inner, Rate::MAX).min(plan.max.unwrap_or(Rate::MAX));
        let floor = tree.floor(id, target);
        Claim { of: Claimant::Group(inner), count: 1.0, floor, weight: plan.weight, demand }
    };
    numbers.chunk_by(|a, b| branch(a).is_some() && branch(a) == branch(b)).map(claim).collect()
}

fn share(claims: &[Claim], whole: Rate, rates: &mut [Rate]) {
    let (mut low, mut high) = (Rate::ZERO, Rate::MAX);
    for _ in 0..HALVINGS {
        let middle = (low * 0.5) + (high * 0.5);
        *(if used(claims, middle) > whole { &mut high } else { &mut low }) = middle;
    }
    for claim in claims {
        match &claim.of {
            Claimant::Flows(number) => rates[*number] = claim.at(low),
            Claimant::Group(inner) => share(inner, claim.at(low), rates),
        }
    }
}

fn used(claims: &[Claim], level: Rate) -> Rate {
    claims.iter().map(|claim| claim.at(level) * claim.count).sum()
}

impl Claim {
    fn at(&self, level: Rate) -> Rate {
        (self.floor + level * self.weight).min(self.demand)
    }
}
