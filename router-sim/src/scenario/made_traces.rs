//! The built-in traces, each of a minute. They are made up, and none is a recording.

use std::time::Duration;

use fastrand::Rng;
use router_laws::units::{Bytes, Rate};

use super::CapacityTrace;

type Make = fn(u64) -> String;

pub(super) const BUILT_IN: [(&str, Make); 3] =
    [("random-walk", random_walk), ("lte", lte), ("satellite", satellite)];
const LENGTH: Duration = Duration::from_secs(60);

/// It starts at 55 Mbit/s, moves by up to 30 either way each second, and is reflected at 10 and at 100.
pub fn random_walk(seed: u64) -> String {
    let (mut random, mut next) = (Rng::with_seed(seed), 55.0);
    text(Duration::from_secs(1), |_| {
        let moved = reflected(next + 30.0 * (random.f64() * 2.0 - 1.0), 10.0, 100.0);
        std::mem::replace(&mut next, moved)
    })
}

/// It moves by up to a quarter four times a second, between 5 and 40 Mbit/s.
fn lte(seed: u64) -> String {
    let (mut random, mut level) = (Rng::with_seed(seed), 20_f64.ln());
    text(Duration::from_millis(250), |_| {
        level = reflected(level + 0.25 * (random.f64() * 2.0 - 1.0), 5_f64.ln(), 40_f64.ln());
        level.exp()
    })
}

/// As in a low orbit: every 15 s another satellite gives 20 to 80 Mbit/s, and a fifth of that for its first half
/// second. In between, the rate varies by a tenth.
fn satellite(seed: u64) -> String {
    let (mut random, mut level) = (Rng::with_seed(seed).fork(), 50.0);
    text(Duration::from_millis(500), |start| {
        let is_handover = !start.is_zero() && start.as_millis() % 15_000 == 0;
        if is_handover {
            level = 20.0 + 60.0 * random.f64();
        }
        level * if is_handover { 0.2 } else { 0.9 + 0.2 * random.f64() }
    })
}

fn reflected(value: f64, lowest: f64, highest: f64) -> f64 {
    value.max(2.0 * lowest - value).min(2.0 * highest - value)
}

/// `megabits_from` gives the rate that is held for the time `held` from each start.
fn text(held: Duration, mut megabits_from: impl FnMut(Duration) -> f64) -> String {
    let (held_ms, steps) =
        (held.as_millis() as u32, held.div_duration_f64(CapacityTrace::STEP) as u32);
    let mut text = String::new();
    for start in (0..).map(|turn| held * turn).take_while(|start| *start < LENGTH) {
        // Whole frames in each step, so that a replay is level meanwhile.
        let in_step = Rate::from_bps(megabits_from(start) * 1e6).over(CapacityTrace::STEP)
            / Bytes::FULL_FRAME;
        let frames = in_step.round() as u32 * steps;
        let time = |frame: u32| start.as_millis() as u32 + (frame * held_ms).div_ceil(frames);
        text.extend((1..=frames).map(|frame| format!("{}\n", time(frame))));
    }
    text
}
