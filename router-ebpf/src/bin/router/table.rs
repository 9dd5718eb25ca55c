//! The flow table's maps. The loader gives them their lengths.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, PerCpuArray};
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::btf_map;
use router_common::flow::{Bucket, Flow, Nanos, Sighting, Table};

#[btf_map]
static BUCKETS: Array<Bucket, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static FLOWS: Array<Flow, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static SIGHTING: PerCpuArray<Sighting, 1> = PerCpuArray::new();
#[unsafe(no_mangle)]
static BUCKET_COUNT: u32 = 0;

pub(crate) struct KernelTable;

impl Table for KernelTable {
    #[inline(always)]
    fn bucket_count(&self) -> u32 {
        // SAFETY: only the loader writes the static, which the compiler must not know.
        unsafe { (&raw const BUCKET_COUNT).read_volatile() }
    }

    #[inline(always)]
    fn bucket(&self, number: u32) -> Option<&Bucket> {
        BUCKETS.get(number)
    }

    #[inline(always)]
    fn flow(&self, number: u32) -> Option<&Flow> {
        FLOWS.get(number)
    }

    #[inline(always)]
    fn with_room<T>(&self, using: impl FnOnce(&mut Sighting) -> Option<T>) -> Option<T> {
        // SAFETY: the entry is this CPU's, and both hooks run with bottom halves disabled.
        using(unsafe { &mut *SIGHTING.get_ptr_mut(0)? })
    }
}

#[inline(always)]
pub(crate) fn now() -> Nanos {
    // SAFETY: the helper takes nothing.
    Nanos(unsafe { bpf_ktime_get_ns() })
}
