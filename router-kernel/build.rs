//! Stops the build when the eBPF objects were not compiled from the sources beside them.

mod source_hash;

use std::path::{Path, PathBuf};
use std::{env, fs};

use source_hash::{OBJECTS, SOURCES, source_hash};

fn main() {
    let workspace = Path::new("..");
    let folder = env::var_os("ROUTER_EBPF_OBJECTS").map_or_else(|| "objects".into(), PathBuf::from);
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    println!("cargo::rerun-if-env-changed=ROUTER_EBPF_OBJECTS");
    for source in SOURCES {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    let hash = source_hash(workspace).expect("the eBPF sources are readable");
    for name in OBJECTS {
        let file = folder.join(name).with_extension("o");
        println!("cargo::rerun-if-changed={}", file.display());
        let object = fs::read(&file).unwrap_or_default();
        if !object.windows(hash.len()).any(|bytes| bytes == hash.as_bytes()) {
            let file = file.display();
            println!(
                "cargo::error={file} does not match the eBPF sources: run `cargo xtask build-ebpf`"
            );
            return;
        }
        fs::write(out.join(name).with_extension("o"), object).expect("OUT_DIR is writable");
    }
}
