//! What the kernel tests share.

use std::process::Output;

use router_laws::link::{Combine, Marking, Signal, Stamp, Steps};
use router_laws::{Price, Probability};
use testbed::daemon::Daemon;
use testbed::interrupt::wait_for;
use testbed::line::{Line, RIGHT};
use testbed::namespace::Namespace;
use testbed::probe::{Fate, KINDS, Probe};
use testbed::process::built;

/// The price of 10 Mbit/s, which `FIXED` stamps.
pub(crate) const PRICE: u32 = 3_276_800;
pub(crate) const FIXED: &str = "--capacity 1gbit --law fixed --param rate=10mbit";
/// Each hook, on the interface at which it sees traffic from left to right.
pub(crate) const HOOKS: [&str; 2] = ["--iface out --hook tc", "--iface in --hook xdp"];

pub(crate) fn adding(price: u32) -> Signal {
    let stamp = Stamp {
        combine: Combine::Add,
        price: Price::from_wire(price.into()),
        floor: Price::ZERO,
        steps: Steps::default(),
    };
    Signal { stamp: Some(stamp), ..Signal::default() }
}

pub(crate) fn marking(chance: f64) -> Signal {
    let odds = Marking::mark_or_drop(Probability::new(chance)).recorded;
    Signal { marking: Marking { recorded: odds, plain: odds }, ..Signal::default() }
}

pub(crate) fn each_hook(test: impl Fn(&mut Probe)) {
    for kind in KINDS {
        println!("under {kind:?}");
        test(&mut Probe::new(kind).unwrap());
    }
}

/// What comes out when `frame` meets `signal`, if it is not dropped.
pub(crate) fn through(probe: &mut Probe, signal: &Signal, frame: &[u8]) -> Option<Vec<u8>> {
    probe.signal(signal).unwrap();
    match probe.run(frame).unwrap() {
        Fate::Passed(frame) => Some(frame),
        Fate::Dropped => None,
    }
}

/// The offsets at which two frames differ.
pub(crate) fn differences(before: &[u8], after: &[u8]) -> Vec<usize> {
    assert_eq!(before.len(), after.len());
    (0..before.len()).filter(|&at| before[at] != after[at]).collect()
}

pub(crate) fn fixed_daemon(line: &Line, place: &str) -> Daemon {
    Daemon::start(&line.router, &format!("{place} {FIXED}")).unwrap()
}

pub(crate) fn price(line: &Line) -> Option<u32> {
    line.price(RIGHT[0]).unwrap()
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || Ok(holds().then_some(()))).unwrap();
}

pub(crate) fn router_ctl(namespace: &Namespace, words: &str) -> Output {
    namespace.command(built("router-ctl")).args(words.split_whitespace()).output().unwrap()
}

/// Checks that the command failed with one line, which holds `expected`.
#[track_caller]
pub(crate) fn assert_refused(output: &Output, expected: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
    assert!(
        message.lines().count() == 1 && message.contains(expected),
        "expected {expected:?} in {message:?}"
    );
}

pub(crate) fn has_tcx() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse::<u32>().unwrap());
    (numbers.next(), numbers.next()) >= (Some(6), Some(6))
}
