//! Compiles the eBPF objects, with a toolchain that it fetches if need be.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use object::build::elf::{Builder, SectionData};
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSymbol};

use crate::packages::{self, Package};
use crate::process::{Run, cache_dir, cargo, find_program, home, target_dir, workspace};
use crate::source_hash::{OBJECTS, source_hash};

const TARGET: &str = "bpfel-unknown-none";
/// How the names that rustc makes up begin.
const MANGLED: &str = "_R";
const LINKER_VERSION: &str = "0.13.0";
/// A nightly on LLVM 22, which is what the linker is built against.
const NIGHTLY: &str = "nightly-2026-05-20";
const DEBIAN_RUST: &[Package] = &[
    ("libstd-rust-web-dev-bpf", "/usr/lib/rustlib/bpfel-unknown-none"),
    ("rustc-web", "/usr/share/doc/rustc-web"),
    ("cargo-web", "/usr/bin/cargo"),
    ("rust-web-clippy", "/usr/bin/cargo-clippy"),
];
const LLVM: &[Package] = &[("llvm-22-dev", "/usr/lib/llvm-22/include/llvm-c")];

pub(crate) fn build(out: Option<PathBuf>) -> Result<()> {
    let out = out.unwrap_or_else(committed_dir);
    ebpf_cargo("build")?.run()?;
    fs::create_dir_all(&out)?;
    for name in OBJECTS {
        let built = fs::read(build_dir().join(TARGET).join("release").join(name))?;
        let object = without_dwarf(&built).with_context(|| format!("cannot strip {name}"))?;
        for path in [workspace(), &cargo_home()] {
            let path = path.as_os_str().as_encoded_bytes();
            ensure!(
                !object.windows(path.len()).any(|bytes| bytes == path),
                "{name} holds a local path"
            );
        }
        let file = out.join(name).with_extension("o");
        fs::write(&file, &object)?;
        eprintln!("wrote {} ({} bytes)", file.display(), object.len());
    }
    Ok(())
}

/// Whether a loader would find in the objects in `folder` just what it finds in the committed ones.
pub(crate) fn matches_committed(folder: &Path) -> Result<bool> {
    for name in OBJECTS {
        let read = |folder: &Path| {
            let file = folder.join(name).with_extension("o");
            let bytes =
                fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            contents(&bytes)
        };
        if read(folder)? != read(&committed_dir())? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Every section and symbol. Mangled names are left out: they hold a hash of the checkout's path.
fn contents(object: &[u8]) -> Result<Vec<(String, Vec<u8>)>> {
    let (file, mut contents) = (ElfFile64::<Endianness>::parse(object)?, Vec::new());
    for section in file.sections() {
        let (name, data) = (section.name()?, section.data()?);
        let data = match name {
            ".symtab" | ".strtab" => continue,
            ".BTF" => {
                let strings = data.split_inclusive(|byte| *byte == 0);
                strings
                    .filter(|string| !string.starts_with(MANGLED.as_bytes()))
                    .flatten()
                    .copied()
                    .collect()
            }
            _ => data.to_vec(),
        };
        contents.push((name.to_owned(), data));
    }
    for symbol in file.symbols() {
        let name =
            Some(symbol.name()?).filter(|name| !name.starts_with(MANGLED)).unwrap_or_default();
        // The entry starts with the offset of the name.
        let entry = &object::bytes_of(symbol.elf_symbol())[4..];
        contents.push((name.to_owned(), entry.to_vec()));
    }
    Ok(contents)
}

pub(crate) fn lint() -> Result<()> {
    ebpf_cargo("clippy")?.args(["--", "-D", "warnings"]).run()
}

fn ebpf_cargo(subcommand: &str) -> Result<Command> {
    let mut cargo = toolchain(subcommand)?;
    // Dependencies must be unpacked before their folder can be kept out of the objects.
    let manifest = workspace().join("router-ebpf/Cargo.toml");
    self::cargo().args(["fetch", "--quiet", "--manifest-path"]).arg(&manifest).run()?;
    let mut flags = vec![
        "-Cdebuginfo=2".to_owned(),
        "-Clink-arg=--btf".to_owned(),
        "-Ctarget-cpu=v3".to_owned(),
        format!("-Clinker={}", linker()?.display()),
        format!("--remap-path-prefix={}=", workspace().display()),
    ];
    for registry in fs::read_dir(cargo_home().join("registry/src")).into_iter().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry?.path().display()));
    }
    cargo
        .args(["--release", "--locked", "--target", TARGET, "--manifest-path"])
        .arg(manifest)
        // An incremental build makes objects that do not load.
        .env("CARGO_INCREMENTAL", "0")
        .env("CARGO_TARGET_DIR", build_dir())
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("ROUTER_EBPF_SOURCE_HASH", source_hash(workspace())?);
    Ok(cargo)
}

