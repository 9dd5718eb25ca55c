//! The last files that the daemon accepted, to start from while the present ones are refused.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::file::StateFile;
use crate::input::Texts;

const FILE: &str = "accepted.json";

/// The default keeps nothing.
#[derive(Default)]
pub(in crate::daemon) struct Accepted {
    file: Option<StateFile>,
    hasher: RandomState,
    /// Of what the file has. An export comes every few minutes, and is usually the same.
    hash: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    files: Texts,
}

impl Accepted {
    pub(in crate::daemon) fn open(folder: &Path) -> (Self, Texts) {
        let (file, stored) = StateFile::open::<Stored>(folder.join(FILE)).unzip();
        let (hasher, texts) = (RandomState::new(), stored.unwrap_or_default().files);
        (Self { file, hash: hasher.hash_one(&texts), hasher }, texts)
    }

    pub(in crate::daemon) fn is_kept(&self) -> bool {
        self.file.is_some()
    }

    pub(in crate::daemon) fn keep(&mut self, files: Texts) {
        let hash = self.hasher.hash_one(&files);
        if hash != self.hash && self.file.as_ref().is_some_and(|file| file.write(&Stored { files }))
        {
            self.hash = hash;
        }
    }
}
