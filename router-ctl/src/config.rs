//! A link's settings, from flags or from the configuration file.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use router_common::maps::UDP_PORTS;
use router_common::record::DEFAULT_UDP_PORT;
use router_input::{Document, Error, Field, Hook, LawParams, Name, QueueSource, Spanned};
use router_kernel::datapath::Direction;
use router_laws::Rate;
use router_laws::link::{DEFAULT_INTERVAL, DEFAULT_LAW, LawChoice, LinkCapacity};
use router_laws::text::{ParseError, Spelled};
use serde::Deserialize;

use crate::flags::{key_and_value, spelled};

const MOST_LINKS: usize = 4096;
const DEFAULT_BUFFER: Duration = Duration::from_millis(100);
/// Stands in for an automatic capacity while a law's parameters are checked.
const ANY_CAPACITY: Rate = Rate::from_bps(1e9);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LinkConfig {
    pub name: String,
    pub iface: String,
    pub hook: Hook,
    pub capacity: Capacity,
    pub law: LawChoice,
    pub queue: QueueSource,
    pub interval: Duration,
    /// The longest that the virtual queue gets.
    pub buffer: Duration,
    /// Bytes added to each packet's length.
    pub overhead: i16,
    pub udp_ports: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Capacity {
    Fixed(Rate),
    /// The rate of the interface's shaper, or else its link speed.
    Auto,
}

/// One link, on the command line.
#[derive(Args)]
#[group(id = "link", multiple = true)]
pub(crate) struct LinkFlags {
    /// The interface to control
    #[arg(long, value_name = "DEV", value_parser = spelled::<Name>, requires = "capacity", required_unless_present = "config")]
    iface: Option<Name>,
    /// What the link can carry, such as 100mbit, or auto
    #[arg(long, value_name = "RATE", value_parser = spelled::<Capacity>, allow_hyphen_values = true)]
    capacity: Option<Capacity>,
    /// tc controls what leaves the interface, and xdp what arrives [default: tc]
    #[arg(long, value_name = "tc|xdp", value_parser = spelled::<Hook>)]
    hook: Option<Hook>,
    /// rcp, er, nlms, rem, ofc, rem-deadbeat, virtual-queue or fixed [default: rcp]
    #[arg(long, value_name = "NAME")]
    law: Option<String>,
    /// A parameter of the law, such as utilization=90%
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    param: Vec<(String, String)>,
    /// Compute the queue from the load, or read the qdisc's backlog [default: virtual]
    #[arg(long, value_name = "virtual|qdisc", value_parser = spelled::<QueueSource>)]
    queue: Option<QueueSource>,
    /// The time between updates [default: 2ms]
    #[arg(long, value_name = "TIME", value_parser = spelled::<Interval>)]
    interval: Option<Interval>,
    /// The longest that the virtual queue gets [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = spelled::<Duration>)]
    buffer: Option<Duration>,
    /// Bytes to add to each frame: 24 counts all that Ethernet puts on the wire [default: 0]
    #[arg(long, value_name = "BYTES", value_parser = spelled::<Overhead>, allow_hyphen_values = true)]
    overhead: Option<Overhead>,
    /// The UDP ports that may carry records [default: 52430]
    #[arg(long, value_name = "PORT,...", value_parser = spelled::<Port>, value_delimiter = ',')]
    udp_ports: Option<Vec<Port>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileKeys {
    #[serde(default)]
    link: Vec<LinkKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkKeys {
    name: Option<Field>,
    iface: Field,
    capacity: Field,
    hook: Option<Field>,
    law: Option<Field>,
    #[serde(default)]
    params: LawParams,
    queue: Option<Field>,
    interval: Option<Field>,
    buffer: Option<Field>,
    overhead: Option<Field>,
    udp_ports: Option<Spanned<Vec<Field>>>,
}

/// Reads a configuration file's links. It looks at nothing but the file.
pub(crate) fn parse(document: &Document) -> Result<Vec<LinkConfig>, Error> {
    let keys: FileKeys = document.parse()?;
    if keys.link.is_empty() {
        return Err(document.error("has no [[link]]: add one, with its iface and capacity"));
    }
    if let Some(extra) = keys.link.get(MOST_LINKS) {
        return Err(document.error_at(
            extra.iface.span(),
            format!("is one link more than the limit of {MOST_LINKS}"),
        ));
    }
    let (mut names, mut places) = (HashSet::new(), HashSet::new());
    let check = |keys: &LinkKeys| {
        let link = keys.check(document)?;
        let cause = if !places.insert((link.iface.clone(), link.hook)) {
            format!(
                "an earlier link already controls the {} of {}",
                link.direction().name(),
                link.iface
            )
        } else if !names.insert(link.name.clone()) {
            format!("an earlier link is also named {:?}: give one another name", link.name)
        } else {
            return Ok(link);
        };
        Err(document.error_at(keys.iface.span(), cause))
    };
    keys.link.iter().map(check).collect()
}

impl LinkKeys {
    fn check(&self, document: &Document) -> Result<LinkConfig, Error> {
        let ports = self.udp_ports.as_ref().map(|ports| {
            ports.get_ref().iter().map(|port| document.value("udp_ports", port)).collect()
        });
        let flags = LinkFlags {
            iface: Some(document.value("iface", &self.iface)?),
            capacity: Some(document.value("capacity", &self.capacity)?),
            hook: document.optional("hook", &self.hook)?,
            law: self.law.as_ref().map(|law| law.get_ref().0.clone()),
            param: Vec::new(),
            queue: document.optional("queue", &self.queue)?,
            interval: document.optional("interval", &self.interval)?,
            buffer: document.optional("buffer", &self.buffer)?,
            overhead: document.optional("overhead", &self.overhead)?,
            udp_ports: ports.transpose()?,
        };
        let law_span = self.law.as_ref().unwrap_or(&self.iface).span();
        let law = self.params.choose(document, law_span, |params| {
            LawChoice::new(flags.law_name(), params, ANY_CAPACITY)
        })?;
        let mut link =
            flags.with_law(law).map_err(|cause| document.error_at(self.iface.span(), cause))?;
        if let Some(Name(name)) = document.optional("name", &self.name)? {
            link.name = name;
        }
        Ok(link)
    }
}

impl LinkFlags {
    pub(crate) fn link(&self) -> Result<LinkConfig> {
        let law =
            LawChoice::new(self.law_name(), self.param.iter().cloned().collect(), ANY_CAPACITY)?;
        self.with_law(law).map_err(|cause| anyhow!(cause))
    }

    fn law_name(&self) -> &str {
        self.law.as_deref().unwrap_or(DEFAULT_LAW)
    }

    /// Fills in the defaults, and checks the settings against each other.
    fn with_law(&self, law: LawChoice) -> Result<LinkConfig, String> {
        let (Some(Name(iface)), Some(capacity)) = (self.iface.clone(), self.capacity) else {
            return Err("a link needs an interface and a capacity".to_owned());
        };
        let link = LinkConfig {
            name: iface.clone(),
            iface,
            hook: self.hook.unwrap_or_default(),
            capacity,
            law,
            queue: self.queue.unwrap_or_default(),
            interval: self.interval.map_or(DEFAULT_INTERVAL, |interval| interval.0),
            buffer: self.buffer.unwrap_or(DEFAULT_BUFFER),
            overhead: self.overhead.map_or(0, |overhead| overhead.0),
            udp_ports: self
                .udp_ports
                .as_ref()
                .map_or(vec![DEFAULT_UDP_PORT], |ports| ports.iter().map(|port| port.0).collect()),
        };
        if link.hook == Hook::Xdp && link.queue == QueueSource::Qdisc {
            return Err("xdp controls what arrives, which meets no qdisc on that interface: use the virtual queue, or tc".to_owned());
        }
        if link.udp_ports.len() > UDP_PORTS {
            return Err(format!("a link watches at most {UDP_PORTS} UDP ports"));
        }
        Ok(link)
    }
}

impl LinkConfig {
    pub(crate) fn direction(&self) -> Direction {
        match self.hook {
            Hook::Tc => Direction::Egress,
            Hook::Xdp => Direction::Ingress,
        }
    }

    pub(crate) fn log_warnings(&self) {
        self.law
            .effective()
            .warnings
            .iter()
            .for_each(|warning| log::warn!("{}: {warning}", self.name));
    }
}

impl Spelled for Capacity {
    fn read(text: &str) -> Result<Self, ParseError> {
        match text.trim().eq_ignore_ascii_case("auto") {
            true => Ok(Self::Auto),
            false => LinkCapacity::read(text).map(|capacity| Self::Fixed(capacity.0)),
        }
    }

    fn spell(&self) -> String {
        match self {
            Self::Fixed(rate) => rate.spell(),
            Self::Auto => "auto".to_owned(),
        }
    }
}

/// Defines a value that is read by `$read` and must lie in `$range`.
macro_rules! bounded {
    ($name:ident($inner:ty), $read:expr, $range:expr, $problem:literal) => {
        #[derive(Clone, Copy)]
        struct $name($inner);

        impl Spelled for $name {
            fn read(text: &str) -> Result<Self, ParseError> {
                let value: Option<$inner> = $read(text)?;
                value
                    .filter(|value| $range.contains(value))
                    .map(Self)
                    .ok_or_else(|| ParseError::new(text, $problem))
            }

            fn spell(&self) -> String {
                format!("{:?}", self.0)
            }
        }
    };
}

bounded!(
    Interval(Duration),
    |text| Duration::read(text).map(Some),
    Duration::from_micros(100)..=Duration::from_secs(10),
    "is out of range: give 0.1ms to 10s"
);
bounded!(Overhead(i16), whole_number, -64..=256, "is not a number of bytes from -64 to 256");
bounded!(Port(u16), whole_number, 1..=u16::MAX, "is not a port from 1 to 65535");

fn whole_number<T: std::str::FromStr>(text: &str) -> Result<Option<T>, ParseError> {
    Ok(text.trim().parse().ok())
}
