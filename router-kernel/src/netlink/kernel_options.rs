//! Which of the kernel's optional parts are missing. A small system has no `/proc/config.gz`, and a module that
//! was built need not be installed, so each part is asked for.

use std::panic::resume_unwind;
use std::{io, thread};

use nix::sched::{CloneFlags, unshare};

use super::qdisc_spec::QdiscSpec;
use super::{Conntrack, Netlink, ROOT};
use crate::Result;
use crate::error::Doing;

const LOOPBACK: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KernelOption {
    Clsact,
    BpfFilter,
    Fq,
    Tbf,
    ConnectionList,
    ConnectionNews,
}

impl KernelOption {
    /// It asks in a network namespace of its own, which takes `CAP_SYS_ADMIN`.
    pub fn missing() -> Result<Vec<Self>> {
        let apart = || {
            unshare(CloneFlags::CLONE_NEWNET).doing("make a network namespace")?;
            Self::missing_here()
        };
        thread::spawn(apart).join().unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn missing_here() -> Result<Vec<Self>> {
        let mut netlink = Netlink::open()?;
        // The kernel looks for the kind before it reads the settings.
        let is_unknown = |answer: io::Result<()>| {
            answer.is_err_and(|error| error.raw_os_error() == Some(libc::ENOENT))
        };
        let [fq, tbf] = ["fq", "tbf"].map(|kind| {
            is_unknown(netlink.replace_qdisc(LOOPBACK, &QdiscSpec::new(kind, ROOT, 0, Vec::new())))
        });
        let clsact = is_unknown(netlink.add_clsact(LOOPBACK));
        let filter = !clsact && is_unknown(netlink.add_empty_filter(LOOPBACK));
        let list = Conntrack::open().and_then(|mut all| all.visit_all(drop)).is_err();
        let news = Conntrack::is_loaded() && !Conntrack::can_send_news();
        let all = [
            (Self::Clsact, clsact),
            (Self::BpfFilter, filter),
            (Self::Fq, fq),
            (Self::Tbf, tbf),
            (Self::ConnectionList, list),
            (Self::ConnectionNews, news),
        ];
        Ok(all
            .into_iter()
            .filter_map(|(option, is_missing)| is_missing.then_some(option))
            .collect())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Clsact => "CONFIG_NET_SCH_INGRESS",
            Self::BpfFilter => "CONFIG_NET_CLS_BPF",
            Self::Fq => "CONFIG_NET_SCH_FQ",
            Self::Tbf => "CONFIG_NET_SCH_TBF",
            Self::ConnectionList => "CONFIG_NF_CT_NETLINK",
            Self::ConnectionNews => "CONFIG_NF_CONNTRACK_EVENTS",
        }
    }

    pub fn module(self) -> Option<&'static str> {
        match self {
            Self::Clsact => Some("sch_ingress"),
            Self::BpfFilter => Some("cls_bpf"),
            Self::Fq => Some("sch_fq"),
            Self::Tbf => Some("sch_tbf"),
            Self::ConnectionList => Some("nf_conntrack_netlink"),
            Self::ConnectionNews => None,
        }
    }
}
