//! One of SQM's sections, as `[[link]]` tables.

use router_laws::units::Rate;
use router_laws::units::text::Spelled;
use serde_json::Value;

use super::cake::{self, Host, Options, is_among};
use super::uci::{Section, Setting};
use crate::config::{Capacity, Keywords};
use crate::input::{Document, Error};

/// Those that are read here, those of the web interface, and those that only size SQM's own tables and logs.
const SETTLED: &str = "enabled interface download upload qdisc linklayer overhead tcMPU \
    linklayer_adaptation_mechanism iqdisc_opts eqdisc_opts qdisc_advanced linklayer_advanced \
    qdisc_really_really_advanced tcMTU tcTSIZE debug_logging verbosity";
/// They share by flow, and have no classes.
const PLAIN_SCRIPTS: &str = "piece_of_cake.qos simplest.qos simplest_tbf.qos";
const TIERED_SCRIPTS: &str = "layer_cake.qos simple.qos";

/// SQM's keys for a direction. Its download is what arrives on the interface.
struct Keys {
    rate: &'static str,
    options: &'static str,
    /// What SQM takes for a rate that is missing.
    usual_rate: &'static str,
}

const INGRESS: Keys = Keys { rate: "download", options: "iqdisc_opts", usual_rate: "14698" };
const EGRESS: Keys = Keys { rate: "upload", options: "eqdisc_opts", usual_rate: "2302" };

struct Direction {
    rate: Option<String>,
    framing: Option<Keywords>,
    host: Option<Host>,
    has_tiers: Option<bool>,
}

pub(super) struct Queue<'a> {
    pub document: &'a Document,
    pub section: &'a Section,
    pub notes: &'a mut Vec<Error>,
}

