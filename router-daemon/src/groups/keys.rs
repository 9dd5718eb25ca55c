//! The `[[link.group]]` tables of a configuration or a scenario.

use crate::input::{Document, Field, Name, Scalars, Spanned};
use router_kernel::netlink::Mac;
use router_laws::units::text::Spelled;
use serde::Deserialize;

use crate::groups::builder::{Reference, Source};
use crate::groups::{Builder, Group, Kind, Limits, Maximum, Prefix, Weight};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupKeys {
    name: Field,
    parent: Option<Field>,
    prefixes: Option<Spanned<Scalars>>,
    macs: Option<Spanned<Scalars>>,
    download: Option<Field>,
    upload: Option<Field>,
    download_min: Option<Field>,
    upload_min: Option<Field>,
    weight: Option<Field>,
}

impl Builder {
    pub fn add_tables(&mut self, document: &Document, tables: &[GroupKeys]) {
        self.open(document);
        tables.iter().for_each(|keys| self.add_table(document, keys));
    }

    fn add_table(&mut self, document: &Document, keys: &GroupKeys) {
        let Some(Name(name)) = self.faults.keep(document.value("name", &keys.name)) else {
            self.lacks_nodes = true;
            return;
        };
        let mut limits = |(max_key, max), (min_key, min)| Limits {
            max: self.optional(document, max_key, max).map(|Maximum(max)| max),
            min: self.optional(document, min_key, min).unwrap_or_default(),
        };
        let limits = [
            limits(("download", &keys.download), ("download_min", &keys.download_min)),
            limits(("upload", &keys.upload), ("upload_min", &keys.upload_min)),
        ];
        let weight = self.optional(document, "weight", &keys.weight).map_or(1.0, |Weight(own)| own);
        let parent = self.optional(document, "parent", &keys.parent);
        let source = Source {
            origin: self.at(document.line_at(keys.name.span().start)),
            parent: Reference {
                name: parent.map(|Name(name)| name).unwrap_or_default(),
                ..Reference::default()
            },
        };
        let place =
            self.add(Group { weight, ..Group::new(Kind::Node, name, None, limits) }, source);
        let Some(place) = place else { return };
        for (text, line) in items(document, &keys.prefixes) {
            match Prefix::read(text) {
                Ok(Prefix(prefix)) => self.claim(place, prefix, self.at(line)),
                Err(error) => self.fault(self.at(line), format!("prefixes: {error}")),
            }
        }
        for (text, line) in items(document, &keys.macs) {
            match Mac::parse(text) {
                Some(mac) => self.claim_machine(place, mac, self.at(line)),
                None => self.fault(
                    self.at(line),
                    format!(
                        "macs: {text:?} is not a MAC address: write one like 02:00:5e:10:00:2a"
                    ),
                ),
            }
        }
    }

    fn optional<T: Spelled>(
        &mut self,
        document: &Document,
        key: &str,
        field: &Option<Field>,
    ) -> Option<T> {
        self.faults.keep(document.optional(key, field)).flatten()
    }
}

/// Each with the line of its list.
fn items<'a>(
    document: &Document,
    list: &'a Option<Spanned<Scalars>>,
) -> impl Iterator<Item = (&'a str, usize)> {
    list.iter().flat_map(|list| {
        let line = document.line_at(list.span().start);
        list.get_ref().0.iter().flat_map(|part| part.split(',')).map(move |text| (text, line))
    })
}
