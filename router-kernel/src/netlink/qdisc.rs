//! Reads the root qdisc of interfaces. Nothing here changes one.

use router_units::{Bytes, Rate};

use super::{Netlink, attribute, text, u32_at, u64_at};
use crate::Result;
use crate::error::Doing;

pub(super) const ROOT: u32 = u32::MAX;
const MESSAGE_HEADER_BYTES: usize = 16;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_CAKE_BASE_RATE64: u16 = 2;

/// A root qdisc. Its counts include those of all qdiscs below it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QdiscStats {
    pub ifindex: u32,
    pub backlog: Bytes,
    pub sent_bytes: u64,
    pub sent_packets: u32,
    pub drops: u32,
}

/// A qdisc, class or filter: a `struct tcmsg` and its attributes.
pub(super) struct TcObject<'a> {
    pub ifindex: u32,
    pub handle: u32,
    pub parent: u32,
    pub info: u32,
    attributes: &'a [u8],
}

impl<'a> TcObject<'a> {
    pub(super) fn parse(message: &'a [u8]) -> Self {
        Self {
            ifindex: u32_at(message, 4),
            handle: u32_at(message, 8),
            parent: u32_at(message, 12),
            info: u32_at(message, 16),
            attributes: message.get(20..).unwrap_or_default(),
        }
    }

    pub(super) fn kind(&self) -> &'a [u8] {
        text(attribute(self.attributes, libc::TCA_KIND))
    }

    fn nested(&self, outer: u16, inner: u16) -> &'a [u8] {
        attribute(self.attributes, outer)
            .and_then(|nest| attribute(nest, inner))
            .unwrap_or_default()
    }

    /// The most that this qdisc or class lets through, in bytes a second, or zero.
    fn limit(&self) -> u64 {
        let option = |kind| self.nested(libc::TCA_OPTIONS, kind);
        // A rate that fits 32 bits is in a `struct tc_ratespec`.
        match self.kind() {
            b"tbf" => {
                u64_at(option(TCA_TBF_RATE64), 0).max(u32_at(option(TCA_TBF_PARMS), 8).into())
            }
            b"htb" => {
                u64_at(option(TCA_HTB_CEIL64), 0).max(u32_at(option(TCA_HTB_PARMS), 20).into())
            }
            b"cake" => u64_at(option(TCA_CAKE_BASE_RATE64), 0),
            _ => 0,
        }
    }
}

impl Netlink {
    /// Passes every interface's root qdisc to `visit`.
    ///
    /// This asks for all because the kernel broadcasts its answer about a single one to every
    /// program that listens for qdisc changes, routing daemons among them.
    pub fn root_qdiscs(&mut self, mut visit: impl FnMut(QdiscStats)) -> Result<()> {
        self.qdiscs(|qdisc| {
            if qdisc.parent != ROOT {
                return;
            }
            let basic = qdisc.nested(libc::TCA_STATS2, TCA_STATS_BASIC);
            let queue = qdisc.nested(libc::TCA_STATS2, TCA_STATS_QUEUE);
            visit(QdiscStats {
                ifindex: qdisc.ifindex,
                backlog: Bytes::new(u32_at(queue, 4).into()),
                sent_bytes: u64_at(basic, 0),
                sent_packets: u32_at(basic, 8),
                drops: u32_at(queue, 8),
            });
        })
    }

    /// The kind of an interface's root qdisc. It is empty while the interface has never been up.
    pub fn root_kind(&mut self, ifindex: u32) -> Result<String> {
        let mut kind = String::new();
        self.qdiscs(|qdisc| {
            if qdisc.ifindex == ifindex && qdisc.parent == ROOT {
                kind = String::from_utf8_lossy(qdisc.kind()).into_owned();
            }
        })?;
        Ok(kind)
    }

    /// The rate that an interface's root qdisc shapes to, if it is tbf, htb or cake.
    pub fn shaped_rate(&mut self, ifindex: u32) -> Result<Option<Rate>> {
        let (mut has_classes, mut bytes_per_second) = (false, 0_u64);
        self.qdiscs(|qdisc| {
            if qdisc.ifindex == ifindex && qdisc.parent == ROOT {
                (has_classes, bytes_per_second) = (qdisc.kind() == b"htb", qdisc.limit());
            }
        })?;
        if has_classes {
            self.class_dump[MESSAGE_HEADER_BYTES + 4..][..4]
                .copy_from_slice(&ifindex.to_ne_bytes());
            let add_top_class = |message: &[u8]| {
                let class = TcObject::parse(message);
                if class.parent == ROOT {
                    bytes_per_second = bytes_per_second.saturating_add(class.limit());
                }
            };
            let sent = self.socket.send(&self.class_dump, 0);
            sent.and_then(|_| self.receive(add_top_class)).doing("read the htb classes")?;
        }
        Ok((bytes_per_second != 0).then(|| Rate::from_bps(bytes_per_second as f64 * 8.0)))
    }

    pub(super) fn qdiscs(&mut self, mut visit: impl FnMut(TcObject<'_>)) -> Result<()> {
        let sent = self.socket.send(&self.qdisc_dump, 0);
        sent.and_then(|_| self.receive(|message| visit(TcObject::parse(message))))
            .doing("read the qdiscs")
    }
}
