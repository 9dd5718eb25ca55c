//! Random networks, for tests and benchmarks.

use std::fmt::Write;

/// The text of a scenario in which every flow crosses one to four links with `law`. Capacities run
/// from 50 to 500 Mbit/s, delays from 1 to 10 ms, and weights from 1 to 4.
pub fn random(seed: u64, links: usize, flows: usize, law: &str, duration: &str) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut text = format!("duration = {duration:?}\n");
    for link in 0..links {
        let (capacity, delay) = (random.u32(50..=500), random.u32(1..=10));
        let _ = writeln!(
            text,
            "[[link]]\nname = \"{link}\"\ncapacity = \"{capacity}mbit\"\ndelay = \"{delay}ms\"\nlaw = {law:?}"
        );
    }
    for flow in 0..flows {
        let mut path = Vec::new();
        for _ in 0..random.usize(1..=4) {
            let link = random.usize(..links).to_string();
            if !path.contains(&link) {
                path.push(link);
            }
        }
        let _ = writeln!(
            text,
            "[[flow]]\nname = \"{flow}\"\npath = {path:?}\nweight = {}",
            random.u8(1..=4)
        );
    }
    text
}
