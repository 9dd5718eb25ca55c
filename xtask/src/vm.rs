//! Boots Debian's kernels under emulation, with this machine's files read-only and no network.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::packages::{self, Package};
use crate::process::{Run, build_release, cache_dir, find_program, target_dir};
use crate::test;

const TOOLS: &[Package] = &[
    ("qemu-system-x86", "qemu-system-x86_64"),
    ("busybox-static", "/usr/share/doc/busybox-static"),
    ("cpio", "cpio"),
    ("kmod", "depmod"),
    ("xz-utils", "xz"),
];
/// Each kernel, and the Debian 12 package that depends on its newest build.
const KERNELS: [(&str, &str); 2] =
    [("6.1", "linux-image-amd64"), ("6.12", "linux-image-6.12-amd64")];
const CLOSED_LOOP_TEST: &str = "a_slow_link_is_shared_by_weight";
const EXIT_MARK: &str = "the guest's exit status is ";
const MOST_GUESTS: usize = 4;
const LONGEST_RUN: &str = "7200";

#[derive(Args)]
pub(crate) struct Options {
    /// The kernels to boot [default: both, or 6.12 for --bench]
    #[arg(long, value_parser = KERNELS.map(|kernel| kernel.0))]
    kernel: Vec<String>,
    /// Compare router-ctl with the kernel's queue managers, in this many rounds, in place of the tests
    #[arg(long, value_name = "ROUNDS", num_args = 0..=1, default_missing_value = "3")]
    bench: Option<u32>,
    /// Run this shell script in the guest, in place of the tests
    #[arg(long, value_name = "SCRIPT", conflicts_with = "bench")]
    run: Option<String>,
    /// Run only the kernel tests whose names contain one of these
    filters: Vec<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guests run this machine's programs, so it must be x86-64"
    );
    packages::ensure(&[TOOLS, packages::TESTBED].concat())?;
    // The scripts of one stage run side by side, each in a guest of its own.
    let stages = match (&options.run, options.bench) {
        (Some(script), _) => vec![vec![script.clone()]],
        (None, Some(rounds)) => {
            build_release()?;
            let testbed = quote(&target_dir().join("release/testbed"));
            vec![vec![format!("{testbed} bench queues --rounds {rounds} --json /dev/stdout")]]
        }
        (None, None) => {
            let closed_loop = format!("{} {CLOSED_LOOP_TEST}", quote(&test::program("live")?));
            vec![
                kernel_test_scripts(&options.filters)?,
                vec![format!("{closed_loop} || {closed_loop}")],
            ]
        }
    };
    let is_chosen = |version: &str| match options.kernel.is_empty() {
        true => options.bench.is_none() || version == "6.12",
        false => options.kernel.iter().any(|chosen| chosen == version),
    };
    for (version, meta_package) in KERNELS.into_iter().filter(|(version, _)| is_chosen(version)) {
        let kernel = Kernel::fetch(version, meta_package)?;
        eprintln!("booting Linux {}", kernel.release);
        for scripts in &stages {
            kernel.boot_each(scripts).with_context(|| format!("under Linux {version}"))?;
        }
    }
    Ok(())
}

/// Deals the kernel tests out among this machine's cores, since a guest can use only one.
fn kernel_test_scripts(filters: &[String]) -> Result<Vec<String>> {
    let program = test::program("kernel")?;
    let listed = Command::new(&program).args(["--list", "--format=terse"]).args(filters).read()?;
    let names: Vec<&str> = listed.lines().filter_map(|line| line.strip_suffix(": test")).collect();
    ensure!(!names.is_empty(), "no kernel test has such a name");
    let guests = thread::available_parallelism()?.get().min(MOST_GUESTS).min(names.len());
    let script = |guest| {
        let hand: Vec<&str> = names.iter().copied().skip(guest).step_by(guests).collect();
        // An emulated core can stall for longer than any margin, so a failure is shown and tried again.
        format!(
            "try() {{ {} --exact $1 >/run/log 2>&1 && grep '^test .* \\.\\.\\.' /run/log || {{ cat /run/log; false; }}; }}; \
failed=0; for name in {}; do try $name || try $name || failed=1; done; exit $failed",
            quote(&program),
            hand.join(" ")
        )
    };
    Ok((0..guests).map(script).collect())
}

