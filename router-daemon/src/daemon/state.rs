//! What the daemon keeps under `--state`: the capacity that each link has learned.
//!
//! A router's disk is flash, and may be full or slow. So a thread writes, seldom, and a failure is only a warning.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_laws::units::Rate;
use serde::{Deserialize, Serialize};

const FILE: &str = "capacities.json";
const VERSION: u64 = 1;
/// A link's first capacity is written at once, a change after this long, and all at the end.
const WRITING_PERIOD: Duration = Duration::from_secs(600);
/// Findings of one steady line differ by less than this part.
const NOTABLE_CHANGE: f64 = 0.03;

/// The default stores nothing.
#[derive(Default)]
pub(super) struct State {
    path: Option<PathBuf>,
    stored: Stored,
    /// When what has changed is to be written.
    due: Option<Instant>,
    writing: Option<JoinHandle<()>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Stored {
    version: u64,
    /// By name. Those that are no longer configured stay, since they may come back.
    #[serde(default)]
    links: BTreeMap<String, Learned>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Learned {
    iface: String,
    capacity_bps: u64,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl State {
    /// Fails only if there can be no such folder.
    pub(super) fn open(folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the state folder {}", folder.display()))?;
        let (path, mut state) = (folder.join(FILE), Self::default());
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                log::warn!(
                    "cannot read {}, so nothing that is learned will be kept: {error}",
                    path.display()
                );
                return Ok(state);
            }
            read => read.ok(),
        };
        if let Some(bytes) = bytes {
            if serde_json::from_slice::<Versioned>(&bytes).is_ok_and(|file| file.version > VERSION)
            {
                log::warn!(
                    "{} is from a later release, so it is left alone, and nothing that is learned will be kept",
                    path.display()
                );
                return Ok(state);
            }
            state.stored =
                serde_json::from_slice(&bytes).unwrap_or_else(|error| set_aside(&path, &error));
        }
        (state.path, state.stored.version) = (Some(path), VERSION);
        Ok(state)
    }

    pub(super) fn capacity(&self, link: &str, iface: &str) -> Option<Rate> {
        let learned = self.stored.links.get(link).filter(|learned| learned.iface == iface)?;
        Some(Rate::from_bps(learned.capacity_bps as f64))
    }

    pub(super) fn note_capacity(&mut self, link: &str, iface: &str, capacity: Rate, now: Instant) {
        let known = self.capacity(link, iface);
        if self.path.is_some()
            && known.is_none_or(|known| (capacity / known - 1.0).abs() > NOTABLE_CHANGE)
        {
            let learned =
                Learned { iface: iface.to_owned(), capacity_bps: capacity.bps().round() as u64 };
            self.stored.links.insert(link.to_owned(), learned);
            self.due =
                if known.is_some() { self.due.or(Some(now + WRITING_PERIOD)) } else { Some(now) };
        }
    }

    pub(super) fn write_if_due(&mut self, now: Instant) {
        let is_free = self.writing.as_ref().is_none_or(JoinHandle::is_finished);
        if self.due.take_if(|due| is_free && *due <= now).is_some() {
            let (path, stored) = (self.path.clone(), self.stored.clone());
            let write = move || path.iter().for_each(|path| stored.write(path));
            self.writing = thread::Builder::new().name("state".to_owned()).spawn(write).ok();
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.writing.take().into_iter().for_each(|writing| drop(writing.join()));
        self.path.iter().filter(|_| self.due.is_some()).for_each(|path| self.stored.write(path));
    }
}

impl Stored {
    /// A cut in the power leaves the old file or the new one.
    fn write(&self, path: &Path) {
        let draft = path.with_extension("new");
        let written = File::create(&draft).and_then(|mut file| {
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.sync_all()?;
            fs::rename(&draft, path)
        });
        if let Err(error) = written {
            log::warn!("cannot write {}: {error}", path.display());
        }
    }
}

fn set_aside(path: &Path, error: &serde_json::Error) -> Stored {
    let aside = path.with_extension("damaged");
    let fate = fs::rename(path, &aside)
        .map_or(String::new(), |()| format!(" It is now {}.", aside.display()));
    log::warn!("{} is damaged ({error}), so capacities are found anew.{fate}", path.display());
    Stored::default()
}