impl Queue<'_> {
    /// Empty if it shapes nothing.
    pub(super) fn tables(&mut self, iface: &str) -> Result<String, Error> {
        self.note_options();
        let (ingress, egress) = (self.direction(&INGRESS)?, self.direction(&EGRESS)?);
        // On an inner interface, the users are the sources of what arrives.
        let is_inner = ingress
            .host
            .map_or(egress.host == Some(Host::Destination), |host| host == Host::Source);
        let by_host = ingress.host.or(egress.host).is_some();
        let script_has_tiers =
            self.section.text("script").is_some_and(|own| is_among(own, TIERED_SCRIPTS));
        let has_tiers =
            egress.has_tiers.unwrap_or(script_has_tiers) || ingress.has_tiers == Some(true);
        let ways = if is_inner {
            [("download", egress), ("upload", ingress)]
        } else {
            [("download", ingress), ("upload", egress)]
        };
        let ways: Vec<_> = ways.into_iter().filter(|(_, way)| way.rate.is_some()).collect();
        if ways.is_empty() {
            self.note("this section is left out: it has no rate in either direction");
        }
        let table = |ways: &[(&str, Direction)]| {
            let rates = ways.iter().map(|(key, way)| (*key, way.rate.clone()));
            let keys = [
                ("iface", Some(iface.to_owned())),
                ("facing", is_inner.then(|| "subscribers".to_owned())),
            ]
            .into_iter()
            .chain(rates)
            .chain([
                ("framing", ways[0].1.framing.map(|framing| framing.spell())),
                ("share", by_host.then(|| "host".to_owned())),
                ("priority", has_tiers.then(|| "on".to_owned())),
            ]);
            // JSON's strings are TOML's too.
            let lines =
                keys.filter_map(|(key, value)| Some(format!("{key} = {}\n", Value::from(value?))));
            format!("\n[[link]]\n{}", lines.collect::<String>())
        };
        Ok(ways.chunk_by(|(_, one), (_, other)| one.framing == other.framing).map(table).collect())
    }

    fn direction(&mut self, keys: &Keys) -> Result<Direction, Error> {
        let section = self.section;
        let given = section.get(keys.options);
        let options = Options::read(given.map_or("", |given| &given.value));
        let place = given.map_or(&section.place, |given| &given.place);
        let at_options = |cause: String| {
            self.document.error_at(place.clone(), format!("{}: {cause}", keys.options))
        };
        let left_out = options
            .left_out
            .iter()
            .map(|(words, reason)| at_options(format!("{words:?} is left out: {reason}")));
        self.notes.extend(left_out);
        let words = format!("{} {}", self.link_layer()?, options.framing.join(" "));
        let framing = (!words.trim().is_empty()).then(|| Keywords::read(&words));
        let framing = framing.transpose().map_err(|error| at_options(error.to_string()))?;
        let rate = match options.bandwidth {
            _ if options.finds_rate => Some("find".to_owned()),
            Some("unlimited") => None,
            Some(rate) => {
                Some(Rate::read(rate).map_err(|error| at_options(error.to_string()))?.spell())
            }
            None => self.rate(keys)?,
        };
        Ok(Direction { rate, framing, host: options.host, has_tiers: options.has_tiers })
    }

    fn rate(&mut self, keys: &Keys) -> Result<Option<String>, Error> {
        let Some(given) = self.section.get(keys.rate) else {
            self.note(&format!(
                "{} is missing, so it is SQM's {} kbit/s: give the line's rate",
                keys.rate, keys.usual_rate
            ));
            return Ok(Some(format!("{}kbit", keys.usual_rate)));
        };
        if given.value == "unlimited" {
            return Ok(None);
        }
        let kilobits: u64 = (given.value.parse())
            .map_err(|_| self.fault(given, "is not a whole number of kbit/s"))?;
        let rate = format!("{kilobits}kbit");
        match kilobits {
            0 => Ok(None),
            _ => match Capacity::read(&rate) {
                Ok(_) => Ok(Some(rate)),
                Err(error) => Err(self
                    .document
                    .error_at(given.place.clone(), format!("{}: {error}", keys.rate))),
            },
        }
    }

    /// In CAKE's keywords. CAKE adds its overhead to the IP packet, and the other shapers to the frame.
    fn link_layer(&self) -> Result<String, Error> {
        let section = self.section;
        let cells = match section.get("linklayer") {
            Some(given) if given.value == "ethernet" => "",
            Some(given) if is_among(&given.value, "atm adsl") => "atm",
            Some(given) if given.value != "none" => {
                return Err(self.fault(given, "is not none, ethernet or atm"));
            }
            _ => return Ok(String::new()),
        };
        let is_cake = section.text("qdisc") == Some("cake")
            || section.text("script").is_some_and(|script| script.contains("cake"));
        let by_cake = is_cake
            && section
                .text("linklayer_adaptation_mechanism")
                .is_none_or(|way| is_among(way, "default cake"));
        let mut words =
            if by_cake { format!("overhead 0 {cells}") } else { format!("raw {cells}") };
        for (key, keyword) in [("overhead", "overhead"), ("tcMPU", "mpu")] {
            let Some(given) = section.get(key) else { continue };
            let bytes: i32 =
                given.value.parse().map_err(|_| self.fault(given, "is not a number of bytes"))?;
            words += &format!(" {keyword} {bytes}");
            Keywords::read(&words)
                .map_err(|error| self.document.error_at(given.place.clone(), error))?;
        }
        Ok(words)
    }

    fn note_options(&mut self) {
        let has_link_layer = self.section.text("linklayer").is_some_and(|layer| layer != "none");
        for given in self.section.options.iter().filter(|given| !given.value.is_empty()) {
            let reason = match (given.key.as_str(), given.value.as_str()) {
                ("overhead" | "tcMPU", bytes) if !has_link_layer && bytes != "0" => {
                    "SQM ignores it too, unless linklayer is set"
                }
                (key, _) if is_among(key, SETTLED) => continue,
                ("script", script) if is_among(script, PLAIN_SCRIPTS) => continue,
                ("script", script) if is_among(script, TIERED_SCRIPTS) => cake::TIERS,
                ("script", _) => {
                    "only its rates and options are read, and not what the script does"
                }
                ("squash_dscp", "1") => cake::WASH,
                ("squash_dscp" | "squash_ingress", _) | ("ingress_ecn" | "egress_ecn", "ECN") => {
                    continue;
                }
                ("ingress_ecn" | "egress_ecn", _) => "a flow that asks for ECN gets marks",
                ("itarget" | "etarget" | "target", "auto" | "default") => continue,
                ("itarget" | "etarget" | "target" | "ilimit" | "elimit", _) => cake::QUEUE,
                _ => "there is no such setting",
            };
            self.notes.push(self.fault(given, &format!("is left out: {reason}")));
        }
    }

    fn note(&mut self, text: &str) {
        self.notes.push(self.document.error_at(self.section.place.clone(), text));
    }

    fn fault(&self, given: &Setting, cause: &str) -> Error {
        self.document
            .error_at(given.place.clone(), format!("{}: {:?} {cause}", given.key, given.value))
    }
}
