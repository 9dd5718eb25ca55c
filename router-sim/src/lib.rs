//! The two simulators.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod model;
