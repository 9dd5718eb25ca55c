//! The values that groups and weights have, each with its spelling and its range.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use router_laws::link::groups::Plan;
use router_laws::units::text::{ParseError, Spelled};
use router_laws::units::{Probability, Rate, spelled_enum};

/// Among what a full link or group shares its rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Flow,
    Host,
}
spelled_enum!(Sharing, "something to share by", { Flow = "flow", Host = "host" });

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weight(pub f64);

/// A rate that is enough to carry anything.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Maximum(pub Rate);

/// A network without host bits. A bare address is a network of one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prefix(pub IpNet);

/// The part of a link that prioritized flows get before all others, if any.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Priority(pub Option<Probability>);

/// A firewall mark, as `VALUE` or `VALUE/MASK`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Priority {
    /// As CAKE gives video.
    pub fn usual() -> Self {
        Self(Some(Probability::new(0.5)))
    }
}

impl Spelled for Priority {
    fn read(text: &str) -> Result<Self, ParseError> {
        match (bool::read(text), Probability::read(text)) {
            (_, Ok(part)) if (0.01..=0.9).contains(&part.get()) => Ok(Self(Some(part))),
            (Ok(is_on), _) => Ok(if is_on { Self::usual() } else { Self(None) }),
            _ => Err(ParseError::new(text, "is not on, off, or a part of the link from 1% to 90%")),
        }
    }

    fn spell(&self) -> String {
        self.0.map_or("off".to_owned(), |part| part.spell())
    }
}

impl Spelled for Mark {
    fn read(text: &str) -> Result<Self, ParseError> {
        let number = |text: &str| match text.trim().to_ascii_lowercase().strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => text.trim().parse().ok(),
        };
        let (value, mask) = text
            .split_once('/')
            .map_or((text, Some(u32::MAX)), |(value, mask)| (value, number(mask)));
        match number(value).zip(mask) {
            Some((value, mask)) if value & !mask == 0 && mask != 0 => Ok(Self { value, mask }),
            Some(_) => Err(ParseError::new(
                text,
                "could never tell flows apart: give a mask with every bit of the mark",
            )),
            None => Err(ParseError::new(
                text,
                "is not a firewall mark: write one like 7 or \"0x10/0xf0\"",
            )),
        }
    }

    fn spell(&self) -> String {
        format!("{:#x}/{:#x}", self.value, self.mask)
    }
}

impl Spelled for Weight {
    fn read(text: &str) -> Result<Self, ParseError> {
        match f64::read(text) {
            Ok(weight) if (Plan::LIGHTEST..=Plan::HEAVIEST).contains(&weight) => Ok(Self(weight)),
            _ => Err(ParseError::new(text, "is not a weight from 0.01 to 1000")),
        }
    }

    fn spell(&self) -> String {
        self.0.spell()
    }
}

impl Maximum {
    pub(in crate::groups) fn new(rate: Rate) -> Option<Self> {
        (rate >= Rate::from_bps(8e3)).then_some(Self(rate))
    }
}

impl Spelled for Maximum {
    fn read(text: &str) -> Result<Self, ParseError> {
        Self::new(Rate::read(text)?)
            .ok_or_else(|| ParseError::new(text, "is too low for a maximum: give 8kbit or more"))
    }

    fn spell(&self) -> String {
        self.0.spell()
    }
}

impl Spelled for Prefix {
    fn read(text: &str) -> Result<Self, ParseError> {
        let trimmed = text.trim();
        let network = match trimmed.contains('/') {
            true => trimmed.parse().ok(),
            false => trimmed.parse::<IpAddr>().ok().map(IpNet::from),
        };
        let remedy =
            "is not an address or a network: write one like 100.64.0.4, 10.0.0.0/8 or fd00::/8";
        let network: IpNet = network.ok_or_else(|| ParseError::new(text, remedy))?.trunc();
        // The packet path cannot tell such a network from the IPv4 one.
        let unmapped = match network {
            IpNet::V6(own) => (own.addr().to_ipv4_mapped())
                .and_then(|address| Ipv4Net::new(address, own.prefix_len().checked_sub(96)?).ok()),
            IpNet::V4(_) => None,
        };
        Ok(Self(unmapped.map_or(network, IpNet::V4)))
    }

    fn spell(&self) -> String {
        self.0.to_string()
    }
}
