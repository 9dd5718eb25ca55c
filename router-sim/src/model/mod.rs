//! The two simulators. Both run the daemon's own controller and the senders' own source laws.

mod fluid;
mod groups;
mod limits;
mod packet;
mod router;

pub use limits::Refusal;

use router_scenario::scenario::{Model, Scenario};
use router_scenario::trace::Trace;

/// Runs `scenario` in the model that it names.
pub fn simulate(scenario: &Scenario) -> Result<Trace, Refusal> {
    limits::check(scenario)?;
    Ok(match scenario.model {
        Model::Fluid => fluid::run(scenario),
        Model::Packet => packet::run(scenario),
    })
}
