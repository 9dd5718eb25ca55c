//! What a link learns from outside its own packet path.

use std::time::Duration;

use router_laws::link::{Condition, Echo};
use router_laws::units::Bytes;

/// What a step is told besides the counters.
#[derive(Clone, Copy, Default)]
pub struct Surroundings {
    pub elapsed: Duration,
    /// Under `queue = "qdisc"`.
    pub backlog: Option<Bytes>,
    /// Under `queue = "auto"`, if there is a new reading.
    pub qdisc_backlog: Option<Bytes>,
    pub opposite: Condition,
    pub echo: Option<Echo>,
    pub is_paced: bool,
    /// For the link's clock, where that holds data.
    pub wait: Duration,
    /// Whether a program sees the acknowledgements.
    pub sees_answers: bool,
}
