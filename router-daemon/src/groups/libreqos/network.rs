//! `network.json`: the sites and towers that subscribers are under.

use std::fmt;

use crate::input::Document;
use router_laws::units::text::ParseError;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::cells::{self, Point};
use crate::groups::builder::{Origin, Reference, Source};
use crate::groups::{Builder, Group, Kind, Limits, MOST_DEPTH};

const RATES: [&str; 2] = ["downloadBandwidthMbps", "uploadBandwidthMbps"];

/// An object's entries in their order, with any repeats. Each value still shows where it is in the text.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl Builder {
    pub fn add_network(&mut self, document: &Document) {
        self.open(document);
        match serde_json::from_str(document.text()) {
            Ok(nodes) => self.add_nodes(document, nodes, None, 1),
            Err(error) => {
                let lines =
                    document.text().split_inclusive('\n').take(error.line().saturating_sub(1));
                let line_start: usize = lines.map(str::len).sum();
                let rest = document
                    .text()
                    .get(line_start + error.column().saturating_sub(1)..)
                    .unwrap_or_default();
                let message = error.to_string();
                let cause = match message.rsplit_once(" at line ") {
                    _ if error.is_eof() => "ends too early: is the file only half written?",
                    parts => {
                        foreign_syntax(rest).or(parts.map(|(cause, _)| cause)).unwrap_or(&message)
                    }
                };
                self.faults.push(document.syntax_error(line_start, cause));
                self.lacks_nodes = true;
            }
        }
    }

    fn add_nodes(
        &mut self,
        document: &Document,
        nodes: Entries<'_>,
        parent: Option<usize>,
        depth: usize,
    ) {
        for (name, node) in nodes.0 {
            let origin = self.origin_of(document, node);
            let cause = match (serde_json::from_str::<Entries<'_>>(node.get()), cells::name(&name))
            {
                _ if self.is_full() => return,
                _ if depth > MOST_DEPTH => {
                    format!("is nested deeper than the limit of {MOST_DEPTH} levels")
                }
                // Some exports repeat a parent's type among its children.
                (Err(_), _) if name == "type" => continue,
                (Err(_), _) => format!(
                    "{name:.60} is not a node: give it an object with {}",
                    RATES.join(" and ")
                ),
                (_, Err(error)) => error.to_string(),
                (_, Ok(name)) if name.is_empty() => "a node has no name".to_owned(),
                (Ok(keys), Ok(name)) => {
                    let place = self.add_node(document, name, &keys, origin);
                    if let Some(place) = place {
                        self.groups[place].parent = parent.map(|parent| parent as u32);
                    }
                    match keys.get("children").map(|children| serde_json::from_str(children.get()))
                    {
                        Some(Ok(children)) => self.add_nodes(document, children, place, depth + 1),
                        Some(Err(_)) => self.refuse_nodes(
                            origin,
                            "children: give an object of nodes, by their names",
                        ),
                        None => {}
                    }
                    continue;
                }
            };
            self.refuse_nodes(origin, &cause);
        }
    }

    fn add_node(
        &mut self,
        document: &Document,
        name: String,
        keys: &Entries<'_>,
        origin: Origin,
    ) -> Option<usize> {
        self.has_network = true;
        let is_virtual = keys.text("virtual").is_some_and(|text| text.eq_ignore_ascii_case("true"))
            || keys.text("type").is_some_and(|text| text.eq_ignore_ascii_case("virtual"));
        let limits = RATES.map(|key| {
            let max = match keys.get(key) {
                _ if is_virtual => None,
                None => {
                    self.fault(origin, format!("{name:?} has no {key}"));
                    None
                }
                Some(value) => self.read_value(document, key, value, |text| {
                    cells::maximum(text.trim(), Point::Decimal)
                }),
            };
            Limits { max, ..Limits::default() }
        });
        let id = keys.get("id").and_then(|id| self.read_value(document, "id", id, cells::name));
        let own =
            keys.get("name").and_then(|own| self.read_value(document, "name", own, cells::name));
        let own = own.filter(|own| !own.is_empty() && *own != name);
        let key = own.as_ref().map(|_| name.clone());
        // Keys tell nodes apart that have one name.
        let id = id.filter(|id| !id.is_empty()).or(key.clone());
        let node = Group {
            alias: key.map(Into::into),
            ..Group::new(Kind::Node, own.unwrap_or(name), id, limits)
        };
        self.add(node, Source { origin, parent: Reference::default() })
    }

    fn read_value<T>(
        &mut self,
        document: &Document,
        key: &str,
        value: &RawValue,
        read: impl Fn(&str) -> Result<T, ParseError>,
    ) -> Option<T> {
        let origin = self.origin_of(document, value);
        read(&text_of(value)).map_err(|error| self.fault(origin, format!("{key}: {error}"))).ok()
    }

    fn refuse_nodes(&mut self, origin: Origin, cause: &str) {
        self.fault(origin, cause);
        self.lacks_nodes = true;
    }

    fn origin_of(&self, document: &Document, value: &RawValue) -> Origin {
        self.at(document.line_at(value.get().as_ptr().addr() - document.text().as_ptr().addr()))
    }
}

impl<'a> Entries<'a> {
    /// The last, as other readers have it. Null and an empty list are none.
    fn get(&self, key: &str) -> Option<&'a RawValue> {
        let value = self.0.iter().rfind(|(own, _)| own == key)?.1;
        (!["null", "[]"].contains(&value.get())).then_some(value)
    }

    fn text(&self, key: &str) -> Option<String> {
        self.get(key).map(text_of)
    }
}

/// What JavaScript and Python allow, and JSON does not, at the start of `rest`.
fn foreign_syntax(rest: &str) -> Option<&'static str> {
    let begins_with = |words: &[&str]| words.iter().any(|word| rest.starts_with(word));
    if begins_with(&["//", "/*", "#"]) {
        Some("JSON has no comments: remove this one")
    } else {
        begins_with(&["NaN", "Infinity"])
            .then_some("JSON has no NaN or Infinity: give a number of Mbit/s")
    }
}

/// A string's contents, or any other value as it is written.
fn text_of(value: &RawValue) -> String {
    serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
}

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of nodes, by their names")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
