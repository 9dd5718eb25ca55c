//! Scenarios, and the traces and reports that the simulators and the testbed make of them.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod builtin;
pub mod fair;
pub mod report;
pub mod scenario;
pub mod summary;
pub mod trace;
