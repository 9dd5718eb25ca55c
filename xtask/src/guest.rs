//! One of Debian's kernels under emulation, with this machine's files read-only and no network.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::packages;
use crate::process::{Run, cache_dir, find_program, target_dir};

const EXIT_MARK: &str = "the guest's exit status is ";
const LONGEST_RUN: &str = "14400";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clock {
    Real,
    /// Each instruction takes a nanosecond, and idle time is skipped. The guest then never notices
    /// how slow or busy this machine is.
    /// It leaps to the next timer while the guest waits for a file.
    Instructions,
    /// The same, but idle time passes as it does here, so the clock never leaps.
    InstructionsAndRealWaits,
}

/// A kernel package, unpacked in the user's cache. It is never installed.
pub(crate) struct Kernel {
    root: PathBuf,
    pub release: String,
}

impl Kernel {
    pub(crate) fn fetch(version: &str, meta_package: &str) -> Result<Self> {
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

    /// Runs the scripts side by side, each in a guest of its own. Shows and returns their output.
    pub(crate) fn boot_each(&self, scripts: &[String], clock: Clock) -> Result<String> {
        thread::scope(|scope| {
            let boot = |(guest, script): (usize, &String)| {
                let script = script.clone();
                scope.spawn(move || self.boot(guest, &script, clock))
            };
            let guests: Vec<_> = scripts.iter().enumerate().map(boot).collect();
            guests
                .into_iter()
                .map(|guest| guest.join().unwrap_or_else(|panic| resume_unwind(panic)))
                .collect()
        })
    }

    fn boot(&self, guest: usize, script: &str, clock: Clock) -> Result<String> {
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
        let mut setting = "";
        if clock != Clock::Real {
            setting = "export ROUTER_TEST_COUNTS_INSTRUCTIONS=1; ";
            let sleep = if clock == Clock::Instructions { "off" } else { "on" };
            // Such a clock has no jitter for the kernel to seed its random numbers from.
            qemu.args(["-icount", &format!("shift=0,sleep={sleep}"), "-cpu", "qemu64,+rdrand"]);
        }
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
            .arg(self.initramfs(guest, &format!("{setting}{script}"))?);
        let mut guest = qemu
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start qemu")?;
        let (mut status, mut output) = (None, String::new());
        for line in BufReader::new(guest.stdout.take().context("its output is piped")?).split(b'\n')
        {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            match line.split_once(EXIT_MARK) {
                Some((_, code)) => status = Some(code.to_owned()),
                None => {
                    println!("{line}");
                    output += &(line + "\n");
                }
            }
        }
        guest.wait()?;
        ensure!(
            status.as_deref() == Some("0"),
            "the guest {}",
            status.map_or("did not finish".to_owned(), |code| format!("failed with status {code}"))
        );
        Ok(output)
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
    let script = quote(script);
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
pub(crate) fn quote(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

fn tool(name: &str) -> Result<Command> {
    find_program(name).map(Command::new).with_context(|| format!("{name} is missing"))
}
