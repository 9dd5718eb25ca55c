//! Scenarios, the two simulators, and the reports that they share with the testbed.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod builtin;
mod fair;
pub mod model;
pub mod report;
pub mod scenario;
pub mod summary;
pub mod trace;
