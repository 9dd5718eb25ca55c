//! The maps of a link's groups. The loader gives the arrays and the hash tables their lengths.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::lpm_trie;
use aya_ebpf::btf_maps::{Array, HashMap, LpmTrie};
use aya_ebpf::macros::btf_map;
use router_common::flow::groups::{Directory, Group, HostKey, Policy, Translation};
use router_common::flow::{Address, Key};
use router_common::frame::{Frame, forget_wide};
use router_common::packet::{Packet, Place};
use router_common::record::WirePrice;
use router_common::shared::Shared;

use crate::table::KernelTable;

/// Only a limit: a trie takes the memory that it needs.
const MOST_PREFIXES: usize = 1 << 23;

#[btf_map]
static POLICY: Array<Policy, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static GROUPS: Array<Group, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static WAKINGS: Array<Shared<u64>, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static PREFIXES: LpmTrie<[u32; 4], u32, MOST_PREFIXES> = LpmTrie::new();
#[btf_map]
static HOSTS: HashMap<HostKey, u32, 1, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();
#[btf_map]
static TRANSLATIONS: HashMap<Key, Translation, 1, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();
#[unsafe(no_mangle)]
static HAS_GROUPS: u32 = 0;

/// What `look_up` makes of a record's share, or zero on a link without groups. That is a call of its
/// own, because the stamp's frame leaves no room on the stack.
#[inline(always)]
pub(crate) fn price_by(look_up: impl FnOnce() -> u64) -> WirePrice {
    WirePrice(if KernelTable.has_groups() { forget_wide(look_up()) as u32 } else { 0 })
}

/// Zero if the packet has no record.
#[inline(always)]
pub(crate) fn member_price(ifindex: u32, frame: Frame<'_>, place: Place, mark: u32) -> u64 {
    let found = crate::link(ifindex).zip(Packet::at(frame, place));
    found
        .and_then(|(link, packet)| link.member_price(&KernelTable, &packet, mark))
        .map_or(0, |price| price.0.into())
}

impl Directory for KernelTable {
    #[inline(always)]
    fn has_groups(&self) -> bool {
        // SAFETY: only the loader writes the static, which the compiler must not know.
        unsafe { (&raw const HAS_GROUPS).read_volatile() != 0 }
    }

    #[inline(always)]
    fn policy(&self) -> Option<&Policy> {
        if self.has_groups() { POLICY.get(0) } else { None }
    }

    #[inline(always)]
    fn group(&self, number: u32) -> Option<&Group> {
        GROUPS.get(number)
    }

    #[inline(always)]
    fn wakings(&self, word: u32) -> Option<&Shared<u64>> {
        WAKINGS.get(word)
    }

    #[inline(always)]
    fn look_up(&self, &[high, low]: &Address) -> u32 {
        let words = [high >> 32, high, low >> 32, low].map(|word| (word as u32).to_be());
        PREFIXES.get(&lpm_trie::Key::new(u128::BITS, words)).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn host(&self, host: &HostKey) -> u32 {
        // SAFETY: an entry that is removed meanwhile stays a valid one until the program ends.
        unsafe { HOSTS.get(host) }.copied().unwrap_or(0)
    }

    #[inline(always)]
    fn translation(&self, flow: &Key) -> Option<&Translation> {
        // SAFETY: as above.
        unsafe { TRANSLATIONS.get(flow) }
    }
}
