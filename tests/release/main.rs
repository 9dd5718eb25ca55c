//! What worked with release 1a2568b still works. `cargo xtask test` builds that release from the
//! repository's history, and runs these as root.
//!
//! The folder `1a2568b` holds its files and its names, which must never change.

mod files;
mod flow_program;
mod names;
mod peers;

use std::path::{Path, PathBuf};

use testbed::process::built;

fn ours() -> PathBuf {
    built("router-ctl")
}

fn released() -> PathBuf {
    built("router-ctl-1a2568b")
}

fn kept(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("release/1a2568b").join(name)
}
