//! The capacity finder, on a line whose real queue it sees only late.

use std::collections::VecDeque;
use std::time::Duration;

use router_laws::link::{Condition, Controller, LawChoice, Measurement, QueueSide, RoundTrips};
use router_laws::units::text::Spelled;
use router_laws::units::{Bytes, Rate, RateRange};

const STEP: f64 = 0.002;
const BUFFER_SECONDS: f64 = 0.3;

/// Rates are in bit/s, and times in seconds.
struct Line {
    controller: Controller,
    side: QueueSide,
    capacity: f64,
    rtt: f64,
    flows: f64,
    /// The most that each flow wants.
    peak: f64,
    /// Delay that all flows meet, and that is not this line's queue.
    elsewhere: f64,
    /// The part of that which the link of the other direction knows to be its queue.
    opposite: f64,
    /// Whether the flows' round trips show the queue. If not, the qdisc may.
    is_timed: bool,
    qdisc: Option<fn(f64) -> f64>,
    queue_bits: f64,
    shares: VecDeque<f64>,
    /// As the flows estimate it, and the least of that since the last baseline.
    measured_delay: f64,
    calmest: (u8, f64),
}

#[derive(Debug)]
struct Seen {
    used: f64,
    median_queue: f64,
    least_estimate: f64,
}

impl Line {
    fn new(told: &str, side: QueueSide, megabits: f64, rtt: f64) -> Self {
        let range = RateRange::read(told).unwrap();
        let law = LawChoice::new("rcp", Default::default(), range.highest()).unwrap();
        let mut controller = Controller::new(&law, range.highest(), Duration::from_millis(100));
        controller.find_capacity(range, side);
        Self {
            controller,
            side,
            capacity: megabits * 1e6,
            rtt,
            flows: 4.0,
            peak: megabits * 1e6 * 4.0,
            elsewhere: 0.0,
            opposite: 0.0,
            is_timed: true,
            qdisc: None,
            queue_bits: 0.0,
            shares: vec![0.0; (rtt / STEP) as usize].into(),
            measured_delay: 0.0,
            calmest: (0, 0.0),
        }
    }

    fn run(&mut self, seconds: f64) -> Seen {
        let steps = (seconds / STEP) as usize;
        let (mut used, mut queues, mut least_estimate) = (0.0, Vec::new(), f64::MAX);
        for _ in 0..steps {
            used += self.step() / self.capacity / steps as f64;
            queues.push(self.queue_bits / self.capacity);
            least_estimate = least_estimate.min(self.controller.capacity().bps());
        }
        queues.sort_by(f64::total_cmp);
        Seen { used, median_queue: queues[steps / 2], least_estimate }
    }

    fn step(&mut self) -> f64 {
        let share = self.controller.signal().share.unwrap();
        self.shares.push_back(share.rate.bps());
        let queue = self.queue_bits / self.capacity;
        // A window covers the round trip without the queue.
        let each = self.shares.pop_front().unwrap().min(self.peak) * self.rtt / (self.rtt + queue);
        let offered = each * self.flows;
        let delivered = (self.queue_bits / STEP + offered).min(self.capacity);
        self.queue_bits =
            (self.queue_bits + (offered - delivered) * STEP).min(self.capacity * BUFFER_SECONDS);

        let error = queue + self.elsewhere - self.measured_delay;
        self.measured_delay +=
            error * if error > 0.0 { 0.25 } else { 0.5 } * STEP / (self.rtt + queue);
        if self.calmest.0 != share.baseline || self.measured_delay < self.calmest.1 {
            self.calmest = (share.baseline, self.measured_delay);
        }
        let load = if self.side == QueueSide::Upstream { delivered } else { offered };
        let bytes = Bytes::new(load * STEP / 8.0);
        let is_timed = self.is_timed && load > 0.0;
        let rtt = Duration::from_secs_f64(self.rtt + self.measured_delay);
        self.controller.update(&Measurement {
            elapsed: Duration::from_secs_f64(STEP),
            plain: bytes,
            timed: if is_timed { bytes } else { Bytes::ZERO },
            acknowledged: Bytes::new(if is_timed { delivered * STEP / 8.0 } else { 0.0 }),
            packets: bytes / Bytes::FULL_FRAME,
            fastest_flow: Rate::from_bps(load / self.flows),
            round_trips: is_timed.then_some(RoundTrips { mean: rtt, longest: rtt }),
            queueing: is_timed
                .then(|| Duration::from_secs_f64(self.measured_delay - self.calmest.1)),
            opposite: Condition {
                queue: Duration::from_secs_f64(self.opposite),
                ..Condition::default()
            },
            qdisc_backlog: self.qdisc.map(|shown| Bytes::new(shown(self.queue_bits / 8.0))),
            ..Measurement::default()
        });
        delivered
    }
}

