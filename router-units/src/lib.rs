//! Quantities with their units, and their spellings in flags and files.
//!
//! This crate is internal to router-ctl: its interface may change in any release.

pub mod cache;
pub mod params;
mod quantities;
mod range;
mod table;
pub mod text;

pub use quantities::{Bytes, Price, Probability, Rate};
pub use range::RateRange;
pub use table::Table;
