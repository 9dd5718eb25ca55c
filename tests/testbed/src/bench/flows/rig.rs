//! One link's programs, with a driver in front of each.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, ProgramArray};
use aya::programs::{Program, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use router_common::maps::Slots;
use router_kernel::datapath::{Bank, GroupTable, ProgramKind, Room, Totals, publish};
use router_kernel::objects::{DRIVE, ROUTER, program, take_map};
use router_laws::link::groups::{Grant, GroupId};
use router_laws::link::{Share, Signal};
use router_laws::units::{Bytes, Rate};
use testbed::probe::time_run;

use super::script::{Part, Script};
use crate::bench::references::References;

/// The first subscriber's, as the driver has it.
pub(super) const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
/// No flow comes near it.
const SHARE: Rate = Rate::from_bps(1e12);

pub(super) struct Rig {
    pub bank: Bank,
    /// The runs of one proof that may have done other work.
    pub allowed_misses: u64,
    /// For the link's own program, and for that of its answers.
    drivers: [Driver; 2],
}

struct Driver {
    object: Ebpf,
    name: String,
    next: ProgramArray<MapData>,
    references: References,
}

impl Rig {
    /// Each of the `subscribers` has one address, and a group.
    pub(super) fn new(kind: ProgramKind, flows: u32, subscribers: u32) -> Result<Self> {
        let groups = if subscribers == 0 { 0 } else { subscribers + 1 };
        let mut bank = Bank::load_from(
            ROUTER,
            kind,
            Room { flows, groups, slots: Slots(1), is_bridged: false },
        )?;
        bank.occupy(0);
        if let Some(table) = bank.groups() {
            let (drop_chance, rate_limited_drop_chance) = Default::default();
            let grant = Grant {
                level: SHARE,
                most: SHARE,
                drop_chance,
                rate_limited_drop_chance,
                is_capped: true,
            };
            for number in 1..=subscribers {
                let address = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + number - 1);
                table.route(ipnet::IpNet::V4(address.into()), GroupId(number))?;
                table.reset(GroupId(number), &grant);
            }
        }
        let mut rig = Self {
            bank,
            allowed_misses: 0,
            drivers: [Driver::new(kind)?, Driver::new(ProgramKind::Tc)?],
        };
        for part in [Part::Data, Part::Acknowledgement] {
            rig.lead_to_link(part)?;
        }
        Ok(rig)
    }

    pub(super) fn set_share(&mut self, share: Share) -> Result<()> {
        let (signal, state) =
            (Signal { share: Some(share), ..Signal::default() }, self.bank.state(0));
        publish(state, &signal, state.price_word());
        Ok(self.bank.heartbeat()?)
    }

    pub(super) fn totals(&self) -> Totals {
        self.bank.totals(0)
    }

    /// The packets that groups have counted since the last call.
    pub(super) fn take_group_packets(&self) -> u64 {
        let count = |table: &Arc<GroupTable>| {
            (1..table.room()).map(|id| table.take_counts(GroupId(id)).passed_packets).sum()
        };
        self.bank.groups().map_or(0, count)
    }

    pub(super) fn driver(&self, part: Part) -> Result<&Program> {
        self.drivers[usize::from(part.is_receivers())].program()
    }

    /// Nanoseconds for each of `count` segments, with the driver's.
    pub(super) fn play(&self, script: &Script, part: Part, turn: u32, count: u32) -> Result<f64> {
        Ok(time_run(self.driver(part)?, &script.frame(part, turn), count)?.as_nanos() as f64)
    }

    /// The nanoseconds of the empty program, and those that the driver adds to any.
    pub(super) fn baseline(&mut self, script: &Script, part: Part, count: u32) -> Result<[f64; 2]> {
        let driver = &mut self.drivers[usize::from(part.is_receivers())];
        let empty = driver.references.program("empty")?;
        let alone = time_run(empty, &script.frame(part, 0), count)?.as_nanos() as f64;
        driver.next.set(0, empty.fd()?, 0)?;
        let driven = self.play(script, part, 0, count)?;
        self.lead_to_link(part)?;
        Ok([alone, driven - alone])
    }

    /// Runs `work`, in which the link must handle `count` such frames as those of open windows.
    pub(super) fn proving<T>(
        &self,
        (part, frame): (Part, &[u8]),
        count: u32,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let before = self.totals();
        let result = work()?;
        let new = self.totals().since(&before);
        let done =
            if part == Part::Data { new.timed_bytes / frame.len() as u64 } else { new.windowed };
        let is_done =
            u64::from(count).checked_sub(done).is_some_and(|short| short <= self.allowed_misses);
        ensure!(is_done, "only {done} of {count} runs did the work: {new:?}");
        Ok(result)
    }

    fn lead_to_link(&mut self, part: Part) -> Result<()> {
        let own =
            if part.is_receivers() { self.bank.answering_program() } else { self.bank.program() };
        Ok(self.drivers[usize::from(part.is_receivers())].next.set(0, own.fd()?, 0)?)
    }
}

impl Driver {
    fn new(kind: ProgramKind) -> Result<Self> {
        let (mut object, name) =
            (EbpfLoader::new().btf(None).load(DRIVE)?, format!("drive_{}", kind.name()));
        match kind {
            ProgramKind::Tc => program::<SchedClassifier>(&mut object, &name)?.load()?,
            ProgramKind::Xdp => program::<Xdp>(&mut object, &name)?.load()?,
        }
        let next = take_map(&mut object, &format!("NEXT_{}", kind.name().to_uppercase()))?;
        Ok(Self { object, name, next, references: References::load(kind)? })
    }

    fn program(&self) -> Result<&Program> {
        self.object.program(&self.name).context("it was loaded")
    }
}

pub(super) fn ample_share() -> Share {
    let plenty = Bytes::new(1e6);
    Share {
        rate: SHARE,
        policed_rate: SHARE,
        burst: plenty,
        growth: plenty,
        lowers_windows: true,
        drops: true,
        ..Share::default()
    }
}
