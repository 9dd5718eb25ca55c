//! A text file, which is usually TOML, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use router_laws::units::text::{Spelled, suggest};
use serde::de::DeserializeOwned;

use crate::input::decode::{decode, unreadable};
use crate::input::{Error, Field};

/// The largest file that is read: enough for 1,000 links and 10,000 flows several times over.
pub const MAX_FILE_BYTES: usize = 4 << 20;

/// The text of a file.
#[derive(Clone, Debug)]
pub struct Document {
    name: String,
    text: String,
    /// Where each line ends, once that is asked for.
    line_ends: OnceLock<Vec<usize>>,
    folder: Option<PathBuf>,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::read_up_to(path, MAX_FILE_BYTES)
    }

    pub(super) fn read_up_to(path: &Path, most_bytes: usize) -> Result<Self, Error> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        let limit = most_bytes as u64 + 1;
        match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
            Ok(_) => Ok(Self {
                folder: path.parent().map(Path::to_owned),
                ..Self::decode(&name, &bytes, most_bytes)?
            }),
            Err(error) => Err(Error::new(&name, None, format!("cannot be read: {error}"))),
        }
    }

    /// A copy of the file at `path`.
    pub(super) fn standing_for(path: &Path, text: String) -> Self {
        let (name, folder) = (path.display().to_string(), path.parent().map(Path::to_owned));
        Self { name, text, line_ends: OnceLock::new(), folder }
    }

    /// `name` stands for the file in errors.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        Self::decode(name, bytes, MAX_FILE_BYTES)
    }

    fn decode(name: &str, bytes: &[u8], most_bytes: usize) -> Result<Self, Error> {
        let cause = if bytes.len() > most_bytes {
            format!("is larger than the limit of {} MiB", most_bytes >> 20)
        } else if let Some(kind) = unreadable(bytes) {
            format!("is {kind}: save it as text in UTF-8")
        } else {
            let (name, text) = (name.to_owned(), decode(bytes));
            return Ok(Self { name, text, line_ends: OnceLock::new(), folder: None });
        };
        Err(Error::new(name, None, cause))
    }

    /// With Unix's line ends.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The line that holds the byte at `offset`, from 1.
    pub fn line_at(&self, offset: usize) -> usize {
        let ends = || self.text.match_indices('\n').map(|(end, _)| end).collect();
        1 + self.line_ends.get_or_init(ends).partition_point(|end| *end < offset)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the paths in it are relative to. Text that came from no file may name none.
    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    /// Deserializes the file. Give `T` `deny_unknown_fields`, so that a misspelt key is reported.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|error| {
            let cause = reword(error.message());
            match error.span() {
                Some(span) => self.syntax_error(span.start, &cause),
                None => self.error(cause),
            }
        })
    }

    /// Reads the value of `key`.
    pub fn value<T: Spelled>(&self, key: &str, field: &Field) -> Result<T, Error> {
        T::read(&field.get_ref().0)
            .map_err(|error| self.error_at(field.span(), format!("{key}: {error}")))
    }

    /// Reads the value of `key`, if it is there.
    pub fn optional<T: Spelled>(
        &self,
        key: &str,
        field: &Option<Field>,
    ) -> Result<Option<T>, Error> {
        field.as_ref().map(|field| self.value(key, field)).transpose()
    }

    /// A fault of the whole file.
    pub fn error(&self, cause: impl Display) -> Error {
        Error::new(&self.name, None, cause)
    }

    /// A fault at one place.
    pub fn error_at(&self, span: Range<usize>, cause: impl Display) -> Error {
        Error::new(&self.name, Some(self.line_at(span.start)), cause)
    }

    /// A syntax error at `offset`, or the unseen thing on its line that has caused it.
    pub fn syntax_error(&self, offset: usize, message: &str) -> Error {
        let line = self.text.lines().nth(self.line_at(offset) - 1).unwrap_or_default();
        self.error_at(offset..offset, hidden_cause(line).unwrap_or(message))
    }
}

/// What editors, keyboards and chats leave in a line, and no parser names.
fn hidden_cause(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or_default();
    let unquoted = || code.split(['"', '\'']).step_by(2).flat_map(str::chars);
    if ["```", "~~~"].iter().any(|fence| code.trim_start().starts_with(fence)) {
        Some("this is a Markdown fence, which was pasted with the text: remove the line")
    } else if code.contains(char::REPLACEMENT_CHARACTER) {
        Some(
            "this line is in another encoding, such as Shift JIS or Windows-1252: save the file as UTF-8",
        )
    } else if unquoted().any(|c| !c.is_ascii() && c.is_whitespace() || c == '\u{200b}') {
        Some("this line has a no-break or other special space: type a plain space in its place")
    } else if unquoted().any(|c| "“”„‘’".contains(c)) {
        Some("this line has typographic quotes: type straight ones in their place")
    } else {
        None
    }
}

/// Puts serde's messages in the file's terms.
fn reword(message: &str) -> String {
    if let Some((key, expected)) =
        message.strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected"))
    {
        let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
        return format!("unknown key {key:?}: {}", suggest(key, &known));
    }
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("the key {} is missing", key.trim_matches('`'));
    }
    if message == "invalid type: map, expected a sequence" {
        return "this table can repeat, so it needs double brackets, as in [[link]]".to_owned();
    }
    if message.contains("recursion") {
        return "is nested deeper than the limit of 80 levels".to_owned();
    }
    message.to_owned()
}
