//! One loaded copy of the router's object: a program and its maps.

use aya::maps::{MapData, ProgramArray};
use aya::programs::{Program, ProgramError, SchedClassifier, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use router_common::maps::{LinkState, PriceWord, SLOTS};
use router_common::record::WirePrice;

use super::Totals;
use super::mapped::Mapped;
use crate::Result;
use crate::error::Doing;
use crate::objects::{ROUTER, program, take_map};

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
    mapped: Mapped,
    occupied: Vec<bool>,
    /// Keeps `router_tc_filter` pointing at the program.
    filter_target: Option<ProgramArray<MapData>>,
    logger: Option<EbpfLogger<&'static dyn log::Log>>,
}

impl Bank {
    pub fn load(kind: ProgramKind) -> Result<Self> {
        Self::load_from(ROUTER, kind)
    }

    /// `compiled` must have the programs and maps of the embedded object.
    pub fn load_from(compiled: &[u8], kind: ProgramKind) -> Result<Self> {
        // The level is a constant to the verifier, which removes the diagnostics that are off.
        let level = log::max_level() as u8;
        let cpus = cpu_numbers().map_err(|(_, error)| error).doing("count the CPUs")?;
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("COUNTERS", cpus * SLOTS)
            .override_global("AYA_LOG_LEVEL", &level, true)
            .load(compiled)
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
        let mut bank = Self {
            kind,
            mapped: Mapped::new(&object, cpus)?,
            object,
            occupied: vec![false; SLOTS as usize],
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
        self.occupied[slot as usize] = true;
        let state = self.state(slot);
        state.mode.set(0);
        state.price.set(PriceWord::new(WirePrice(0), 0).0);
        state.random_step.set(fastrand::u64(..) | 1);
    }

    pub fn state(&self, slot: u32) -> &LinkState {
        self.mapped.state(slot)
    }

    pub fn totals(&self, slot: u32) -> Totals {
        self.mapped.totals(slot)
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
        !self.occupied[slot as usize]
    }

    pub(super) fn vacate(&mut self, slot: u32) {
        self.state(slot).mode.set(0);
        self.occupied[slot as usize] = false;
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

/// One more than the highest number that a CPU can have. The numbering may have gaps.
fn cpu_numbers() -> Result<u32, (&'static str, std::io::Error)> {
    let possible = aya::util::nr_cpus()? as u32;
    Ok(aya::util::online_cpus()?.into_iter().map(|cpu| cpu + 1).fold(possible, u32::max))
}