/// A kernel package, unpacked in the user's cache. It is never installed.
struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    fn fetch(version: &str, meta_package: &str) -> Result<Self> {
        ensure!(
            packages::is_offered(meta_package),
            "apt offers no {meta_package}: the guests come from Debian 12"
        );
        let depends = Command::new("apt-cache").args(["depends", meta_package]).read()?;
        let release = depends
            .lines()
            .find_map(|line| line.trim().strip_prefix("Depends: linux-image-"))
            .unwrap_or_default()
            .to_owned();
        ensure!(
            release.starts_with(&format!("{version}.")),
            "{meta_package} is not Linux {version} here: the guests come from Debian 12"
        );
        let root = cache_dir().join("kernels").join(&release);
        if !root.join("complete").exists() {
            let _ = fs::remove_dir_all(&root);
            fs::create_dir_all(&root)?;
            Command::new("apt-get")
                .args(["download", "-qq", &format!("linux-image-{release}")])
                .current_dir(&root)
                .run()?;
            let package = fs::read_dir(&root)?.next().context("apt downloaded nothing")??.path();
            Command::new("dpkg-deb").arg("--extract").arg(&package).arg(&root).run()?;
            fs::remove_file(package)?;
            if !root.join("lib").exists() {
                symlink("usr/lib", root.join("lib"))?;
            }
            tool("depmod")?.arg("-b").arg(&root).arg(&release).run()?;
            fs::write(root.join("complete"), "")?;
        }
        Ok(Self { root, release })
    }

    fn boot_each(&self, scripts: &[String]) -> Result<()> {
        thread::scope(|scope| {
            let boot = |(guest, script): (usize, &String)| {
                let script = script.clone();
                scope.spawn(move || self.boot(guest, &script))
            };
            let guests: Vec<_> = scripts.iter().enumerate().map(boot).collect();
            guests
                .into_iter()
                .try_for_each(|guest| guest.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    fn boot(&self, guest: usize, script: &str) -> Result<()> {
        let mut qemu = Command::new("timeout");
        // Some kernels panic with two emulated cores.
        qemu.args([
            "--foreground",
            LONGEST_RUN,
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-smp",
            "1",
            "-m",
            "2G",
            "-nic",
            "none",
        ]);
        qemu.args(["-display", "none", "-serial", "stdio", "-monitor", "none", "-no-reboot"]);
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.args([
            "-append",
            "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off init_on_alloc=0 tsc=reliable",
        ]);
        qemu.arg("-kernel")
            .arg(self.root.join(format!("boot/vmlinuz-{}", self.release)))
            .arg("-initrd")
            .arg(self.initramfs(guest, script)?);
        let mut guest = qemu
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start qemu")?;
        let mut status = None;
        for line in BufReader::new(guest.stdout.take().context("its output is piped")?).split(b'\n')
        {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            match line.split_once(EXIT_MARK) {
                Some((_, code)) => status = Some(code.to_owned()),
                None => println!("{line}"),
            }
        }
        guest.wait()?;
        ensure!(
            status.as_deref() == Some("0"),
            "the guest {}",
            status.map_or("did not finish".to_owned(), |code| format!("failed with status {code}"))
        );
        Ok(())
    }

    /// Just enough to mount this machine's files. The kernel loads further modules from there.
    fn initramfs(&self, guest: usize, script: &str) -> Result<PathBuf> {
        let name = format!("{}-{guest}", self.release);
        let root = target_dir().join("vm").join(&name);
        let _ = fs::remove_dir_all(&root);
        for folder in ["bin", "sbin", "lib", "host", "proc"] {
            fs::create_dir_all(root.join(folder))?;
        }
        fs::copy(find_program("busybox").context("busybox is missing")?, root.join("bin/busybox"))?;
        symlink("/bin/busybox", root.join("sbin/modprobe"))?;
        symlink(format!("/host{}/lib/modules", self.root.display()), root.join("lib/modules"))?;
        let mut modprobe = tool("modprobe")?;
        modprobe.arg("-d").arg(&self.root).args([
            "-S",
            &self.release,
            "--show-depends",
            "--all",
            "virtio_pci",
            "9pnet_virtio",
            "9p",
        ]);
        let mut loads = String::new();
        for module in modprobe
            .read()?
            .lines()
            .filter_map(|line| line.trim().strip_prefix("insmod "))
            .map(Path::new)
        {
            let name = module.file_name().context("a module has a name")?;
            if !root.join(name).exists() {
                fs::copy(module, root.join(name))?;
                loads += &format!("insmod /{}\n", name.display());
            }
        }
        fs::write(root.join("init"), init_script(&loads, script))?;
        fs::set_permissions(root.join("init"), PermissionsExt::from_mode(0o755))?;
        let archive = target_dir().join("vm").join(format!("{name}.cpio"));
        let pack = "find . | cpio --quiet --create --format=newc --owner=0:0";
        Command::new("sh")
            .args(["-c", pack])
            .current_dir(&root)
            .stdout(fs::File::create(&archive)?)
            .run()?;
        Ok(archive)
    }
}

fn init_script(loads: &str, script: &str) -> String {
    let script = quote(Path::new(script));
    format!(
        "#!/bin/busybox sh\n/bin/busybox --install -s /bin\nmount -t proc proc /proc\n{loads}\
         mount -t 9p -o trans=virtio,ro,cache=loose,msize=524288 host /host\n\
         for module in tun veth tcp_bbr tcp_dctcp sch_netem; do modprobe $module; done\n\
         mount -t proc proc /host/proc\nmount -t sysfs sysfs /host/sys\nmount -t cgroup2 cgroup2 /host/sys/fs/cgroup\n\
         mount -t devtmpfs devtmpfs /host/dev\nmount -t tmpfs tmpfs /host/run\nln -s /proc/self/fd/1 /host/dev/stdout\n\
         PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run chroot /host /bin/sh -c {script}\n\
         echo \"{EXIT_MARK}$?\"\npoweroff -f\n"
    )
}

/// One word to a shell.
fn quote(word: &Path) -> String {
    format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"))
}

fn tool(name: &str) -> Result<Command> {
    find_program(name).map(Command::new).with_context(|| format!("{name} is missing"))
}
