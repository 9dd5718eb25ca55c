//! Where a configuration and the files that it names are read from.

use std::collections::BTreeMap;
use std::path::Path;

use super::{Document, Error};

/// Each file's text, by its path as it was given.
pub type Texts = BTreeMap<String, String>;

#[derive(Default)]
pub enum Files {
    #[default]
    Disk,
    /// The same, with a copy of all that has been read.
    Copying(Texts),
    /// Only such a copy.
    Copied(Texts),
}

impl Files {
    pub fn read(&mut self, path: &Path, most_bytes: usize) -> Result<Document, Error> {
        let name = path.display().to_string();
        match self {
            Self::Disk => Document::read_up_to(path, most_bytes),
            Self::Copying(texts) => Document::read_up_to(path, most_bytes)
                .inspect(|document| drop(texts.insert(name, document.text().to_owned()))),
            Self::Copied(texts) => (texts.get(&name))
                .map(|text| Document::standing_for(path, text.clone()))
                .ok_or_else(|| Error::new(&name, None, "has no copy")),
        }
    }

    pub fn into_texts(self) -> Texts {
        match self {
            Self::Disk => Texts::new(),
            Self::Copying(texts) | Self::Copied(texts) => texts,
        }
    }
}
