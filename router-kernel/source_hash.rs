//! The hash that ties the committed eBPF objects to their sources. This crate's build script and
//! `cargo xtask build-ebpf` both include this file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

/// What the objects are built from, relative to the workspace.
pub(crate) const SOURCES: [&str; 4] =
    ["router-common/src", "router-ebpf/src", "router-ebpf/Cargo.toml", "router-ebpf/Cargo.lock"];
pub(crate) const OBJECTS: [&str; 4] = ["router", "host", "bench", "drive"];

/// SHA-256, in hexadecimal, over the name and text of every source file.
pub(crate) fn source_hash(workspace: &Path) -> io::Result<String> {
    let mut files = Vec::new();
    for source in SOURCES {
        collect(workspace, source.into(), &mut files)?;
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        // A checkout may have changed the line ends.
        let text = fs::read_to_string(workspace.join(&file))?.replace('\r', "");
        hash.update(format!("{}\0{text}\0", file.display()));
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn collect(workspace: &Path, path: PathBuf, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if workspace.join(&path).is_dir() {
        for entry in fs::read_dir(workspace.join(&path))? {
            collect(workspace, path.join(entry?.file_name()), files)?;
        }
    } else if path.extension().is_some_and(|end| end == "rs" || end == "toml" || end == "lock") {
        files.push(path);
    }
    Ok(())
}
