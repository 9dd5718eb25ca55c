//! One loaded copy of the router's object: a program and its maps.

use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{Map, MapData, ProgramArray};
use aya::programs::{Program, ProgramError, SchedClassifier, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use memmap2::{MmapOptions, MmapRaw};
use router_common::maps::{Counters, LinkState, PriceWord, SLOTS};
use router_common::record::WirePrice;

use super::Totals;
use crate::error::Doing;
use crate::objects::{ROUTER, program, take_map};
use crate::{Result, syscall};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProgramKind {
    Tc,
    Xdp,
}

impl ProgramKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tc => "tc",
            Self::Xdp => "xdp",
        }
    }

    fn program_name(self) -> &'static str {
        match self {
            Self::Tc => "router_tc",
            Self::Xdp => "router_xdp",
        }
    }
}

pub struct Bank {
    kind: ProgramKind,
    object: Ebpf,
    states: MmapRaw,
    counters: MapData,
    occupied: Vec<bool>,
    cpus: usize,
    /// Every CPU's counters, for every slot up to the last occupied one.
    readings: Vec<Counters>,
    keys: Vec<u32>,
    prefetched: bool,
    /// Keeps `router_tc_filter` pointing at the program.
    filter_target: Option<ProgramArray<MapData>>,
    logger: Option<EbpfLogger<&'static dyn log::Log>>,
}

impl Bank {
    pub fn load(kind: ProgramKind) -> Result<Self> {
        // The level is a constant to the verifier, which removes the diagnostics that are off.
        let level = log::max_level() as u8;
        let mut object = EbpfLoader::new()
            .btf(None)
            .override_global("AYA_LOG_LEVEL", &level, true)
            .load(ROUTER)
            .doing("create the maps (Linux 6.1 or later is needed)")?;
        match kind {
            ProgramKind::Tc => program::<SchedClassifier>(&mut object, kind.program_name())?.load(),
            ProgramKind::Xdp => program::<Xdp>(&mut object, kind.program_name())?.load(),
        }
        .doing("load the datapath (Linux 6.1 or later is needed)")?;
        program::<SchedClassifier>(&mut object, "router_alive")?
            .load()
            .doing("load the expiry timer")?;
        let logger = (log::max_level() >= log::Level::Debug).then(|| EbpfLogger::init(&mut object));

        let (Some(Map::Array(states)), Some(Map::PerCpuArray(counters))) =
            (object.take_map("LINKS"), object.take_map("COUNTERS"))
        else {
            unreachable!("the embedded object has these maps");
        };
        let length = size_of::<LinkState>() * SLOTS as usize;
        let mut bank = Self {
            kind,
            object,
            states: MmapOptions::new()
                .len(length)
                .map_raw(states.fd().as_fd().as_raw_fd())
                .doing("map the links' state")?,
            counters,
            occupied: Vec::new(),
            cpus: aya::util::nr_cpus().map_err(|(_, error)| error).doing("count the CPUs")?,
            readings: Vec::new(),
            keys: Vec::new(),
            prefetched: false,
            filter_target: None,
            logger: logger.transpose().doing("read the programs' diagnostics")?,
        };
        bank.heartbeat()?;
        Ok(bank)
    }

    pub fn kind(&self) -> ProgramKind {
        self.kind
    }

    /// The program that handles packets.
    pub fn program(&mut self) -> &mut Program {
        self.object.program_mut(self.kind.program_name()).expect("`load` has found it")
    }

    /// Resets a slot for a new link.
    pub fn occupy(&mut self, slot: u32) {
        if self.occupied.len() <= slot as usize {
            self.occupied.resize(slot as usize + 1, false);
        }
        self.occupied[slot as usize] = true;
        self.prefetched = false;
        let state = self.state(slot);
        state.mode.set(0);
        state.price.set(PriceWord::new(WirePrice(0), 0).0);
        state.random_step.set(fastrand::u64(..) | 1);
    }

    pub fn state(&self, slot: u32) -> &LinkState {
        assert!(slot < SLOTS);
        // SAFETY: the mapping is an array of `SLOTS` states, whose fields are all shared integers.
        unsafe { &*self.states.as_ptr().cast::<LinkState>().add(slot as usize) }
    }

    pub fn totals(&mut self, slot: u32) -> Result<Totals> {
        let first = if self.prefetched { slot as usize * self.cpus } else { 0 };
        if self.readings.len() < self.cpus {
            self.readings.resize(self.cpus, Counters::default());
        }
        let per_cpu = &mut self.readings[first..][..self.cpus];
        if !self.prefetched {
            // SAFETY: there is a value for every CPU, and counters are plain integers.
            unsafe { syscall::lookup(self.counters.fd().as_fd(), slot, per_cpu) }
                .doing("read the counters")?;
        }
        Ok(Totals::of(per_cpu))
    }

    /// Restarts the timer that silences every link.
    pub fn heartbeat(&mut self) -> Result<()> {
        if let Some(logger) = &mut self.logger {
            logger.flush();
        }
        let alive = self.object.program_mut("router_alive").ok_or(ProgramError::NotLoaded);
        let run = alive.and_then(<&mut SchedClassifier>::try_from).and_then(|alive| {
            alive.test_run(TestRunOptions { data_in: Some(&[0; 64]), ..TestRunOptions::default() })
        });
        let started = run.and_then(|run| match run.return_value.cast_signed() {
            0 => Ok(()),
            code => Err(std::io::Error::from_raw_os_error(-code).into()),
        });
        started.doing("restart the expiry timer")
    }

    pub(super) fn is_free(&self, slot: u32) -> bool {
        self.occupied.get(slot as usize) != Some(&true)
    }

    pub(super) fn vacate(&mut self, slot: u32) {
        self.state(slot).mode.set(0);
        self.occupied[slot as usize] = false;
    }

    pub(super) fn prefetch(&mut self) -> Result<()> {
        let first = self.occupied.iter().position(|occupied| *occupied).unwrap_or(0);
        self.keys.resize(self.occupied.len() - first, 0);
        self.readings.resize(self.occupied.len() * self.cpus, Counters::default());
        let values = &mut self.readings[first * self.cpus..];
        // SAFETY: there is a value for every key and CPU, and counters are plain integers.
        unsafe {
            syscall::lookup_range(self.counters.fd().as_fd(), first as u32, &mut self.keys, values)
        }
        .doing("read the counters")?;
        self.prefetched = true;
        Ok(())
    }

    pub(super) fn discard_prefetched(&mut self) {
        self.prefetched = false;
    }

    /// The entry point for a tc filter, loaded on first use.
    pub(super) fn filter_program(&mut self) -> Result<&mut SchedClassifier> {
        if self.filter_target.is_none() {
            program::<SchedClassifier>(&mut self.object, "router_tc_filter")?
                .load()
                .doing("load the tc filter")?;
            let mut target: ProgramArray<MapData> = take_map(&mut self.object, "FILTER_TARGET")?;
            let datapath = self.program().fd().doing("find the datapath")?;
            target.set(0, datapath, 0).doing("link the tc filter to the datapath")?;
            self.filter_target = Some(target);
        }
        program(&mut self.object, "router_tc_filter")
    }
}
