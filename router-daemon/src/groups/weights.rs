//! The `[[link.weight]]` tables, which give flows a weight by their addresses, ports, DSCP and
//! firewall mark.

use std::net::{IpAddr, Ipv4Addr};

use crate::input::{Document, Error, Field, Scalars, Spanned};
use ipnet::IpNet;
use router_laws::units::text::{ParseError, Spelled};
use serde::Deserialize;

use crate::groups::{Mark, Prefix, Weight};

/// A flow must match every list that is not empty, at either end.
#[derive(Clone, Debug, PartialEq)]
pub struct WeightRule {
    /// `None` is priority.
    pub weight: Option<f64>,
    pub prefixes: Vec<IpNet>,
    /// The lowest and the highest of each range.
    pub ports: Vec<[u16; 2]>,
    pub dscps: Vec<u8>,
    pub mark: Option<Mark>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WeightKeys {
    pub weight: Field,
    prefixes: Option<Spanned<Scalars>>,
    ports: Option<Spanned<Scalars>>,
    dscp: Option<Spanned<Scalars>>,
    mark: Option<Field>,
}

impl WeightKeys {
    pub fn check(&self, document: &Document) -> Result<WeightRule, Error> {
        let is_priority = self.weight.get_ref().0.trim().eq_ignore_ascii_case("priority");
        let weight = (!is_priority).then(|| document.value::<Weight>("weight", &self.weight));
        let rule = WeightRule {
            weight: weight.transpose()?.map(|Weight(own)| own),
            mark: document.optional("mark", &self.mark)?,
            prefixes: list(document, "prefixes", &self.prefixes, prefix)?,
            ports: list(document, "ports", &self.ports, ports)?,
            dscps: list(document, "dscp", &self.dscp, dscp)?,
        };
        if rule.prefixes.is_empty()
            && rule.ports.is_empty()
            && rule.dscps.is_empty()
            && rule.mark.is_none()
        {
            let cause =
                "this weight is for no flows in particular: give prefixes, ports, dscp or mark";
            return Err(document.error_at(self.weight.span(), cause));
        }
        Ok(rule)
    }
}

impl WeightRule {
    /// Each of its prefixes with each of its ranges of ports.
    pub fn pairs(&self) -> impl Iterator<Item = (Option<IpNet>, [u16; 2])> {
        let prefixes =
            self.prefixes.iter().copied().map(Some).chain(self.prefixes.is_empty().then_some(None));
        let ports =
            || self.ports.iter().copied().chain(self.ports.is_empty().then_some([0, u16::MAX]));
        prefixes.flat_map(move |prefix| ports().map(move |ports| (prefix, ports)))
    }
}

fn list<T>(
    document: &Document,
    key: &str,
    field: &Option<Spanned<Scalars>>,
    read: fn(&str) -> Result<T, ParseError>,
) -> Result<Vec<T>, Error> {
    let Some(field) = field else {
        return Ok(Vec::new());
    };
    let items = field.get_ref().0.iter().flat_map(|list| list.split(',')).map(read);
    (items.collect::<Result<_, _>>())
        .map_err(|error| document.error_at(field.span(), format!("{key}: {error}")))
}

/// The packet path maps IPv4 into IPv6, where such a prefix would match all of it.
fn prefix(text: &str) -> Result<IpNet, ParseError> {
    let Prefix(prefix) = Prefix::read(text)?;
    match prefix.contains(&IpAddr::V6(Ipv4Addr::UNSPECIFIED.to_ipv6_mapped())) {
        true => Err(ParseError::new(
            text,
            "would match IPv4 too: for all of IPv6, write 2000::/3 and fc00::/7",
        )),
        false => Ok(prefix),
    }
}

fn ports(text: &str) -> Result<[u16; 2], ParseError> {
    let (low, high) = text.split_once('-').or(text.split_once("..")).unwrap_or((text, text));
    match [low, high].map(|end| end.trim().parse().ok()) {
        [Some(low), Some(high)] if (1..=high).contains(&low) => Ok([low, high]),
        _ => Err(ParseError::new(
            text,
            "is not a port or a range of them: write one like 873 or \"6881-6889\"",
        )),
    }
}

/// The names are those of IANA's registry.
fn dscp(text: &str) -> Result<u8, ParseError> {
    let name = text.trim().to_ascii_lowercase();
    let value = match name.as_bytes() {
        b"le" => Some(1),
        b"va" => Some(44),
        b"ef" => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') * 8 + (drop - b'0') * 2)
        }
        _ => name.parse().ok().filter(|value| *value < 64),
    };
    value.ok_or_else(|| {
        ParseError::new(text, "is not a DSCP: write 0 to 63, or a name like cs1, af41, ef or le")
    })
}
