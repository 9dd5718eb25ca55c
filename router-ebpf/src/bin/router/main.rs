//! The router's programs. The packet logic is in `router-common`; here is only what differs
//! between the kernel's hooks.

#![no_std]
#![no_main]

mod expiry;
mod tc;
mod xdp;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, PerCpuArray};
use aya_ebpf::macros::btf_map;
use router_common::datapath::Link;
use router_common::maps::{Counters, LinkState, SLOTS};

router_ebpf::object_boilerplate!();

#[btf_map]
static LINKS: Array<LinkState, { SLOTS as usize }, { BPF_F_MMAPABLE as usize }> = Array::new();

#[btf_map]
static COUNTERS: PerCpuArray<Counters, { SLOTS as usize }> = PerCpuArray::new();

#[inline(always)]
fn link(ifindex: u32) -> Option<Link<'static>> {
    let slot = ifindex % SLOTS;
    let state = LINKS.get(slot)?;
    // SAFETY: the entry is this CPU's, and both hooks run with bottom halves disabled.
    let counters = unsafe { &mut *COUNTERS.get_ptr_mut(slot)? };
    Some(Link { state, counters })
}
