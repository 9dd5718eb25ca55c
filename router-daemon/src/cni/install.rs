//! `router-ctl install-cni`: puts the plugin on a node, and into its network's chain.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::time::timeout;

use super::protocol::STOCK;
use crate::service::{runtime, stop_signal};

const OURS: &str = "router-ctl";
const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// Marks an entry that took the place of the reference plugin's.
const REPLACES: &str = "replaces";

#[derive(Args)]
pub struct Options {
    /// Where the container runtime looks for plugins
    #[arg(long, value_name = "DIR", default_value = "/opt/cni/bin")]
    bin_dir: PathBuf,
    /// Where it looks for networks. It uses the first by name, and so does this
    #[arg(long, value_name = "DIR", default_value = "/etc/cni/net.d")]
    conf_dir: PathBuf,
    /// Put the chain back as it was. The plugin stays, since running pods need it to be deleted
    #[arg(long)]
    undo: bool,
    /// Keep it so until stopped, since some networks write their file anew when they restart
    #[arg(long)]
    watch: bool,
}

pub fn run(options: &Options) -> Result<()> {
    if !options.undo {
        // First, so that no runtime reads of a plugin that is not there.
        let own = fs::read("/proc/self/exe").context("cannot read this program")?;
        replace(&options.bin_dir.join(OURS), &own, Permissions::from_mode(0o755))?;
    }
    if !options.watch {
        return edit_chain(options);
    }
    runtime()?.block_on(async {
        let (mut stop, mut last) = (pin!(stop_signal()?), None);
        loop {
            let problem = edit_chain(options).err().map(|error| format!("{error:#}"));
            problem.iter().filter(|_| problem != last).for_each(|problem| log::warn!("{problem}"));
            last = problem;
            if timeout(WATCH_PERIOD, &mut stop).await.is_ok() {
                return Ok(());
            }
        }
    })
}

fn edit_chain(options: &Options) -> Result<()> {
    let path = first_network(&options.conf_dir)?;
    let read = || anyhow::Ok(serde_json::from_slice::<Value>(&fs::read(&path)?)?);
    let before = read().with_context(|| format!("cannot read {}", path.display()))?;
    let mut network = before.clone();
    let plugins = network.get_mut("plugins").and_then(Value::as_array_mut).with_context(|| {
        format!("{} has no chain of plugins: make it a .conflist", path.display())
    })?;
    match options.undo {
        true => leave(plugins),
        false => join(plugins).with_context(|| path.display().to_string())?,
    }
    if network != before {
        let (text, target) = (serde_json::to_string_pretty(&network)? + "\n", path.canonicalize()?);
        replace(&target, text.as_bytes(), fs::metadata(&target)?.permissions())?;
        let state = if options.undo { "is out of" } else { "is in" };
        log::info!("{OURS} {state} the chain of {}", path.display());
    }
    Ok(())
}

fn first_network(folder: &Path) -> Result<PathBuf> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    let is_network = |path: &PathBuf| {
        path.extension()
            .is_some_and(|own| ["conf", "conflist", "json"].iter().any(|kind| own == *kind))
    };
    entries.flatten().map(|entry| entry.path()).filter(is_network).min().with_context(|| {
        format!("{} has no network yet: install the cluster's network first", folder.display())
    })
}

fn join(plugins: &mut Vec<Value>) -> Result<()> {
    if plugins.iter().any(|plugin| plugin["type"] == OURS) {
        return Ok(());
    }
    let Some(stock) = plugins.iter_mut().find(|plugin| plugin["type"] == STOCK) else {
        plugins.push(json!({ "type": OURS, "capabilities": { "bandwidth": true } }));
        return Ok(());
    };
    ensure!(
        stock["shapedSubnets"][0].is_null() && stock["unshapedSubnets"][0].is_null(),
        "{STOCK} limits only some subnets, which {OURS} cannot, so it stays"
    );
    (stock["type"], stock[REPLACES]) = (json!(OURS), json!(STOCK));
    Ok(())
}

fn leave(plugins: &mut Vec<Value>) {
    for plugin in plugins.iter_mut().filter(|plugin| plugin["type"] == OURS) {
        if let Some(before) = plugin.as_object_mut().and_then(|keys| keys.remove(REPLACES)) {
            plugin["type"] = before;
        }
    }
    plugins.retain(|plugin| plugin["type"] != OURS);
}

/// A runtime may read the file at any moment, and must find the old one or the new.
fn replace(path: &Path, contents: &[u8], permissions: Permissions) -> Result<()> {
    let write = || {
        let folder = path.parent().context("it is in no folder")?;
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let mut draft = NamedTempFile::new_in(folder)?;
        draft.write_all(contents)?;
        draft.as_file().set_permissions(permissions)?;
        draft.as_file().sync_all()?;
        Ok(draft.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
