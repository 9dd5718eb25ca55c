//! Measures how long the cores stand still, as they do when a hypervisor runs something else.
//!
//! A shaper stops during a stall, and its queue grows where no daemon can see it.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::awake::{Awake, MOST_CORES, stolen_time};
use crate::namespace::joined;
use crate::process::{pin_to_one_core, run_first};

const NAP: Duration = Duration::from_millis(1);
/// A shaper's bucket covers a wake-up that is less late.
const LEAST_GAP: Duration = Duration::from_micros(500);
/// A machine has stalled if one gap is this long, or if gaps or the hypervisor take this part of a
/// core's time.
const STALLING_GAP: Duration = Duration::from_millis(3);
const STALLING_PART: f64 = 0.01;
/// Gaps for this part of the time are the kernel's work on our own packets, which excuses nothing.
/// That work never makes a gap as long as the next.
const BUSY_PART: f64 = 0.05;
const LONGEST_BUSY_GAP: Duration = Duration::from_millis(20);

/// When flows have run since the latest watch began.
static RUNS: Mutex<Vec<Range<Instant>>> = Mutex::new(Vec::new());

/// A sleeper on each core, ahead of every other thread.
pub struct Watch {
    stop: Arc<AtomicBool>,
    sleepers: Vec<JoinHandle<Vec<Range<Instant>>>>,
    start: Instant,
    stolen_before: Duration,
    _awake: Awake,
}

#[derive(Clone, Copy, Debug)]
pub struct Stalls {
    longest: Duration,
    /// As parts of one core's time.
    in_gaps: f64,
    stolen: f64,
}

impl Watch {
    pub fn start() -> Self {
        take_runs();
        let stop = Arc::new(AtomicBool::new(false));
        let sleeper = |rank| {
            let stop = stop.clone();
            thread::spawn(move || find_gaps(rank, &stop))
        };
        Self {
            _awake: Awake::keep(),
            sleepers: (0..MOST_CORES).map(sleeper).collect(),
            stop,
            start: Instant::now(),
            stolen_before: stolen_time(),
        }
    }

    /// If scenarios ran, only gaps during their flows count. Building a network makes gaps of its own.
    pub fn finish(mut self) -> Stalls {
        self.stop.store(true, Relaxed);
        let (whole, mut runs) = (self.start..Instant::now(), take_runs());
        if runs.is_empty() {
            runs.push(whole.clone());
        }
        let length = |span: &Range<Instant>| span.end - span.start;
        let gaps: Vec<Duration> =
            (self.sleepers.drain(..).flat_map(|sleeper| joined(sleeper.join())))
                .filter(|gap| runs.iter().any(|run| gap.start < run.end && run.start < gap.end))
                .map(|gap| length(&gap))
                .collect();
        Stalls {
            longest: gaps.iter().copied().max().unwrap_or_default(),
            in_gaps: gaps.iter().sum::<Duration>().div_duration_f64(runs.iter().map(length).sum()),
            stolen: (stolen_time() - self.stolen_before).div_duration_f64(length(&whole)),
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Stalls {
    pub fn are_measurable(&self) -> bool {
        let is_busy = self.in_gaps >= BUSY_PART && self.longest < LONGEST_BUSY_GAP;
        let has_gaps = self.longest >= STALLING_GAP || self.in_gaps >= STALLING_PART;
        self.stolen >= STALLING_PART || (has_gaps && !is_busy)
    }
}

impl fmt::Display for Stalls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (longest, in_gaps, stolen) = (self.longest, self.in_gaps * 100.0, self.stolen * 100.0);
        write!(f, "longest gap {longest:.1?}, {in_gaps:.2}% of a core in gaps, {stolen:.2}% stolen")
    }
}

pub(crate) fn note_run(span: Range<Instant>) {
    RUNS.lock().unwrap_or_else(PoisonError::into_inner).push(span);
}

fn take_runs() -> Vec<Range<Instant>> {
    std::mem::take(&mut RUNS.lock().unwrap_or_else(PoisonError::into_inner))
}

/// From when the sleeper should have woken until it did. Without its priority it would see only
/// that the core is busy, so it then finds nothing.
fn find_gaps(rank: usize, stop: &AtomicBool) -> Vec<Range<Instant>> {
    let mut gaps = Vec::new();
    if pin_to_one_core(rank).is_err() || !run_first() {
        return gaps;
    }
    let mut woke = Instant::now();
    while !stop.load(Relaxed) {
        let due = woke + NAP;
        thread::sleep(NAP);
        woke = Instant::now();
        if woke - due >= LEAST_GAP {
            gaps.push(due..woke);
        }
    }
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_gap_or_theft_is_a_stall_and_a_busy_kernel_is_not() {
        let stalled = |longest_ms, in_gaps, stolen| {
            Stalls { longest: Duration::from_millis(longest_ms), in_gaps, stolen }.are_measurable()
        };
        assert!(stalled(4, 0.001, 0.0) && stalled(1, 0.0, 0.02) && stalled(40, 0.13, 0.0));
        assert!(!stalled(2, 0.002, 0.007) && !stalled(7, 0.13, 0.004));
    }
}
