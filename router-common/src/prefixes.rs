//! A short list of networks, which a program can search.

use core::net::IpAddr;

use crate::flow::words_of;
use crate::frame::forget_wide;
use crate::shared::Shared;

pub const MOST_PREFIXES: usize = 16;

/// The default holds every address.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Prefixes([Prefix; MOST_PREFIXES]);

/// An IPv6 prefix, or IPv4's mapped into it, with the high word first.
#[derive(Debug, Default)]
#[repr(C)]
struct Prefix {
    address: [Shared<u64>; 2],
    mask: [Shared<u64>; 2],
}

impl Prefixes {
    /// Takes the first [`MOST_PREFIXES`] addresses, each with its prefix's length.
    pub fn set(&self, prefixes: impl IntoIterator<Item = (IpAddr, u8)>) {
        let masked = prefixes.into_iter().map(|(address, length)| {
            let length = u32::from(length) + if address.is_ipv4() { 96 } else { 0 };
            let mask = !u128::MAX.checked_shr(length).unwrap_or(0);
            (words_of(address), [(mask >> 64) as u64, mask as u64])
        });
        let matching_none = core::iter::repeat(None);
        for (own, new) in self.0.iter().zip(masked.map(Some).chain(matching_none)) {
            for word in 0..2 {
                let (address, mask) =
                    new.map_or((1, 0), |(address, mask)| (address[word] & mask[word], mask[word]));
                own.address[word].set(address);
                own.mask[word].set(mask);
            }
        }
    }

    #[inline(never)]
    pub(crate) fn hold(&self, high: u64, low: u64) -> bool {
        for number in 0..MOST_PREFIXES {
            let Prefix { address, mask } = &self.0[number];
            let difference = (high & mask[0].get() ^ address[0].get())
                | (low & mask[1].get() ^ address[1].get());
            // One branch for each prefix, since the verifier follows every one.
            if forget_wide(difference) == 0 {
                return true;
            }
        }
        false
    }
}
