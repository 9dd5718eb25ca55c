//! The rules that give a flow its class: a weight, or priority.

use super::groups::{Policy, WEIGHT_CLASSES};
use super::key::{Address, Key};
use crate::frame::{forget, forget_wide};
use crate::shared::Shared;

pub const MOST_RULES: usize = 32;
/// Its flows have the weight of class 0.
pub const PRIORITY_CLASS: u32 = WEIGHT_CLASSES as u32;

/// It matches if either address is in its prefix, either port in its range, the DSCP in its set, and the
/// firewall mark is its own under its mask.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Rule {
    pub address: [Shared<u64>; 2],
    pub mask: [Shared<u64>; 2],
    /// A bit for each DSCP.
    pub dscps: Shared<u64>,
    pub mark: Shared<u32>,
    pub mark_mask: Shared<u32>,
    pub lowest_port: Shared<u16>,
    pub highest_port: Shared<u16>,
    pub class: Shared<u32>,
}

/// A packet's DSCP above its firewall mark, so that both take one register.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Marks(u64);

impl Marks {
    #[inline(always)]
    pub(super) fn new(dscp: u8, mark: u32) -> Self {
        Self(u64::from(dscp) << u32::BITS | u64::from(mark))
    }

    /// With the bits of its connection's mark. What arrives has yet to meet the firewall.
    #[inline(always)]
    pub(super) fn or_mark(self, mark: u64) -> Self {
        Self(self.0 | u64::from(mark as u32))
    }

    /// Whether it is in this set, in the lowest bit.
    #[inline(always)]
    fn has_dscp_in(self, dscps: u64) -> u64 {
        dscps >> ((self.0 >> u32::BITS) % 64) & 1
    }
}

impl Policy {
    #[inline(never)]
    pub(super) fn class_of(&self, key: &Key, marks: Marks) -> u32 {
        for number in 0..MOST_RULES {
            if number as u32 >= self.rule_count.get() {
                break;
            }
            let rule = &self.rules[number];
            if rule.misses(key, marks) == 0 {
                return forget(rule.class.get());
            }
        }
        forget(marks.has_dscp_in(self.priority_dscps.get()) as u32 * PRIORITY_CLASS)
    }
}

impl Rule {
    /// One or zero, with no branch, since the verifier follows every one. Inlined, it has the loop keep the whole
    /// key on the stack, for which Linux 6.1 has no room.
    #[inline(never)]
    fn misses(&self, key: &Key, marks: Marks) -> u64 {
        let is_outside = |address: &Address| {
            let difference = (address[0] & self.mask[0].get() ^ self.address[0].get())
                | (address[1] & self.mask[1].get() ^ self.address[1].get());
            forget_wide(difference) | difference.wrapping_neg()
        };
        let is_beyond = |port: u16| {
            u64::from(port).wrapping_sub(self.lowest_port.get().into())
                | u64::from(self.highest_port.get()).wrapping_sub(port.into())
        };
        let other_mark = marks.0 as u32 & self.mark_mask.get() ^ self.mark.get();
        let ([source, destination], [from, to]) = (key.addresses(), key.ports());
        // Each of these has its answer in the top bit.
        let misses = is_outside(source) & is_outside(destination)
            | is_beyond(from) & is_beyond(to)
            | marks.has_dscp_in(!self.dscps.get()) << 63
            | forget_wide(other_mark.into()).wrapping_neg();
        forget_wide(misses) >> 63
    }
}
