//! An export that was cut short is still a valid one. Only what ran before it can show that.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};

use super::Config;
use crate::groups::{Kind, Roster};

const FORCE: &str = "`router-ctl reload --force`";

impl Config {
    pub(crate) fn refuse_losses(&self, before: &Self) -> Result<()> {
        for link in &self.links {
            let old = before.links.iter().find(|old| old.name == link.name);
            let (Some(old), new) = (old.map(|old| &old.members.roster), &link.members.roster)
            else {
                continue;
            };
            if let Some(file) = new.unended_file.as_ref().filter(|_| old.unended_file.is_none())
                && (new.listed().len() < old.listed().len() || changes_last(old, new))
            {
                bail!(
                    "{file} now stops within a line, and has lost subscribers or changed its last, so it looks half written: if it is whole, end its last line"
                );
            }
        }
        let (old, new) = (before.subscribers(), self.subscribers());
        let removed = old.difference(&new).count();
        ensure!(
            2 * removed <= old.len(),
            "{removed} of {} subscribers would be removed, so the export looks cut off: if that is meant, use {FORCE}",
            old.len()
        );
        Ok(())
    }

    fn subscribers(&self) -> HashSet<&str> {
        let groups = self.rosters().into_iter().flat_map(Roster::listed);
        groups
            .filter(|group| group.kind == Kind::Circuit)
            .filter_map(|group| group.id.as_deref())
            .collect()
    }
}

fn changes_last(old: &Roster, new: &Roster) -> bool {
    new.listed().last().is_some_and(|last| {
        old.listed()
            .iter()
            .any(|own| own.id == last.id && own.kind == last.kind && own.limits != last.limits)
    })
}
