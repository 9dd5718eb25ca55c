//! A link's rate over time, in mahimahi's format.
//!
//! Each line is a millisecond at which the link can deliver one full packet. The last line gives the
//! length of the trace, which then repeats.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use router_laws::units::{Bytes, Rate};

use super::made_traces::BUILT_IN;

const MOST_FILE_BYTES: u64 = 64 << 20;
const STEP_MS: u32 = 50;

#[derive(Clone, Debug, PartialEq)]
pub struct CapacityTrace {
    /// In milliseconds and in order. The last is above zero.
    deliveries: Arc<[u32]>,
}

impl CapacityTrace {
    /// A replay holds each rate for this long.
    pub const STEP: Duration = Duration::from_millis(STEP_MS as u64);

    /// Reads the file `name` in `folder`, or if there is none, the built-in trace of that name.
    /// An error continues a sentence whose subject is the name.
    pub(super) fn load(name: &str, folder: Option<&Path>) -> Result<Self, String> {
        let Some(path) = folder.map(|folder| folder.join(name)).filter(|path| path.is_file())
        else {
            return match BUILT_IN.iter().find(|(own, _)| *own == name) {
                Some((_, make)) => Self::parse(&make(1)),
                None => Err(format!(
                    "is neither a file, seen from the scenario's folder, nor {}",
                    BUILT_IN.map(|(name, _)| name).join(" or ")
                )),
            };
        };
        let mut bytes = Vec::new();
        (File::open(path).and_then(|file| file.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes)))
            .map_err(|error| format!("cannot be read: {error}"))?;
        if bytes.len() as u64 > MOST_FILE_BYTES {
            return Err(format!("is larger than the limit of {} MiB", MOST_FILE_BYTES >> 20));
        }
        Self::parse(&String::from_utf8_lossy(&bytes))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut deliveries: Vec<u32> = Vec::new();
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty()) {
            let Ok(time) = line.parse() else {
                return Err(format!("has no whole number of milliseconds on line {number}"));
            };
            if deliveries.last().is_some_and(|earlier| *earlier > time) {
                return Err(format!("goes back in time on line {number}"));
            }
            deliveries.push(time);
        }
        match deliveries.last() {
            None | Some(0) => Err("has no length: end it with a time above 0".to_owned()),
            Some(_) => Ok(Self { deliveries: deliveries.into() }),
        }
    }

    /// The rate of the step that holds `time`.
    pub fn at(&self, time: Duration) -> Rate {
        let start = Self::STEP * (time.as_millis() / u128::from(STEP_MS)) as u32;
        self.mean(start..start + Self::STEP)
    }

    /// Never below a frame in each step, because a shaper cannot stand still.
    pub fn mean(&self, span: Range<Duration>) -> Rate {
        let frames = self.delivered_by(span.end) - self.delivered_by(span.start);
        let rate = (Bytes::FULL_FRAME * frames as f64).per(span.end - span.start);
        rate.max(Bytes::FULL_FRAME.per(Self::STEP))
    }

    /// The times before `end` at which the rate becomes another.
    pub fn changes(&self, end: Duration) -> impl Iterator<Item = Duration> {
        let steps = (1..).map(|step| Self::STEP * step).take_while(move |time| *time < end);
        steps.filter(|time| self.at(*time) != self.at(*time - Self::STEP))
    }

    fn delivered_by(&self, time: Duration) -> u128 {
        let length = u128::from(self.deliveries[self.deliveries.len() - 1]);
        let (rounds, rest) = (time.as_millis() / length, time.as_millis() % length);
        let in_rest = self.deliveries.partition_point(|time| u128::from(*time) <= rest);
        rounds * self.deliveries.len() as u128 + in_rest as u128
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_a_full_frame_and_the_trace_repeats() {
        let steady = CapacityTrace::parse("1\n").unwrap();
        assert_eq!(steady.at(Duration::from_secs(9)).bps().round(), 12_112_000.0);
        let uneven = CapacityTrace::parse("0\r\n10\r\n10\r\n50\r\n\r\n120\r\n150").unwrap();
        let frames =
            |ms| uneven.at(Duration::from_millis(ms)).over(CapacityTrace::STEP) / Bytes::FULL_FRAME;
        assert_eq!([0, 60, 149, 150].map(|ms| frames(ms).round()), [3.0, 1.0, 3.0, 3.0]);
    }

    #[test]
    fn a_wrong_trace_is_told_its_line() {
        for (text, expected) in [
            ("1\n2.5\n", "milliseconds on line 2"),
            ("1\n\n-3\n", "milliseconds on line 3"),
            ("5\n4\n", "back in time on line 2"),
            ("0\n0\n", "no length"),
            ("", "no length"),
        ] {
            assert!(CapacityTrace::parse(text).unwrap_err().contains(expected), "{text:?}");
        }
    }

    #[test]
    fn the_walk_steps_each_second_and_spans_its_range() {
        let walk = CapacityTrace::load("random-walk", None).unwrap();
        let times: Vec<Duration> = walk.changes(Duration::from_secs(60)).collect();
        assert!(times.len() > 55 && times.iter().all(|time| time.subsec_nanos() == 0));
        let rates: Vec<f64> = times.iter().map(|time| walk.at(*time).bps() / 1e6).collect();
        assert!(rates.iter().all(|rate| (9.9..100.1).contains(rate)), "{rates:?}");
        // The scenario plays only these.
        let played = &rates[..20];
        assert!(
            played.iter().any(|rate| *rate < 20.0) && played.iter().any(|rate| *rate > 90.0),
            "{rates:.0?}"
        );
    }
}
