//! No input gives a NaN, an infinity, a negative rate or a panic.
//!
//! The unit types turn a NaN into zero, so each law must also still work afterwards.

use std::num::NonZeroU8;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use router_laws::link::{
    Condition, Controller, Echo, Family, LawChoice, Measurement, QueueSide, RateLimited,
    RoundTrips, Scatter,
};
use router_laws::params::Params;
use router_laws::source::{Path, SourceChoice, SourceParams};
use router_laws::units::{Bytes, Price, Rate, RateRange};

const LINK_KEYS: &[&str] = &[
    "utilization",
    "a",
    "b",
    "alpha",
    "beta",
    "gamma",
    "phi",
    "target_queue",
    "admission",
    "drop",
    "form",
    "taps",
    "mu",
    "hold",
    "delay",
    "mean_removal",
    "set_point",
    "weights",
    "round_trips",
    "slope",
    "queue_term",
    "rate",
    "mark",
];
const SOURCE_KEYS: &[&str] = &[
    "worth",
    "fairness",
    "full_rate",
    "slope",
    "alpha",
    "bottlenecks",
    "utility",
    "patience",
    "longest_rtt",
    "phi",
    "window",
];
const VALUES: &[&str] = &[
    "0",
    "1",
    "1e-300",
    "0.5",
    "1.0000001",
    "5",
    "31",
    "1e300",
    "0s",
    "1ns",
    "5ms",
    "8000h",
    "1bit",
    "10mbit",
    "10tbit",
    "on",
    "off",
    "backlog",
    "leftover",
    "measured",
    "simple",
    "quadratic",
    "alpha-fair",
    "0 1e300 3",
    "1ms 8000h",
];

fn any_number() -> impl Strategy<Value = f64> {
    prop_oneof![
        Just(0.0),
        0.0..1e6,
        (-300.0..300.0).prop_map(|power: f64| 10_f64.powf(power)),
        any::<f64>(),
        Just(f64::NAN),
        Just(f64::INFINITY)
    ]
}

fn any_time() -> impl Strategy<Value = Duration> {
    prop_oneof![Just(0), 1..1000_u64, 1_000_000..5_000_000_u64, 0..40_000_000_000_000_000_u64]
        .prop_map(Duration::from_nanos)
}

fn any_measurement() -> impl Strategy<Value = Measurement> {
    (
        any_time(),
        proptest::array::uniform12(any_number()),
        proptest::option::of((any_time(), any_time())),
        proptest::option::of(any_number()),
    )
        .prop_map(|(elapsed, numbers, round_trips, backlog)| Measurement {
            elapsed,
            recorded: Bytes::new(numbers[0]),
            unknown_rtt: Bytes::new(numbers[1]),
            plain: Bytes::new(numbers[2]),
            timed: Bytes::new(numbers[3]),
            queueing: round_trips.map(|(mean, _)| mean),
            scatter: [round_trips.map_or_else(Scatter::default, |(above, below)| Scatter {
                samples: 7,
                above,
                below,
            }); 2],
            echo: round_trips
                .filter(|_| backlog.is_some())
                .map(|(round_trip, _)| Echo { series: 0, round_trip }),
            opposite: Condition {
                queue: round_trips.map(|(_, longest)| longest).unwrap_or_default(),
                load: Rate::from_bps(numbers[1]),
                strain: numbers[2],
                is_probing: backlog.is_some(),
            },
            excess: Bytes::new(numbers[8]),
            rate_limited: RateLimited { openings: 9, newcomers: 10, acknowledgements: 11 }
                .map(|at| Bytes::new(numbers[at])),
            exempt: Bytes::new(numbers[7]),
            fastest_flow: Rate::from_bps(numbers[4]),
            packets: numbers[5],
            requested_weight: numbers[6],
            handshake_weight: numbers[5],
            acknowledged: Bytes::new(numbers[11]),
            dropped: Bytes::new(numbers[10]),
            round_trips: round_trips.map(|(mean, longest)| RoundTrips { mean, longest }),
            backlog: backlog.map(Bytes::new),
            qdisc_backlog: backlog.is_none().then(|| Bytes::new(numbers[9])),
            demand: round_trips.and(backlog).map(Bytes::new),
            prioritized: Bytes::new(numbers[8]),
            wait: elapsed,
            control: Bytes::new(numbers[8]),
        })
}

