//! The router's daemon, its configuration, and what its clients say to it.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod cautions;
pub mod config;
pub mod control;
pub mod daemon;
pub mod flags;
pub mod service;
pub mod status;
