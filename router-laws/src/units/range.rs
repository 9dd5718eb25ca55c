//! A capacity that is known, or known only to lie between two rates.

use std::fmt;

use crate::units::text::{ParseError, Spelled};
use crate::units::{Price, Rate};

/// Spelled `10mbit..120mbit`, as one rate if both ends are the same, or as `find`. A record can
/// express every rate in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateRange {
    lowest: Rate,
    highest: Rate,
}

const ANY_SPELLING: &str = "find";

impl RateRange {
    /// That of a line of which nothing is known.
    pub const ANY: Self = Self { lowest: Rate::from_bps(250e3), highest: Rate::from_bps(100e9) };

    /// Just `rate`, or the lowest that a record can express.
    pub fn only(rate: Rate) -> Self {
        let rate = rate.max(Price::WIRE_MAX.rate());
        Self { lowest: rate, highest: rate }
    }

    pub fn lowest(self) -> Rate {
        self.lowest
    }

    pub fn highest(self) -> Rate {
        self.highest
    }

    /// Its rate, if it has only one.
    pub fn fixed(self) -> Option<Rate> {
        (self.lowest == self.highest).then_some(self.lowest)
    }
}

impl fmt::Display for RateRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.fixed() {
            Some(rate) => rate.fmt(f),
            None if *self == Self::ANY => f.write_str("whatever rate it finds"),
            None => write!(f, "{} to {}", self.lowest, self.highest),
        }
    }
}

impl Spelled for RateRange {
    fn read(text: &str) -> Result<Self, ParseError> {
        if text.trim().eq_ignore_ascii_case(ANY_SPELLING) {
            return Ok(Self::ANY);
        }
        let (lowest, highest) = text.split_once("..").unwrap_or((text, text));
        // A third dot would pass for a decimal point.
        let is_open = lowest.trim().is_empty() || highest.trim().is_empty();
        if text.contains("..") && (is_open || highest.starts_with('.') || highest.contains("..")) {
            return Err(ParseError::new(text, "is not a range: write one like 10mbit..120mbit"));
        }
        let (lowest, highest) = (Rate::read(lowest)?, Rate::read(highest)?);
        if lowest > highest {
            return Err(ParseError::new(text, "runs backwards: put the lower rate first"));
        }
        if lowest.price() > Price::WIRE_MAX {
            return Err(ParseError::new(text, "is too low for a link: give 8kbit or more"));
        }
        Ok(Self { lowest, highest })
    }

    fn spell(&self) -> String {
        match self.fixed() {
            Some(rate) => rate.spell(),
            None if *self == Self::ANY => ANY_SPELLING.to_owned(),
            None => format!("{}..{}", self.lowest.spell(), self.highest.spell()),
        }
    }
}
