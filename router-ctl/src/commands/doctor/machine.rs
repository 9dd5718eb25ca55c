//! The checks of the machine and its kernel.

use anyhow::Result;
use nix::sys::utsname::uname;
use router_daemon::agent::{cgroup, kernel as agent};
use router_kernel::datapath::{Bank, ProgramKind};
use router_kernel::icmp::EchoSocket;
use router_kernel::netlink::KernelOption;
use router_kernel::privilege;

use super::{Finding, Verdict};

const OLDEST_KERNEL: (u32, u32) = (6, 1);
const FIRST_WITH_TCX: (u32, u32) = (6, 6);

pub(super) fn check() -> Result<Vec<Finding>> {
    let release = uname()?.release().to_string_lossy().into_owned();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let mut findings =
        vec![kernel(&release, version), architecture(), privileges(), programs(), cgroups()];
    if privilege::require().is_ok() {
        findings.extend([agent_programs(), echoes()]);
        findings.extend(kernel_options(version >= FIRST_WITH_TCX));
    }
    Ok(findings)
}

fn kernel(release: &str, version: (u32, u32)) -> Finding {
    match version {
        version if version >= FIRST_WITH_TCX => Finding::ok("kernel", format!("Linux {release}")),
        version if version >= OLDEST_KERNEL => {
            Finding::ok("kernel", format!("Linux {release}, where tc links use a clsact filter"))
        }
        _ => Finding::new(
            "kernel",
            Verdict::Problem,
            format!("Linux {release} is too old"),
            "upgrade to 6.1 or later",
        ),
    }
}

fn architecture() -> Finding {
    match std::env::consts::ARCH {
        tested @ ("x86_64" | "aarch64") => Finding::ok("machine", tested.to_owned()),
        other => Finding::new(
            "machine",
            Verdict::Warning,
            format!("router-ctl has never been tested on {other}"),
            "use x86-64 or arm64, or run `cargo xtask test` here first",
        ),
    }
}

fn privileges() -> Finding {
    match privilege::require() {
        Ok(()) => Finding::ok("privileges", "may load and attach programs".to_owned()),
        Err(error) => Finding::of_error("privileges", Verdict::Problem, &error),
    }
}

fn programs() -> Finding {
    if privilege::require().is_err() {
        return Finding::new(
            "programs",
            Verdict::Warning,
            "not tried".to_owned(),
            "run the doctor with sudo",
        );
    }
    match Bank::load(ProgramKind::Tc).and_then(|_| Bank::load(ProgramKind::Xdp)) {
        Ok(_) => Finding::ok("programs", "the kernel accepts the tc and XDP programs".to_owned()),
        Err(error) => {
            let remedy = "use a kernel with CONFIG_BPF_SYSCALL and CONFIG_BPF_JIT, and allow bpf() in any container's policy";
            Finding::new("programs", Verdict::Problem, error.to_string(), remedy)
        }
    }
}

/// A router needs none of them.
fn agent_programs() -> Finding {
    let found = match agent::try_programs() {
        Ok(None) => {
            return Finding::ok("agent", "the kernel accepts all of its programs".to_owned());
        }
        Ok(Some(shortfall)) => shortfall,
        Err(error) => error.to_string(),
    };
    let remedy = "to run the host agent, use a kernel with CONFIG_CGROUP_BPF, CONFIG_DEBUG_INFO_BTF and CONFIG_BPF_JIT";
    Finding::new("agent", Verdict::Warning, found, remedy)
}

fn cgroups() -> Finding {
    match cgroup::mount_point() {
        Ok(path) => Finding::ok("cgroup", format!("version 2 is mounted at {}", path.display())),
        Err(error) => Finding::of_error("cgroup", Verdict::Warning, &error),
    }
}

fn echoes() -> Finding {
    match EchoSocket::open(false) {
        Ok(_) => Finding::ok("echoes", "may send echo requests to find a line's rates".to_owned()),
        Err(error) => Finding::new(
            "echoes",
            Verdict::Warning,
            format!("cannot send echo requests, so only TCP shows a line's rates: {error}"),
            "give the daemon CAP_NET_RAW, or the rates",
        ),
    }
}

fn kernel_options(has_tcx: bool) -> Vec<Finding> {
    let missing = match KernelOption::missing() {
        Ok(missing) => missing,
        Err(error) => {
            let remedy = "run the doctor as root, in a kernel with CONFIG_NET_NS";
            return vec![Finding::new(
                "options",
                Verdict::Warning,
                format!("not tried: {error}"),
                remedy,
            )];
        }
    };
    let finding = |option: KernelOption| {
        let (verdict, loss) = match option {
            KernelOption::Clsact | KernelOption::BpfFilter if has_tcx => return None,
            KernelOption::Clsact | KernelOption::BpfFilter => {
                (Verdict::Problem, "no program can be attached")
            }
            KernelOption::Fq => (Verdict::Warning, "links police, and do not pace"),
            KernelOption::Tbf => (Verdict::Warning, "what leaves an interface cannot be paced"),
            KernelOption::ConnectionList | KernelOption::ConnectionNews => {
                (Verdict::Warning, "all machines behind NAT count as one")
            }
        };
        let remedy = match option.module() {
            Some(module) => {
                format!("install the module {module}, or use a kernel with that option")
            }
            None => "use a kernel with that option".to_owned(),
        };
        Some(Finding::new(
            "options",
            verdict,
            format!("{} is missing, so {loss}", option.name()),
            &remedy,
        ))
    };
    let findings: Vec<Finding> = missing.into_iter().filter_map(finding).collect();
    match findings.is_empty() {
        true => vec![Finding::ok("options", "the kernel has all that a router needs".to_owned())],
        false => findings,
    }
}
