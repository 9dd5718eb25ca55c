//! A TOML file, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use router_units::text::{Spelled, suggest};
use serde::de::DeserializeOwned;

use crate::Field;
use crate::decode::decode;

/// The largest file that is read: enough for 1,000 links and 10,000 flows several times over.
pub const MAX_FILE_BYTES: usize = 4 << 20;

/// A fault in a file, as one line: `file:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}{}: {cause}", line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct Error {
    file: String,
    line: Option<usize>,
    cause: String,
}

/// The text of a file.
#[derive(Clone, Debug)]
pub struct Document {
    name: String,
    text: String,
    folder: Option<PathBuf>,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        let limit = MAX_FILE_BYTES as u64 + 1;
        match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
            Ok(_) => Ok(Self {
                folder: path.parent().map(Path::to_owned),
                ..Self::from_bytes(&name, &bytes)?
            }),
            Err(error) => {
                Err(Error { file: name, line: None, cause: format!("cannot be read: {error}") })
            }
        }
    }

    /// `name` stands for the file in errors.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let mut document = Self { name: name.to_owned(), text: String::new(), folder: None };
        if bytes.len() > MAX_FILE_BYTES {
            return Err(
                document.error(format!("is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20))
            );
        }
        document.text = decode(bytes);
        Ok(document)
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
                Some(span) => self.error_at(span, cause),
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
        // A key or a value may hold anything, and the message must stay one harmless line.
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        Error {
            file: self.name.clone(),
            line: None,
            cause: cause.to_string().chars().map(printable).collect(),
        }
    }

    /// A fault at one place.
    pub fn error_at(&self, span: Range<usize>, cause: impl Display) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        Error { line: Some(line), ..self.error(cause) }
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
