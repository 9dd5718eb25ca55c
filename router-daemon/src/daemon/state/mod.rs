//! What the daemon keeps under `--state`. A router's disk is flash, and may be full or slow. So it is written
//! seldom, never by the control loop, and a failure is only a warning.

mod accepted;
mod capacities;
mod file;

pub(super) use self::accepted::Accepted;
pub(super) use self::capacities::Capacities;