const SIDES: [QueueSide; 2] = [QueueSide::Upstream, QueueSide::Downstream];

#[track_caller]
fn assert_full_and_short(line: &mut Line, seconds: f64) {
    let seen = line.run(seconds);
    let case = (line.side, line.capacity, line.rtt, line.flows);
    let frame = 1514.0 * 8.0 / line.capacity;
    assert!(seen.used > 0.9 && seen.median_queue < 0.006 + 2.0 * frame, "{case:?}: {seen:.4?}");
}

#[test]
fn it_follows_a_fall_and_a_rise_on_either_side_at_any_rate_and_round_trip() {
    for side in SIDES {
        for (megabits, rtt, flows) in
            [(8.0, 0.03, 1.0), (100.0, 0.01, 4.0), (100.0, 0.1, 20.0), (900.0, 0.03, 4.0)]
        {
            let mut line = Line::new("1mbit..1gbit", side, megabits, rtt);
            line.flows = flows;
            let delay = rtt.max(32.0 * 12_112.0 / (line.capacity / 4.0)) + 0.005;
            for factor in [1.0, 0.25, 4.0] {
                line.capacity *= factor;
                line.run(2.5 + 50.0 * delay);
                assert_full_and_short(&mut line, 2.5 + 50.0 * delay);
            }
        }
    }
}

#[test]
fn a_qdisc_shows_the_capacity_where_no_round_trip_does() {
    let mut line = Line::new("10mbit..120mbit", QueueSide::Downstream, 30.0, 0.03);
    line.is_timed = false;
    line.qdisc = Some(|backlog| backlog);
    for megabits in [30e6, 90e6] {
        line.capacity = megabits;
        line.run(10.0);
        assert_full_and_short(&mut line, 10.0);
    }
}

#[test]
fn a_fixed_capacity_that_is_too_high_is_reported_until_it_is_right() {
    for side in SIDES {
        for megabits in [94.0, 83.0, 25.0] {
            let mut line = Line::new("100mbit", side, megabits, 0.03);
            line.run(6.0);
            assert_full_and_short(&mut line, 4.0);
            let found = line.controller.lower_capacity_found().map(Rate::bps);
            assert!(
                found.is_some_and(|bps| (bps / line.capacity - 1.0).abs() < 0.04),
                "{side:?} at {megabits}: {found:?}"
            );
            line.capacity = 100e6;
            line.run(8.0);
            assert_eq!(line.controller.lower_capacity_found(), None);
            assert_eq!(line.run(4.0).least_estimate, 100e6);
        }
    }
}

#[test]
fn a_fixed_capacity_is_back_at_once_after_the_line_has_stalled() {
    for side in SIDES {
        let mut line = Line::new("100mbit", side, 100.0, 0.03);
        line.run(2.0);
        for megabits in [50e6, 30e6, 100e6] {
            line.capacity = megabits;
            line.run(0.3);
        }
        line.run(0.5);
        assert_eq!(line.run(2.0).least_estimate, 100e6, "{side:?}");
    }
}

#[test]
fn a_longer_route_for_every_flow_costs_only_a_moment() {
    for side in SIDES {
        for told in ["100mbit", "10mbit..120mbit", "80mbit..120mbit"] {
            for longer in [0.012, 0.05, 0.2] {
                let mut line = Line::new(told, side, 100.0, 0.03);
                line.run(4.0);
                line.elsewhere = longer;
                line.run(5.0);
                let seen = line.run(4.0);
                assert!(
                    seen.used > 0.9 && seen.median_queue < 0.01,
                    "{side:?}, {told}, {longer}: {seen:.4?}"
                );
            }
        }
    }
}

