//! Finds a file's header and its delimiter, and which cell of a row holds what.

use csv::{Reader, ReaderBuilder, StringRecord};

/// A title and comments may come before the header, on so many lines that are not comments.
const MOST_TITLE_LINES: usize = 50;
const DELIMITERS: [u8; 4] = *b",;\t|";
/// A line that names fewer is no header.
const LEAST_KNOWN: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    CircuitId,
    CircuitName,
    ParentNode,
    ParentNodeId,
    AnchorNodeId,
    Ipv4,
    Ipv6,
    DownloadMin,
    UploadMin,
    DownloadMax,
    UploadMax,
}

pub(super) struct Header {
    /// Where its line starts.
    pub offset: usize,
    pub delimiter: u8,
    pub cells: StringRecord,
    /// For each [`Column`].
    places: [Option<usize>; Column::ALL.len()],
    pub repeated: Vec<Column>,
}

impl Column {
    pub(super) const ALL: [Self; 11] = [
        Self::CircuitId,
        Self::CircuitName,
        Self::ParentNode,
        Self::ParentNodeId,
        Self::AnchorNodeId,
        Self::Ipv4,
        Self::Ipv6,
        Self::DownloadMin,
        Self::UploadMin,
        Self::DownloadMax,
        Self::UploadMax,
    ];

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::CircuitId => "Circuit ID",
            Self::CircuitName => "Circuit Name",
            Self::ParentNode => "Parent Node",
            Self::ParentNodeId => "Parent Node ID",
            Self::AnchorNodeId => "Anchor Node ID",
            Self::Ipv4 => "IPv4",
            Self::Ipv6 => "IPv6",
            Self::DownloadMin => "Download Min Mbps",
            Self::UploadMin => "Upload Min Mbps",
            Self::DownloadMax => "Download Max Mbps",
            Self::UploadMax => "Upload Max Mbps",
        }
    }

    fn named(title: &str) -> Option<Self> {
        let bare = |title: &str| {
            let letters: String = title.chars().filter(|c| c.is_alphanumeric()).collect();
            letters.to_lowercase().trim_end_matches("mbps").to_owned()
        };
        let title = bare(title);
        Self::ALL.into_iter().find(|column| bare(column.title()) == title)
    }
}

impl Header {
    pub(super) fn find(text: &str) -> Option<Self> {
        /// Far more than any header, and little enough to try with each delimiter.
        const LONGEST: usize = 1 << 16;
        let lines = text.lines().filter(|line| !is_comment(line) && !line.trim().is_empty());
        let headers = |line: &str| {
            let offset = line.as_ptr().addr() - text.as_ptr().addr();
            DELIMITERS.into_iter().find_map(|delimiter| Self::read(line, offset, delimiter))
        };
        lines.take(MOST_TITLE_LINES).filter(|line| line.len() < LONGEST).find_map(headers)
    }

    pub(super) fn has(&self, column: Column) -> bool {
        self.places[column as usize].is_some()
    }

    /// Empty if there is no such column.
    pub(super) fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        self.places[column as usize].and_then(|place| row.get(place)).unwrap_or_default().trim()
    }

    /// The cells of a row, up to the last that is read.
    pub(super) fn needed(&self) -> usize {
        self.places.iter().flatten().max().map_or(0, |last| last + 1)
    }

    fn read(line: &str, offset: usize, delimiter: u8) -> Option<Self> {
        let (tidy, mut cells) = (tidy(line, delimiter, usize::MAX).ok()?, StringRecord::new());
        rows(&tidy, delimiter).read_record(&mut cells).ok()?;
        let (mut places, mut repeated) = ([None; Column::ALL.len()], Vec::new());
        for (place, title) in cells.iter().enumerate() {
            repeated.extend(
                Column::named(title)
                    .filter(|column| places[*column as usize].replace(place).is_some()),
            );
        }
        (places.iter().flatten().count() >= LEAST_KNOWN).then_some(Self {
            offset,
            delimiter,
            cells,
            places,
            repeated,
        })
    }
}

pub(super) fn rows(tidy: &[u8], delimiter: u8) -> Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).from_reader(tidy)
}

pub(super) fn is_comment(line: &str) -> bool {
    line.trim_start().starts_with('#')
}

/// The text without comments and without spaces before cells, both of which would hide from the parser
/// where quotes begin. Its lines keep their numbers. Fails with the offset of a quote that never ends,
/// or that swallows a row of `row_cells`.
pub(super) fn tidy(text: &str, delimiter: u8, row_cells: usize) -> Result<Vec<u8>, usize> {
    let (mut tidy, mut rest) = (Vec::with_capacity(text.len()), text);
    let is_stray = |c: char| c.is_whitespace() && c != '\n' && c != char::from(delimiter);
    while !rest.is_empty() {
        rest = rest.trim_start_matches(is_stray);
        if rest.starts_with('#') && tidy.last().is_none_or(|last| *last == b'\n') {
            rest = &rest[rest.find('\n').unwrap_or(rest.len())..];
        }
        let mut quoted = 0;
        // A doubled quote ends one run and begins the next.
        while rest[quoted..].starts_with('"') {
            quoted += 2 + rest[quoted + 1..].find('"').ok_or(text.len() - rest.len())?;
        }
        let is_row = |line: &str| line.split(char::from(delimiter)).count() >= row_cells;
        if rest[..quoted].lines().skip(1).any(is_row) {
            return Err(text.len() - rest.len());
        }
        let end = rest[quoted..].bytes().position(|byte| byte == delimiter || byte == b'\n');
        let (cell, after) = rest.split_at(end.map_or(rest.len(), |end| quoted + end + 1));
        tidy.extend(cell.as_bytes());
        rest = after;
    }
    Ok(tidy)
}
