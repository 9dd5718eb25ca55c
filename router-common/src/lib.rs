//! Everything that the eBPF programs do to a packet, written so that it also runs on the host.
//!
//! This crate is internal to router-ctl: its interface may change in any release. The wire format
//! that it implements does not.

#![no_std]
#![cfg_attr(
    target_arch = "bpf",
    feature(asm_experimental_arch, core_intrinsics),
    allow(internal_features)
)]

pub mod agent;
pub mod clock;
pub mod cubic;
pub mod datapath;
pub mod fast_path;
pub mod flow;
pub mod frame;
pub mod framing;
pub mod maps;
pub mod packet;
pub mod prefixes;
pub mod record;
pub mod shared;
pub mod trust;
pub mod tuning;
pub mod units;

/// Leaves a quick path, by `?`, unless `holds`. The eBPF compiler lays such a chain out straight.
#[inline(always)]
fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
