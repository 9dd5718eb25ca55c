//! `ShapedDevices.csv`: a row for each device, and one or more of those for each circuit.

use std::collections::HashMap;

use crate::input::Document;
use csv::StringRecord;
use ipnet::IpNet;
use router_laws::units::text::{ParseError, Spelled};

use super::cells::{self, Point};
use super::columns::{Column, Header, is_comment, rows, tidy};
use crate::groups::builder::{Origin, Reference, Source};
use crate::groups::{Builder, Group, Kind, Limits, Prefix};

/// One file, as far as it has been read.
struct Sheet<'a> {
    builder: &'a mut Builder,
    header: Header,
    /// The place of each circuit, by its id.
    circuits: HashMap<String, usize>,
    shapes: Vec<Shape>,
}

/// What shows whether a row's cells are under their titles. One that is missing or extra moves all
/// after it, so that numbers reach or leave the columns beyond the last that is read.
struct Shape {
    origin: Origin,
    cells: usize,
    has_data_beyond: bool,
}

impl Builder {
    /// After the network, if there is one.
    pub fn add_subscribers(&mut self, document: &Document) {
        self.open(document);
        let Some(header) = Header::find(document.text()) else {
            let cause = "has no header: its first row should name the columns, such as Circuit ID, IPv4 and Download Max Mbps";
            return self.faults.push(document.error(cause));
        };
        let (start, first_line) = (header.offset, document.line_at(header.offset));
        if !self.check_columns(&header, self.at(first_line)) {
            return;
        }
        let tidy = match tidy(&document.text()[start..], header.delimiter, header.needed()) {
            Ok(tidy) => tidy,
            Err(offset) => {
                let cause = "a quote opens here and never closes within the row: remove it, unless the file is only half written";
                return self.fault(self.at(document.line_at(start + offset)), cause);
            }
        };
        if !tidy.ends_with(b"\n") {
            self.unended_file = Some(document.name().to_owned());
        }
        let mut sheet =
            Sheet { builder: self, header, circuits: HashMap::new(), shapes: Vec::new() };
        sheet.read(&tidy, first_line);
        if sheet.shapes.is_empty() {
            self.fault(
                self.at(first_line),
                "no subscriber follows the header: is the file only half written?",
            );
        }
    }

    /// Whether the rows can be read.
    fn check_columns(&mut self, header: &Header, origin: Origin) -> bool {
        let mut is_usable = header.repeated.is_empty();
        for column in &header.repeated {
            self.fault(origin, format!("the column {} is there twice", column.title()));
        }
        for column in Column::ALL.into_iter().filter(|column| !header.has(*column)) {
            let cause = format!("the column {} is missing", column.title());
            match column {
                Column::ParentNodeId | Column::AnchorNodeId => {}
                Column::ParentNode
                    if header.has(Column::ParentNodeId)
                        || header.has(Column::AnchorNodeId)
                        || !self.has_network => {}
                Column::CircuitName | Column::Ipv6 | Column::DownloadMin | Column::UploadMin => {
                    self.warn(origin, cause)
                }
                _ => {
                    self.fault(origin, cause);
                    is_usable = false;
                }
            }
        }
        is_usable
    }
}

