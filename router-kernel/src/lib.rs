//! The host's side of the eBPF programs, and the kernel interfaces around them.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod agent;
pub mod cgroup;
pub mod datapath;
mod error;
pub mod netlink;
pub mod objects;
pub mod privilege;
pub mod shaping;
mod syscall;

pub use error::{Error, Result};
