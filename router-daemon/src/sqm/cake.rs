//! What the options that SQM hands to CAKE come to, for one direction.

use crate::config::Keywords;

pub(super) const TIERS: &str =
    "calls and games go first, and the other tiers are one. A [[link.weight]] can put a DSCP last";
pub(super) const WASH: &str = "DSCP is never changed. A rule in the firewall can clear it";
pub(super) const QUEUE: &str = "a queue's size and target follow from the rates and round trips";
const UNKNOWN: &str = "there is no such setting";
/// They ask for what router-ctl does anyway.
const USUAL: &str = "flows nat nonat nowash ingress egress split-gso no-ack-filter";
const ROUND_TRIPS: &str = "datacentre lan metro regional internet oceanic satellite interplanetary";

/// The address by which CAKE shares.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Host {
    Source,
    Destination,
}

#[derive(Default)]
pub(super) struct Options<'a> {
    /// In place of the section's rate.
    pub bandwidth: Option<&'a str>,
    pub finds_rate: bool,
    pub framing: Vec<&'a str>,
    pub host: Option<Host>,
    /// Whether some DSCPs go first, if the options say.
    pub has_tiers: Option<bool>,
    /// Each option that has no counterpart, with the reason.
    pub left_out: Vec<(String, &'static str)>,
}

impl<'a> Options<'a> {
    pub(super) fn read(text: &'a str) -> Self {
        let (mut options, mut words) = (Self::default(), text.split_whitespace());
        while let Some(word) = words.next() {
            let has_value = is_among(
                word,
                "bandwidth overhead mpu rtt memlimit fwmark target interval limit quantum",
            );
            options.take(word, has_value.then(|| words.next().unwrap_or_default()));
        }
        options
    }

    fn take(&mut self, word: &'a str, value: Option<&'a str>) {
        let mut leave_out = |reason| {
            self.left_out
                .push((value.map_or(word.to_owned(), |value| format!("{word} {value}")), reason))
        };
        match word {
            "bandwidth" => self.bandwidth = value,
            "unlimited" => self.bandwidth = Some(word),
            "srchost" | "dual-srchost" => self.host = Some(Host::Source),
            "dsthost" | "dual-dsthost" => self.host = Some(Host::Destination),
            "besteffort" => self.has_tiers = Some(false),
            "triple-isolate" | "hosts" | "flowblind" => {
                leave_out("each flow gets a share. With share = \"host\", each machine does")
            }
            "diffserv3" | "diffserv4" | "diffserv8" | "precedence" => {
                leave_out(TIERS);
                self.has_tiers = Some(true);
            }
            "fwmark" => {
                leave_out("a [[link.weight]] with a mark gives those packets a weight, or priority")
            }
            "wash" => leave_out(WASH),
            "ack-filter" | "ack-filter-aggressive" => {
                leave_out("acknowledgements are timed, and not thinned")
            }
            "autorate-ingress" => self.finds_rate = true,
            "rtt" | "memlimit" | "target" | "interval" | "limit" | "quantum" => leave_out(QUEUE),
            _ if is_among(word, ROUND_TRIPS) => leave_out(QUEUE),
            _ if is_among(word, USUAL) => {}
            _ if Keywords::knows(word) => self.framing.extend([word].into_iter().chain(value)),
            _ => leave_out(UNKNOWN),
        }
    }
}

pub(super) fn is_among(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|known| known == word)
}