impl Sheet<'_> {
    fn read(&mut self, tidy: &[u8], first_line: usize) {
        let (mut reader, mut row) = (rows(tidy, self.header.delimiter), StringRecord::new());
        // The text is UTF-8 and rows may have any length, so the parser has nothing to refuse.
        while !self.builder.is_full() && reader.read_record(&mut row).unwrap_or(false) {
            let Some(position) = row.position() else { continue };
            let empty_lines =
                tidy[position.byte() as usize..].iter().take_while(|byte| **byte == b'\n');
            let origin =
                self.builder.at(first_line - 1 + position.line() as usize + empty_lines.count());
            if row.iter().all(|cell| cell.trim().is_empty())
                || row == self.header.cells
                || row[0].starts_with("```")
            {
                continue;
            }
            // A spreadsheet may have put a comment in quotes.
            if !is_comment(&row[0]) {
                self.measure(&row, origin);
            } else if addresses(&self.header, &row).next().is_some() {
                self.builder.warn(origin, "starts with #, so it is left out as a comment");
            }
        }
        self.check_shapes();
        for place in 0..self.builder.groups.len() {
            let Group { kind, name, prefixes, .. } = &self.builder.groups[place];
            if *kind == Kind::Circuit && prefixes.is_empty() {
                let cause = format!("{name:?} has no address, so its plan holds nothing");
                self.builder.warn(self.builder.sources[place].origin, cause);
            }
        }
    }

    fn measure(&mut self, row: &StringRecord, origin: Origin) {
        let is_data = |cell: &str| {
            !cell.is_empty()
                && (cells::megabits(cell, Point::Decimal).is_ok() || Prefix::read(cell).is_ok())
        };
        let (cells, needed) = (row.len(), self.header.needed());
        let has_data_beyond = row.iter().skip(needed).map(str::trim).any(is_data);
        self.shapes.push(Shape { origin, cells, has_data_beyond });
        if cells >= needed && !(cells > self.header.cells.len() && has_data_beyond) {
            self.add_row(row, origin);
        }
    }

    /// Rows may leave out the last columns, so each is compared with the most of them.
    fn check_shapes(&mut self) {
        let (titles, needed) = (self.header.cells.len(), self.header.needed());
        let mut counts = vec![0; titles + 1];
        self.shapes.iter().for_each(|shape| counts[shape.cells.min(titles)] += 1);
        let usual = (needed..=titles).max_by_key(|cells| counts[*cells]).unwrap_or(titles);
        let others = if usual == titles { "the header has" } else { "most rows have" };
        for &Shape { origin, cells, has_data_beyond } in &self.shapes {
            let remedy = if cells < needed {
                "give every column a cell, even an empty one"
            } else if cells < usual {
                let cause = format!(
                    "has {cells} cells where {others} {usual}, and is taken to leave out the last ones"
                );
                self.builder.warn(origin, cause);
                continue;
            } else if cells > usual && has_data_beyond {
                "put quotes round any cell that holds the delimiter"
            } else {
                continue;
            };
            self.builder
                .fault(origin, format!("has {cells} cells where {others} {usual}: {remedy}"));
        }
    }

    fn add_row(&mut self, row: &StringRecord, origin: Origin) {
        let [id, name, parent, parent_id, anchor] = [
            Column::CircuitId,
            Column::CircuitName,
            Column::ParentNode,
            Column::ParentNodeId,
            Column::AnchorNodeId,
        ]
        .map(|column| self.value(row, column, origin, cells::name).unwrap_or_default());
        let point = if self.header.delimiter == b',' { Point::Decimal } else { Point::Unsure };
        let limits =
            [(Column::DownloadMin, Column::DownloadMax), (Column::UploadMin, Column::UploadMax)]
                .map(|(min, max)| Limits {
                    min: self
                        .value(row, min, origin, |cell| cells::megabits(cell, point))
                        .unwrap_or_default(),
                    max: self.value(row, max, origin, |cell| cells::maximum(cell, point)),
                });
        // A row from before circuits had ids is a circuit of its own.
        let first_address = || addresses(&self.header, row).next().map(|(_, text)| text.to_owned());
        let has_id = !id.is_empty();
        let id = Some(id).filter(|id| !id.is_empty()).or_else(first_address);
        let Some(id) = id else {
            return self
                .builder
                .warn(origin, "has neither a Circuit ID nor an address, and is left out");
        };
        let source = Source { origin, parent: Reference { name: parent, id: parent_id, anchor } };
        let place = match self.circuits.get(&id) {
            Some(&place) if has_id => self.compare(place, &source, limits),
            _ => {
                let name = if name.is_empty() { id.clone() } else { name };
                let Some(place) = self
                    .builder
                    .add(Group::new(Kind::Circuit, name, Some(id.clone()), limits), source)
                else {
                    return;
                };
                self.circuits.insert(id, place);
                place
            }
        };
        for (column, text) in addresses(&self.header, row) {
            match Prefix::read(text) {
                // It may have moved here from the column before.
                Ok(Prefix(IpNet::V4(_))) if column == Column::Ipv6 => {
                    self.builder.fault(origin, format!("IPv6: {text:?} belongs under IPv4"));
                }
                Ok(Prefix(prefix)) => self.builder.claim(place, prefix, origin),
                Err(error) => self.builder.fault(origin, format!("{}: {error}", column.title())),
            }
        }
    }

    /// Checks one more row of the circuit at `place`, and returns that.
    fn compare(&mut self, place: usize, row: &Source, limits: [Limits; 2]) -> usize {
        let first = &self.builder.sources[place];
        let line = first.origin.line;
        if first.parent != row.parent {
            self.builder
                .fault(row.origin, format!("this circuit has another parent on line {line}"));
        } else if self.builder.groups[place].limits != limits {
            self.builder.warn(
                row.origin,
                format!("this circuit has other rates on line {line}, and those hold"),
            );
        }
        place
    }

    fn value<T>(
        &mut self,
        row: &StringRecord,
        column: Column,
        origin: Origin,
        read: impl Fn(&str) -> Result<T, ParseError>,
    ) -> Option<T> {
        let fault = |error| self.builder.fault(origin, format!("{}: {error}", column.title()));
        read(self.header.cell(row, column)).map_err(fault).ok()
    }
}

fn addresses<'a>(
    header: &Header,
    row: &'a StringRecord,
) -> impl Iterator<Item = (Column, &'a str)> + use<'a> {
    let is_between = |c: char| matches!(c, ',' | ';') || c.is_whitespace();
    let cells = [Column::Ipv4, Column::Ipv6].map(|column| (column, header.cell(row, column)));
    (cells.into_iter())
        .flat_map(move |(column, cell)| cell.split(is_between).map(move |text| (column, text)))
        .filter(|(_, text)| !text.is_empty())
}
