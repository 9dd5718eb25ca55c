//! The daemon's settings, from flags or from the configuration file.

mod file;
mod framing;
mod link;
mod trust;
mod values;

use std::time::Duration;

use router_input::{Hook, QueueSource};
use router_kernel::datapath::Direction;
use router_laws::link::LawChoice;

pub use self::file::parse;
pub use self::framing::Keywords;
pub(crate) use self::link::LinkFlags;
pub use self::trust::Trust;
pub use self::values::{Capacity, IfaceName, MaxFlows};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub links: Vec<LinkConfig>,
    /// The entries in the flow table.
    pub max_flows: u32,
}

/// One direction of one interface.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkConfig {
    pub name: String,
    pub iface: String,
    pub direction: Direction,
    /// Always tc at egress.
    pub hook: Hook,
    pub capacity: Capacity,
    pub law: LawChoice,
    /// Always virtual at ingress.
    pub queue: QueueSource,
    pub interval: Duration,
    /// The longest that the virtual queue gets.
    pub buffer: Duration,
    /// Bytes added to each packet's length.
    pub overhead: i16,
    /// Without it, an automatic capacity brings its shaper's.
    pub framing: Option<Keywords>,
    pub udp_ports: Vec<u16>,
    pub trust: Trust,
}

impl Config {
    pub(crate) fn new(links: Vec<LinkConfig>, max_flows: Option<MaxFlows>) -> Self {
        Self { links, max_flows: max_flows.unwrap_or(MaxFlows::DEFAULT).0 }
    }
}

impl LinkConfig {
    pub fn log_warnings(&self) {
        self.law
            .effective()
            .warnings
            .iter()
            .for_each(|warning| log::warn!("{}: {warning}", self.name));
    }
}
