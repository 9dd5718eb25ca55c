//! Whole packets through a veth router on one core, which also generates and receives them.

mod router;

use anyhow::Result;
use testbed::frames::Frame;
use testbed::generator::{Generator, Sizes};

use self::router::{Program, Router, Source};
use super::{Figure, Target, interleave};

/// Within a round the routers take short turns, because the machine's speed drifts.
const TURNS: usize = 20;
const FRAMES_PER_TURN: u32 = 1200;
/// The check sequence, the preamble and the gap between frames.
const WIRE_OVERHEAD: usize = 24;

/// Packets a second in each round, for each of [`Program::ALL`].
struct Rates(Vec<Vec<f64>>);

pub(super) fn measure(rounds: usize) -> Result<Vec<Figure>> {
    let source = if Generator::new(Sizes::Smallest, &Frame::default())?.is_allowed()? {
        Source::LiveFrames
    } else {
        println!("\nThis kernel refuses XDP live frames, so a packet socket sends them.");
        Source::Socket
    };
    let routers: Vec<Router> =
        Program::ALL.iter().map(|program| Router::new(*program, source)).collect::<Result<_>>()?;
    let mut figures = Vec::new();
    for (sizes, label) in
        [(Sizes::Smallest, "64 B"), (Sizes::Mixed, "mixed"), (Sizes::Largest, "1500 B")]
    {
        let mut generator = Generator::new(sizes, &Frame::default())?;
        let mut rates = Rates(vec![Vec::new(); routers.len()]);
        for _ in 0..7 * rounds {
            let round = round(&routers, &mut generator)?;
            rates.0.iter_mut().zip(round).for_each(|(rates, rate)| rates.push(rate));
        }
        let labelled =
            |figure: Figure| Figure { name: format!("{label}: {}", figure.name), ..figure };
        figures.extend(rates.comparisons().chain(rates.line_rates(sizes)).map(labelled));
    }
    Ok(figures)
}

/// Each router's packets a second.
fn round(routers: &[Router], generator: &mut Generator) -> Result<Vec<f64>> {
    let before: Vec<u64> = routers.iter().map(Router::handled).collect::<Result<_>>()?;
    let seconds = interleave(routers, TURNS, |router| router.offer(generator, FRAMES_PER_TURN))?;
    let offered = TURNS as u64 * u64::from(FRAMES_PER_TURN);
    let rate = |((router, before), seconds): ((&Router, u64), Vec<f64>)| {
        Ok(router.handled_since(before, offered)? as f64 / seconds.iter().sum::<f64>())
    };
    routers.iter().zip(before).zip(seconds).map(rate).collect()
}

impl Rates {
    fn of(&self, program: Program) -> &[f64] {
        &self.0[program as usize]
    }

    fn comparisons(&self) -> impl Iterator<Item = Figure> {
        let rates = Program::ALL.map(|program| {
            Figure::new(program.name(), "Mpps", self.of(program).iter().map(|rate| rate / 1e6))
        });
        let ratios = [
            ("tc over the empty program", Program::OursTc, Program::EmptyTc, 0.95),
            ("tc over nftables", Program::OursTc, Program::Nftables, 1.0),
            ("XDP over the empty program", Program::OursXdp, Program::EmptyXdp, 0.95),
            ("XDP over nftables", Program::OursXdp, Program::Nftables, 1.0),
        ]
        .map(|(name, ours, other, least)| {
            Figure::ratio(name, self.of(ours), self.of(other)).against(Target::AtLeast(least))
        });
        rates.into_iter().chain(ratios)
    }

    fn line_rates(&self, sizes: Sizes) -> [Figure; 2] {
        let wire_bits = sizes.frame_lengths().map(|length| (length + WIRE_OVERHEAD) as f64 * 8.0);
        let mean_gigabits = wire_bits.iter().sum::<f64>() / wire_bits.len() as f64 / 1e9;
        let measured = self.of(Program::OursTc).iter();
        let alone = (measured.clone().zip(self.of(Program::Discard)))
            .map(|(rate, generated)| mean_gigabits / (rate.recip() - generated.recip()));
        [
            Figure::new("line rate under tc", "Gbit/s", measured.map(|rate| rate * mean_gigabits)),
            Figure::new("the same, less the generator's time", "Gbit/s", alone),
        ]
    }
}