/// Whichever of `pairs` the law accepts.
fn accepted<T, E>(pairs: Vec<(&str, &str)>, build: impl Fn(Params) -> Result<T, E>) -> T {
    let mut params = Params::new();
    for (key, value) in pairs {
        let with: Params =
            params.clone().into_iter().chain([(key.to_owned(), value.to_owned())]).collect();
        if build(with.clone()).is_ok() {
            params = with;
        }
    }
    build(params).ok().unwrap()
}

fn any_law() -> impl Strategy<Value = &'static str> {
    select(LawChoice::names().collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn link_laws_give_finite_signals(
        law in any_law(),
        pairs in prop::collection::vec((select(LINK_KEYS), select(VALUES)), 0..80),
        capacities in [8e3..1e13, 8e3..1e6],
        measurements in prop::collection::vec(any_measurement(), 1..40),
    ) {
        let choice = accepted(pairs, |params| LawChoice::new(law, params, Rate::from_bps(capacities[0])));
        let mut controller = Controller::new(&choice, Rate::from_bps(capacities[0]), Duration::from_millis(100));
        let side = if measurements.len() % 2 == 0 { QueueSide::Upstream } else { QueueSide::Downstream };
        controller.find_capacity(RateRange::only(Rate::from_bps(capacities[0])), side);
        for (step, measured) in measurements.iter().enumerate() {
            controller.update(measured);
            if step > 20 && step % 7 == 6 {
                controller.resize(Rate::from_bps(capacities[step % 2]));
            }
            let signal = controller.signal();
            prop_assert!(signal.marking_price.is_finite() && signal.marking_price >= 0.0);
            prop_assert!(signal.fair_rate().is_none_or(|rate| rate.bps().is_finite() && rate.bps() > 0.0));
            prop_assert!(controller.target().bps().is_finite());
        }
    }

    #[test]
    fn default_link_laws_still_answer_an_overload_afterwards(law in any_law(), measurements in prop::collection::vec(any_measurement(), 1..20)) {
        let capacity = Rate::from_bps(1e8);
        let choice = LawChoice::new(law, Params::new(), capacity).unwrap();
        prop_assume!(choice.family() != Family::Fixed);
        let mut controller = Controller::new(&choice, capacity, Duration::from_millis(100));
        for measured in measurements {
        // No record can report more.
        let carried = |rtt: Duration| rtt.min(Duration::from_micros(16 * 65_535));
        let round_trips = measured.round_trips.map(|told| RoundTrips { mean: carried(told.mean), longest: carried(told.longest) });
        controller.update(&Measurement { round_trips, ..measured });
        }
        let (elapsed, rtt) = (Duration::from_millis(50), Duration::from_millis(20));
        let overload = Measurement {
            elapsed,
            recorded: capacity.over(elapsed) * 3.0,
            packets: 1200.0,
            round_trips: Some(RoundTrips { mean: rtt, longest: rtt }),
            ..Measurement::default()
        };
        let is_restraining = |controller: &Controller| {
            controller.signal().fair_rate().map_or(controller.signal().marking_price > 0.1, |rate| rate < capacity * 0.1)
        };
        prop_assert!((0..20_000).any(|_| { controller.update(&overload); is_restraining(&controller) }), "{:?}", controller.signal());
    }

    #[test]
    fn sources_stay_between_their_limits(
        law in select(SourceChoice::names().collect::<Vec<_>>()),
        pairs in prop::collection::vec((select(SOURCE_KEYS), select(VALUES)), 0..60),
        weight in any::<NonZeroU8>(),
        (least, span) in (0.0..1e9, 1.0..1e13),
        steps in prop::collection::vec((any_number(), any_number(), any_time(), any_time(), any::<[u32; 2]>()), 1..40),
    ) {
        let terms = SourceParams { weight, min_rate: Rate::from_bps(least), peak_rate: Rate::from_bps(least + span) };
        let mut source = accepted(pairs, |params| SourceChoice::new(law, params)).start(terms);
        let mut estimator = source.estimator();
        for (stamped, marked, delay, elapsed, counts) in steps {
            let path = Path { stamped: Price::from_seconds_per_bit(stamped), marked, delay };
            for rate in [source.next_rate(&path, elapsed), source.settled_rate(&path)] {
                prop_assert!(terms.min_rate <= rate && rate <= terms.peak_rate, "{rate:?}");
            }
            if let Some(estimator) = &mut estimator {
                estimator.observe(counts[0].into(), counts[1].into(), elapsed);
                prop_assert!(estimator.price().is_finite() && estimator.price() >= 0.0);
            }
        }
    }
}
