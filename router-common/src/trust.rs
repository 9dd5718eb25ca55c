//! The senders whose records a link believes.

use core::net::IpAddr;

use crate::prefixes::{MOST_PREFIXES, Prefixes};
use crate::record::WirePrice;
use crate::shared::Shared;

pub const MOST_TRUSTED_PREFIXES: usize = MOST_PREFIXES;

/// The default believes everyone.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Trust {
    is_selective: Shared<u32>,
    prefixes: Prefixes,
}

/// Trusted, or else the price of the one share that it is held to. An enum would leave a register
/// undefined, which the verifier refuses to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct SenderTrust(u32);

impl SenderTrust {
    pub const TRUSTED: Self = Self(0);

    #[inline(always)]
    pub(crate) fn untrusted(share: WirePrice) -> Self {
        Self(share.0.max(1))
    }

    /// `None` if it is trusted.
    #[inline(always)]
    pub fn share(self) -> Option<WirePrice> {
        (self != Self::TRUSTED).then_some(WirePrice(self.0))
    }

    /// With a share at `price` in place of the link's, unless that is zero.
    #[inline(always)]
    pub fn or_at(self, price: WirePrice) -> Self {
        if self == Self::TRUSTED || price.0 == 0 { self } else { Self(price.0) }
    }
}

impl Trust {
    pub fn believe_all(&self) {
        self.is_selective.set(0);
    }

    /// As [`Prefixes::set`].
    pub fn believe_only(&self, prefixes: impl IntoIterator<Item = (IpAddr, u8)>) {
        self.prefixes.set(prefixes);
        self.is_selective.set(1);
    }

    pub fn is_selective(&self) -> bool {
        self.is_selective.get() != 0
    }

    #[inline(always)]
    pub(crate) fn believes(&self, high: u64, low: u64) -> bool {
        self.prefixes.hold(high, low)
    }
}
