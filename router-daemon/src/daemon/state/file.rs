//! One JSON file of the state folder, with the version of its format.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const VERSION: u64 = 1;

#[derive(Clone)]
pub(super) struct StateFile(PathBuf);

#[derive(Serialize)]
struct Versioned<'a, T> {
    version: u64,
    #[serde(flatten)]
    contents: &'a T,
}

#[derive(Deserialize)]
struct Version {
    version: u64,
}

impl StateFile {
    /// With its contents. `None` if it must be left alone.
    pub(super) fn open<T: DeserializeOwned + Default>(path: PathBuf) -> Option<(Self, T)> {
        let leave_alone = |why: &str| {
            log::warn!(
                "{} {why}, so it is left alone, and nothing new is kept in it",
                path.display()
            );
            None
        };
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Some((Self(path), T::default()));
            }
            Err(error) => return leave_alone(&format!("cannot be read ({error})")),
            Ok(bytes) => bytes,
        };
        let contents = match serde_json::from_slice::<Version>(&bytes) {
            Ok(file) if file.version > VERSION => return leave_alone("is from a later release"),
            known => known.and_then(|_| serde_json::from_slice(&bytes)),
        };
        let file = Self(path);
        let contents = contents.inspect_err(|error| file.set_aside(error)).unwrap_or_default();
        Some((file, contents))
    }

    /// A cut in the power leaves the old file or the new one. Returns whether it has worked.
    pub(super) fn write(&self, contents: &impl Serialize) -> bool {
        let draft = self.0.with_extension("new");
        let write = || {
            // It may name subscribers.
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            let mut writer = BufWriter::new(file);
            serde_json::to_writer_pretty(&mut writer, &Versioned { version: VERSION, contents })?;
            writer.into_inner()?.sync_all()?;
            fs::rename(&draft, &self.0)
        };
        let warn = |error: &io::Error| {
            log::warn!("cannot write {}: {error}", self.0.display());
            // It would keep a full disk full.
            let _ = fs::remove_file(&draft);
        };
        write().inspect_err(warn).is_ok()
    }

    fn set_aside(&self, error: &serde_json::Error) {
        let aside = self.0.with_extension("damaged");
        let fate = fs::rename(&self.0, &aside)
            .map_or(String::new(), |()| format!(" It is now {}.", aside.display()));
        log::warn!("{} is damaged ({error}), so it starts anew.{fate}", self.0.display());
    }
}
