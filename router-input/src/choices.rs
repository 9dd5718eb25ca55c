//! The choices that a link has in configuration and scenario files alike.

use router_units::spelled_enum;

/// Where the datapath attaches to an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Hook {
    /// In either direction.
    #[default]
    Tc,
    /// At ingress only.
    Xdp,
}
spelled_enum!(Hook, "a hook", { Tc = "tc", Xdp = "xdp" });

/// Where the daemon learns the backlog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum QueueSource {
    /// The virtual queue, and the interface's own qdisc too wherever that can be the link's queue.
    #[default]
    Auto,
    /// Computed from the load and the capacity.
    Virtual,
    /// Read from the interface's root qdisc.
    Qdisc,
}
spelled_enum!(QueueSource, "a queue", { Auto = "auto", Virtual = "virtual", Qdisc = "qdisc" });
