//! A radio's turns to send.

use std::time::Duration;

use router_laws::units::text::{ParseError, Spelled};

/// Packets gather, and all leave together at times that are between these two apart, as under netem's `slot`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slots {
    pub shortest: Duration,
    pub longest: Duration,
}

impl Spelled for Slots {
    fn read(text: &str) -> Result<Self, ParseError> {
        let (shortest, longest) = text.split_once("..").unwrap_or((text, text));
        let (shortest, longest) = (Duration::read(shortest)?, Duration::read(longest)?);
        if shortest > longest || longest < Duration::from_micros(100) {
            return Err(ParseError::new(text, "is not a range of times: write one like 1ms..25ms"));
        }
        Ok(Self { shortest, longest })
    }

    fn spell(&self) -> String {
        format!("{}..{}", self.shortest.spell(), self.longest.spell())
    }
}
