//! What a line's links and the thread that sends its echo requests tell each other.

use std::io::{PipeWriter, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use router_kernel::datapath::{Direction, FlowTable};
use router_laws::link::Echo;

/// One for each interface.
pub(super) struct Dial {
    /// Zero for the route's.
    pub ifindex: u32,
    /// By direction, as are the next two. In microseconds, or zero for no requests.
    periods: [AtomicU32; 2],
    /// The series above the round trip in microseconds, or zero once it has been taken.
    latest: [AtomicU64; 2],
    pub flows: Mutex<[Option<Flows>; 2]>,
}

/// Where one link's flows are.
#[derive(Clone)]
pub(super) struct Flows {
    pub table: Arc<FlowTable>,
    pub slot: u32,
    pub is_source_far: bool,
}

/// One link's side of it. Its requests end with it.
pub(in crate::daemon) struct EchoLine {
    pub(super) dial: Arc<Dial>,
    pub(super) direction: Direction,
    pub(super) wake: Arc<PipeWriter>,
}

impl Dial {
    pub(super) fn new(ifindex: u32) -> Self {
        Self {
            ifindex,
            periods: Default::default(),
            latest: Default::default(),
            flows: Mutex::default(),
        }
    }

    pub(super) fn period(&self) -> Option<Duration> {
        let wanted =
            self.periods.iter().map(|period| period.load(Relaxed)).filter(|micros| *micros != 0);
        wanted.min().map(|micros| Duration::from_micros(micros.into()))
    }

    pub(super) fn show(&self, series: u16, round_trip: Duration) {
        let word = u64::from(series) << u32::BITS
            | round_trip.as_micros().clamp(1, u32::MAX.into()) as u64;
        self.latest.iter().for_each(|latest| latest.store(word, Relaxed));
    }
}

impl EchoLine {
    /// Asks for one in each `period`, and returns the latest if it is new.
    pub(in crate::daemon) fn exchange(&self, period: Option<Duration>) -> Option<Echo> {
        let (side, micros) =
            (self.direction as usize, period.map_or(0, |period| period.as_micros() as u32));
        if self.dial.periods[side].swap(micros, Relaxed) != micros && micros != 0 {
            // A full pipe has woken the thread already.
            let _ = self.wake.as_ref().write(&[0]);
        }
        let word = self.dial.latest[side].swap(0, Relaxed);
        let round_trip = Duration::from_micros(word & u64::from(u32::MAX));
        (word != 0).then_some(Echo { series: (word >> u32::BITS) as u32, round_trip })
    }
}

impl Drop for EchoLine {
    fn drop(&mut self) {
        self.exchange(None);
        let _ = self.wake.as_ref().write(&[0]);
    }
}