/// Debian's Rust, which has a prebuilt `core` for eBPF, or else rustup's nightly, which builds it.
fn toolchain(subcommand: &str) -> Result<Command> {
    if packages::missing(DEBIAN_RUST).is_empty() || packages::is_offered(DEBIAN_RUST[0].0) {
        packages::ensure(DEBIAN_RUST)?;
        // Started by name, clippy would be rustup's.
        let mut cargo = Command::new(if subcommand == "clippy" {
            "/usr/bin/cargo-clippy"
        } else {
            "/usr/bin/cargo"
        });
        cargo
            .arg(subcommand)
            .env("CARGO", "/usr/bin/cargo")
            .env("RUSTC", "/usr/bin/rustc")
            .env("RUSTC_BOOTSTRAP", "1");
        for inherited in ["RUSTUP_HOME", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
            cargo.env_remove(inherited);
        }
        return Ok(cargo);
    }
    Command::new("rustup")
        .args(["toolchain", "install", NIGHTLY, "--profile=minimal", "--component=rust-src,clippy"])
        .run()?;
    let mut cargo = Command::new("rustup");
    cargo
        .args(["run", NIGHTLY, "cargo", subcommand, "-Zbuild-std=core"])
        .env_remove("CARGO")
        .env_remove("RUSTC");
    Ok(cargo)
}

/// The bpf-linker on the path if it is the right one, or else one built into the user's cache.
fn linker() -> Result<PathBuf> {
    let root = cache_dir().join("tools");
    let own = root.join("bin/bpf-linker");
    let is_right = |linker: &PathBuf| {
        Command::new(linker)
            .arg("--version")
            .read()
            .is_ok_and(|version| version.contains(LINKER_VERSION))
    };
    if let Some(linker) =
        [Some(own.clone()), find_program("bpf-linker")].into_iter().flatten().find(is_right)
    {
        return Ok(linker);
    }
    packages::ensure(LLVM).with_context(|| {
        format!("no bpf-linker {LINKER_VERSION} is on the path, and building it needs LLVM 22")
    })?;
    cargo()
        .args(["install", "bpf-linker", "--version", LINKER_VERSION, "--locked"])
        .args(["--no-default-features", "--features", "llvm-22", "--root"])
        .arg(root)
        .env("LLVM_PREFIX", "/usr/lib/llvm-22")
        .run()?;
    Ok(own)
}

/// Keeps BTF, which the kernel needs, and drops the DWARF that it was made from.
fn without_dwarf(object: &[u8]) -> Result<Vec<u8>> {
    let mut builder = Builder::read(object)?;
    for section in &mut builder.sections {
        let name = section.name.strip_prefix(b".rel").unwrap_or(&section.name);
        section.delete = name.starts_with(b".debug_");
    }
    builder.delete_orphan_symbols();
    // LLVM keeps section names among the symbol names, and this writer keeps them apart.
    let names = builder.sections.add();
    names.name = b".shstrtab"[..].into();
    names.sh_type = object::elf::SHT_STRTAB;
    names.data = SectionData::SectionString;
    let mut stripped = Vec::new();
    builder.write(&mut stripped)?;
    Ok(stripped)
}

fn committed_dir() -> PathBuf {
    workspace().join("router-kernel/objects")
}

fn build_dir() -> PathBuf {
    target_dir().join("ebpf")
}

fn cargo_home() -> PathBuf {
    env::var_os("CARGO_HOME").map_or_else(|| home().join(".cargo"), PathBuf::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_differ_by_an_instruction_and_not_by_a_mangled_name() {
        let object = fs::read(committed_dir().join("router.o")).unwrap();
        let changed_at = |at: usize| {
            let mut changed = object.clone();
            changed[at] ^= 1;
            contents(&changed).unwrap() != contents(&object).unwrap()
        };
        let file = ElfFile64::<Endianness>::parse(&*object).unwrap();
        let start = |name| file.section_by_name(name).unwrap().file_range().unwrap().0 as usize;
        assert!(changed_at(start(".text")) && changed_at(start(".BTF") + 30));
        for names in [start(".strtab"), start(".BTF")] {
            let mangled = object[names..].windows(4).position(|bytes| bytes == b"\0_RN").unwrap();
            assert!(!changed_at(names + mangled + 10));
        }
    }
}
