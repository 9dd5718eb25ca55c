//! One of Debian's kernels under emulation. It has no network, and can only read this machine's files.

use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::process::{Run, cache_dir, find_program, target_dir, workspace};
use crate::{packages, qemu};

/// Starts a line of a guest's output that is not for people.
pub(crate) const DATA: &str = "data: ";
const EXIT_MARK: &str = "the guest's exit status is ";
/// The last is how tests that change a whole machine know that it is a guest.
const BOOT_OPTIONS: &str =
    "quiet loglevel=3 panic=-1 mitigations=off init_on_alloc=0 tsc=reliable router_ctl.guest";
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
    /// The words that start QEMU.
    emulator: Vec<OsString>,
    pub release: String,
    pub system: System,
    is_arm: bool,
}

/// The programs that a guest has.
pub(crate) enum System {
    /// This machine's own.
    Host,
    /// Those for arm64 that are unpacked with the kernel.
    Arm64,
    /// Those on this disk, whose systemd starts the script. Changes to it are thrown away.
    Systemd(PathBuf),
    /// Only busybox, without its `ip` and `tc`, and these files, each with its place.
    Busybox(Vec<(PathBuf, &'static str)>),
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
        Ok(Self {
            root,
            emulator: qemu::X86.command()?,
            release,
            system: System::Host,
            is_arm: false,
        })
    }

    /// `root` holds a kernel for arm64, and a static busybox.
    pub(crate) fn arm64(root: PathBuf) -> Result<Self> {
        let modules =
            fs::read_dir(root.join("lib/modules"))?.next().context("there is no kernel")??;
        let release = modules.file_name().to_string_lossy().into_owned();
        if !modules.path().join("modules.dep").exists() {
            tool("depmod")?.arg("-b").arg(&root).arg(&release).run()?;
        }
        Ok(Self {
            root,
            emulator: qemu::ARM.command()?,
            release,
            system: System::Arm64,
            is_arm: true,
        })
    }

    /// A command for a script, to load a module that the kernel never asks for by itself.
    pub(crate) fn modprobe(&self, module: &str) -> String {
        format!("modprobe -d {} {module}", quote(&self.root))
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
        let setting =
            if clock == Clock::Real { "" } else { "export ROUTER_TEST_COUNTS_INSTRUCTIONS=1; " };
        let mut qemu = self.qemu(clock);
        let archive = self.initramfs(guest, &format!("{setting}{script}"))?;
        qemu.arg("-initrd").arg(&archive);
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
                    if !line.starts_with(DATA) {
                        println!("{line}");
                    }
                    output += &(line + "\n");
                }
            }
        }
        guest.wait()?;
        fs::remove_file(archive)?;
        ensure!(
            status.as_deref() == Some("0"),
            "the guest {}",
            status.map_or("did not finish".to_owned(), |code| format!("failed with status {code}"))
        );
        Ok(output)
    }

    fn qemu(&self, clock: Clock) -> Command {
        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", LONGEST_RUN]).args(&self.emulator);
        let console = if self.is_arm {
            qemu.args(["-machine", "virt", "-cpu", "cortex-a72"]);
            "ttyAMA0"
        } else {
            // A clock that counts instructions has no jitter for the kernel to seed its random numbers from.
            // Without instructions for AES, QUIC's cipher would take most of that clock.
            qemu.args(["-cpu", "qemu64,+rdrand,+aes,+pclmulqdq,+ssse3,+sse4.1,+sse4.2"]);
            "ttyS0"
        };
        // Some kernels panic with two emulated cores.
        qemu.args(["-accel", "tcg", "-smp", "1", "-m", "2G", "-nic", "none"]);
        if clock != Clock::Real {
            let sleep = if clock == Clock::Instructions { "off" } else { "on" };
            qemu.args(["-icount", &format!("shift=0,sleep={sleep}")]);
        }
        if let System::Systemd(disk) = &self.system {
            let disk = disk.display().to_string().replace(',', ",,");
            qemu.args(["-drive", &format!("file={disk},format=raw,if=virtio,snapshot=on")]);
        }
        qemu.args(["-display", "none", "-serial", "stdio", "-monitor", "none", "-no-reboot"]);
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.args(["-append", &format!("console={console} {BOOT_OPTIONS}")]);
        qemu.arg("-kernel").arg(self.root.join(format!("boot/vmlinuz-{}", self.release)));
        qemu
    }

    /// Just enough to mount this machine's files. The kernel loads further modules from there.
    fn initramfs(&self, guest: usize, script: &str) -> Result<PathBuf> {
        // Another task may be booting the same kernel.
        let name = format!("guest-{}-{guest}", std::process::id());
        let root = target_dir().join("vm").join(&name);
        let _ = fs::remove_dir_all(&root);
        for folder in ["bin", "sbin", "lib", "host", "proc"] {
            fs::create_dir_all(root.join(folder))?;
        }
        let busybox = match self.is_arm {
            true => self.root.join("bin/busybox"),
            false => find_program("busybox").context("busybox is missing")?,
        };
        fs::copy(busybox, root.join("bin/busybox"))?;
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
        fs::write(root.join("init"), self.init_script(&loads, script))?;
        fs::set_permissions(root.join("init"), PermissionsExt::from_mode(0o755))?;
        let archive = target_dir().join("vm").join(format!("{name}.cpio"));
        let pack = "find . | cpio --quiet --create --format=newc --owner=0:0";
        Command::new("sh")
            .args(["-c", pack])
            .current_dir(&root)
            .stdout(fs::File::create(&archive)?)
            .run()?;
        fs::remove_dir_all(root)?;
        Ok(archive)
    }

    fn init_script(&self, loads: &str, script: &str) -> String {
        let (kernel, shared) =
            (quote(&self.root), [workspace(), &target_dir(), &self.root].map(quote).join(" "));
        let share = format!(
            "for folder in {shared}; do mkdir -p \"/new$folder\"; mount --bind \"/host$folder\" \"/new$folder\"; done"
        );
        let run = |root: &str| {
            format!(
                "mount -t proc proc {root}/proc\nmount -t sysfs sysfs {root}/sys\nmount -t cgroup2 cgroup2 {root}/sys/fs/cgroup\n\
                 mount -t devtmpfs devtmpfs {root}/dev\nmount -t tmpfs tmpfs {root}/run\nln -s /proc/self/fd/1 {root}/dev/stdout\n\
                 PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run chroot {root} /bin/sh -c {}\n\
                 echo \"{EXIT_MARK}$?\"\npoweroff -f\n",
                quote(script)
            )
        };
        let rest = match &self.system {
            System::Host => run("/host"),
            System::Arm64 => format!(
                "modprobe overlay\nmkdir /new /changes\nmount -t tmpfs tmpfs /changes\nmkdir /changes/upper /changes/work\n\
                 mount -t overlay -o lowerdir=/host{kernel},upperdir=/changes/upper,workdir=/changes/work overlay /new\n{share}\n\
                 for file in passwd group; do cp /new/usr/share/base-passwd/$file.master /new/etc/$file; done\n{}",
                run("/new")
            ),
            System::Busybox(files) => {
                let copy = |(file, place): &(PathBuf, &str)| {
                    format!("cp /host{} /new{place}\n", quote(file))
                };
                format!(
                    "mkdir /new\nmount -t tmpfs tmpfs /new\ncd /new\nmkdir -p bin dev etc/init.d proc run sys usr/bin\n\
                     cp /bin/busybox bin\nchroot . /bin/busybox --install /bin\nrm bin/ip bin/tc\n{}{}",
                    files.iter().map(copy).collect::<String>(),
                    run("/new")
                )
            }
            System::Systemd(_) => format!(
                "modprobe -a virtio_blk crc32c_generic ext4\nmkdir -p /new /dev\nmount -t devtmpfs devtmpfs /dev\nmount -t ext4 /dev/vda /new\n{share}\n\
                 ln -s {kernel}/lib/modules /new/lib/modules\necho {} >/new/script\necho {} >/new/etc/systemd/system/script.service\n\
                 exec switch_root /new /lib/systemd/systemd --unit=script.service\n",
                quote(format!(
                    "({script})\necho \"{EXIT_MARK}$?\"\nsystemctl poweroff --force --force"
                )),
                quote(
                    "[Unit]\nWants=multi-user.target\nAfter=multi-user.target\n[Service]\nExecStart=/bin/sh /script\nStandardOutput=tty\nTTYPath=/dev/console"
                ),
            ),
        };
        format!(
            "#!/bin/busybox sh\n/bin/busybox --install -s /bin\nmount -t proc proc /proc\n{loads}\
             mount -t 9p -o trans=virtio,ro,cache=loose,msize=524288 host /host\n\
             for module in tun veth tcp_bbr tcp_dctcp sch_netem; do modprobe $module; done\n{rest}"
        )
    }
}

/// One word to a shell.
pub(crate) fn quote(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

fn tool(name: &str) -> Result<Command> {
    find_program(name).map(Command::new).with_context(|| format!("{name} is missing"))
}
