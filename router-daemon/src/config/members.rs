//! Among whom a link is shared: its groups, its hosts and its weights.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use crate::groups::{Builder, Priority, Roster, Sharing, Way, WeightKeys, WeightRule};
use crate::input::{Document, Error, Faults, Files};
use router_common::flow::groups::{MOST_RULES, PRIORITY_CLASS, WEIGHT_CLASSES};
use router_kernel::datapath::Selector;

/// A file that was written to more lately than this may not be finished.
const SETTLING_TIME: Duration = Duration::from_millis(250);

/// The default is a link that is shared among its flows alike.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Members {
    /// Both links of a line have the same.
    pub roster: Arc<Roster>,
    pub sharing: Sharing,
    pub weights: Vec<WeightRule>,
    pub priority: Priority,
    /// `None` on a link with a `capacity`, which can have only weights.
    pub way: Option<Way>,
}

/// LibreQoS's files.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SubscriberFiles {
    pub subscribers: Option<PathBuf>,
    pub network: Option<PathBuf>,
}

impl Members {
    pub fn has_groups(&self) -> bool {
        !self.roster.groups.is_empty() || self.sharing == Sharing::Host
    }

    pub fn is_empty(&self) -> bool {
        !self.has_groups() && self.weights.is_empty() && self.priority.0.is_none()
    }

    pub fn lists_machines(&self) -> bool {
        self.roster.groups.iter().any(|group| !group.macs.is_empty())
    }

    pub fn has_marks(&self) -> bool {
        self.weights.iter().any(|rule| rule.mark.is_some())
    }

    /// Those of the classes from 1 on.
    pub(crate) fn class_weights(&self) -> Vec<f64> {
        self.weights.iter().map(|rule| rule.weight.unwrap_or(1.0)).collect()
    }

    pub(crate) fn selectors(&self) -> Vec<Selector> {
        let of_rule = |(rule, class): (&WeightRule, u32)| {
            let dscps =
                rule.dscps.iter().map(|dscp| 1 << dscp).reduce(|a, b| a | b).unwrap_or(u64::MAX);
            let class = if rule.weight.is_some() { class } else { PRIORITY_CLASS };
            let mark = rule.mark.map_or([0; 2], |mark| [mark.value, mark.mask]);
            rule.pairs()
                .map(|(prefix, ports)| Selector { prefix, ports, dscps, mark, class })
                .collect::<Vec<_>>()
        };
        self.weights.iter().zip(1..).flat_map(of_rule).collect()
    }
}

impl SubscriberFiles {
    /// `builder` may have groups already.
    pub fn read(&self, mut builder: Builder, files: &mut Files) -> Result<Roster, Faults> {
        let is_on_disk = !matches!(files, Files::Copied(_));
        let paths = || self.subscribers.iter().chain(&self.network).filter(|_| is_on_disk);
        let before: Vec<_> = paths().map(|path| version(path)).collect();
        if let Some(subscribers) = &self.subscribers {
            builder.read_files(subscribers, self.network.as_deref(), files);
        }
        let roster = builder.finish();
        for (path, before) in paths().zip(before) {
            let age = before.and_then(|(_, modified)| modified.elapsed().ok());
            thread::sleep(SETTLING_TIME.saturating_sub(age.unwrap_or(SETTLING_TIME)));
            if version(path) != before {
                let cause = "is still being written: write it under another name, and rename it when it is whole";
                return Err(Error::new(&path.display().to_string(), None, cause).into());
            }
        }
        roster
    }
}

pub(super) fn weights(
    document: &Document,
    tables: &[WeightKeys],
) -> Result<Vec<WeightRule>, Faults> {
    let (mut faults, mut rules, mut pairs) = (Faults::default(), Vec::new(), 0);
    for keys in tables {
        let Some(rule) = faults.keep(keys.check(document)) else { continue };
        pairs += rule.pairs().take(MOST_RULES + 1).count();
        rules.push(rule);
        if rules.len() == WEIGHT_CLASSES || pairs > MOST_RULES {
            let cause = format!(
                "a link takes at most {} weights, with {MOST_RULES} pairs of a prefix and a port among them",
                WEIGHT_CLASSES - 1
            );
            faults.push(document.error_at(keys.weight.span(), cause));
            break;
        }
    }
    faults.finish().map(|()| rules)
}

/// A pipe has none.
fn version(path: &Path) -> Option<(u64, SystemTime)> {
    let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((metadata.len(), metadata.modified().ok()?))
}
