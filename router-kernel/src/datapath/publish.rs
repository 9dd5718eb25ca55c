//! Writes a law's signal in the form that the programs read.

use router_common::maps::{CERTAIN, LinkState, PriceWord, STEP_FRACTION_BITS, Thresholds, mode};
use router_common::packet::Ecn;
use router_common::record::WirePrice;
use router_laws::link::{Combine, Odds, Signal};
use router_laws::{Price, Probability};

/// Makes `signal` the link's. `seen` is the price word that the law was last told of: its requests
/// are now part of the price, and any that came since stay pending.
pub fn publish(state: &LinkState, signal: &Signal, seen: PriceWord) {
    let mut bits = 0;
    let mut price = 0;
    if let Some(stamp) = signal.stamp {
        bits |= match stamp.combine {
            Combine::Add => mode::ADD_PRICE,
            Combine::Raise => mode::RAISE_PRICE,
        };
        price = wire(stamp.price);
        let step =
            stamp.steps.per_weight.min(Price::WIRE_MAX).wire() * f64::from(1 << STEP_FRACTION_BITS);
        state.step.set(step.round() as u64);
        state.allowance.set(wire(stamp.steps.allowance));
        state.floor.set(wire(stamp.floor).max(1));
    }
    state.price.fetch_add(PriceWord::new(WirePrice(price), 0).0.wrapping_sub(seen.0));
    if set_thresholds(&state.recorded, &signal.marking.recorded) {
        bits |= mode::SIGNAL_RECORDED;
    }
    if set_thresholds(&state.plain, &signal.marking.plain) {
        bits |= mode::SIGNAL_PLAIN;
    }
    state.mode.set(bits);
}

fn wire(price: Price) -> u32 {
    price.wire().round() as u32
}

/// Returns whether anything can happen to a packet.
fn set_thresholds(thresholds: &Thresholds, odds: &Odds) -> bool {
    let police = odds.police.get();
    let after_policing = |chance: Probability| {
        ((police + (1.0 - police) * chance.get()) * f64::from(CERTAIN)).ceil() as u32
    };
    thresholds.police.set(after_policing(Probability::ZERO));
    for (ecn, chance) in [
        (Ecn::NotEct, odds.drop_unmarkable),
        (Ecn::Ect0, odds.mark_classic),
        (Ecn::Ect1, odds.mark_scalable),
        (Ecn::Ce, Probability::ZERO),
    ] {
        thresholds.signal[ecn as usize].set(after_policing(chance));
    }
    *odds != Odds::default()
}
