//! The trade between utilization and surges, from section 1.3 of Kelly and Raina, "Explicit
//! Congestion Control: charging, fairness and admission management".

/// A utilization target for `rcp`, and what follows from it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    pub utilization: f64,
    /// The sudden increase in the number of flows, as a part of it, that just fills the link.
    pub surge: f64,
    /// The queue term that gives this utilization with Poisson traffic.
    pub b: f64,
}

impl Plan {
    pub fn for_surge(surge: f64) -> Self {
        let utilization = 1.0 / peak_load(surge);
        // (1.9) with (1.8), at σ = 1.
        Self { utilization, surge, b: 2.0 * (1.0 - utilization).powi(2) / utilization }
    }

    /// `utilization` must be from 0.01 to 1.
    pub fn for_utilization(utilization: f64) -> Self {
        // Bisection on ln(1 + surge), which is less than the peak load.
        let (mut low, mut high) = (0.0, 1.0 / utilization);
        for _ in 0..100 {
            let middle: f64 = (low + high) / 2.0;
            *(if peak_load(middle.exp_m1()) * utilization < 1.0 { &mut low } else { &mut high }) =
                middle;
        }
        Self { utilization, ..Self::for_surge(low.exp_m1()) }
    }
}

/// (1.16): the load in the round trip after a surge, over the load before.
fn peak_load(surge: f64) -> f64 {
    1.0 / (1.0 + surge) + surge.ln_1p()
}