#[test]
fn a_queue_in_the_other_direction_lowers_no_estimate_and_hides_no_fall() {
    for side in SIDES {
        for queue in [0.01, 0.03, 0.1] {
            let mut line = Line::new("100mbit", side, 100.0, 0.03);
            line.run(2.0);
            for delay in [queue, 0.0, queue] {
                (line.elsewhere, line.opposite) = (delay, delay);
                assert_eq!(line.run(2.0).least_estimate, 100e6, "{side:?}, {queue}");
            }
            assert_full_and_short(&mut line, 2.0);
            (line.capacity, line.elsewhere, line.opposite) = (40e6, 0.01, 0.01);
            line.run(6.0);
            assert_full_and_short(&mut line, 4.0);
        }
    }
}

#[test]
fn a_low_capacity_is_found_while_the_other_directions_queue_comes_and_goes() {
    for side in SIDES {
        for (queue, spell) in [(0.01, 0.1), (0.015, 0.5), (0.015, 2.0), (0.04, 1.0)] {
            for (told, megabits) in [("100mbit", 85.0), ("10mbit..120mbit", 40.0)] {
                let mut line = Line::new(told, side, megabits, 0.03);
                let spells = (0..(30.0 / spell) as u32).map(|turn| {
                    let delay = queue * f64::from(turn % 2);
                    (line.elsewhere, line.opposite) = (delay, delay);
                    line.run(spell)
                });
                let late: Vec<Seen> = spells.skip((10.0 / spell) as usize).collect();
                let mean =
                    |of: fn(&Seen) -> f64| late.iter().map(of).sum::<f64>() / late.len() as f64;
                let (used, waited) = (mean(|seen| seen.used), mean(|seen| seen.median_queue));
                assert!(
                    used > 0.9 && waited < queue + 0.01,
                    "{side:?}, {queue}, {spell}, {told}: {used}, {waited}"
                );
            }
        }
    }
}

#[test]
fn a_light_load_with_a_queue_of_its_own_leaves_the_capacity_alone() {
    for (told, flows, each) in
        [("100mbit", 1.0, 40e6), ("100mbit", 4.0, 1e6), ("10mbit..100mbit", 1.0, 3e6)]
    {
        let mut line = Line::new(told, QueueSide::Upstream, 100.0, 0.03);
        (line.flows, line.peak) = (flows, each);
        line.run(1.0);
        line.elsewhere = 0.1;
        assert_eq!(line.run(5.0).least_estimate, 100e6, "{told}");
    }
}

#[test]
fn a_backlog_that_waits_for_something_else_is_not_the_links() {
    let mut line = Line::new("100mbit", QueueSide::Downstream, 100.0, 0.03);
    line.qdisc = Some(|backlog| backlog + 500_000.0);
    line.run(4.0);
    assert_full_and_short(&mut line, 4.0);
    assert_eq!(line.controller.lower_capacity_found(), None);
}

#[test]
fn an_estimate_holds_while_nothing_shows_the_queue_and_is_forgotten_if_it_keeps_flows_back() {
    let mut line = Line::new("10mbit..120mbit", QueueSide::Downstream, 40.0, 0.03);
    line.run(4.0);
    line.is_timed = false;
    line.run(1.0);
    let held = line.controller.capacity().bps();
    assert!((38e6..46e6).contains(&held) && line.run(60.0).least_estimate == held, "{held}");
    assert!(line.controller.searches_blindly());
    line.run(65.0);
    assert_eq!(line.controller.capacity().bps(), 120e6);
}

#[test]
fn an_idle_line_goes_back_to_the_best_that_was_confirmed_and_stays_there() {
    for told in ["find", "1mbit..120mbit"] {
        let mut line = Line::new(told, QueueSide::Upstream, 40.0, 0.03);
        line.run(8.0);
        // As if one slow server were all that is in use.
        line.capacity = 10e6;
        line.run(8.0);
        assert!(line.controller.capacity().bps() < 13e6);
        line.flows = 0.0;
        line.run(600.0);
        let [estimate, learned] =
            [Some(line.controller.capacity()), line.controller.learned_capacity()];
        assert!(
            (38e6..42e6).contains(&estimate.unwrap().bps()) && estimate == learned,
            "{estimate:?}"
        );
    }
}

#[test]
fn one_queue_alone_is_not_remembered() {
    let mut line = Line::new("find", QueueSide::Upstream, 40.0, 0.03);
    while line.controller.capacity().bps() > 50e6 {
        line.run(0.1);
    }
    line.flows = 0.0;
    line.run(10.0);
    assert_eq!(line.controller.capacity(), RateRange::ANY.highest());
    assert_eq!(line.controller.learned_capacity(), None);
}
