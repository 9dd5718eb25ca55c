//! The agent's changing settings.

use aya_ebpf::btf_maps::Array;
use aya_ebpf::macros::btf_map;
use router_common::agent::policy::Settings;

#[btf_map]
static SETTINGS: Array<Settings, 1> = Array::new();

#[inline(always)]
pub(crate) fn settings() -> Option<&'static Settings> {
    SETTINGS.get(0)
}
