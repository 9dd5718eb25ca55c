//! What each device has lately carried, by the kernel's own counters.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use router_kernel::datapath::Direction;

/// Some drivers update their counters only this often.
const PERIOD: Duration = Duration::from_secs(2);

/// The control loop reads them, so only a new device takes an allocation.
pub(super) struct DeviceCounters {
    /// The start and the end of the last period.
    times: [Instant; 2],
    /// By name. One that is no text is left out.
    devices: HashMap<String, Device>,
    table: Vec<u8>,
}

struct Device {
    /// Received and sent, at each of the two times.
    bytes: [[u64; 2]; 2],
    listed: Instant,
}

impl DeviceCounters {
    pub(super) fn new(now: Instant) -> Self {
        let mut counters = Self { times: [now; 2], devices: HashMap::new(), table: Vec::new() };
        counters.read(now);
        counters
    }

    /// Returns whether a period has ended.
    pub(super) fn read_if_due(&mut self, now: Instant) -> bool {
        (now >= self.times[1] + PERIOD).then(|| self.read(now)).is_some()
    }

    /// Netlink would wait for a lock that a driver can hold for long.
    fn read(&mut self, now: Instant) {
        let mut table = std::mem::take(&mut self.table);
        table.clear();
        let _ = File::open("/proc/thread-self/net/dev")
            .and_then(|mut file| file.read_to_end(&mut table));
        self.note(now, table.split(|byte| *byte == b'\n').filter_map(row));
        self.table = table;
    }

    pub(super) fn note<'a>(
        &mut self,
        now: Instant,
        rows: impl Iterator<Item = (&'a str, [u64; 2])>,
    ) {
        self.times = [self.times[1], now];
        for (name, bytes) in rows {
            match self.devices.get_mut(name) {
                Some(device) => *device = Device { bytes: [device.bytes[1], bytes], listed: now },
                None => drop(
                    self.devices.insert(name.to_owned(), Device { bytes: [bytes; 2], listed: now }),
                ),
            }
        }
        self.devices.retain(|_, device| device.listed == now);
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        self.devices.contains_key(name)
    }

    /// In bits a second, over the last period.
    pub(super) fn rate_of(&self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / (self.times[1] - self.times[0]).as_secs_f64()
    }

    pub(super) fn rate(&self, name: &str, direction: Direction) -> f64 {
        let column = usize::from(direction == Direction::Egress);
        let carried =
            |device: &Device| device.bytes[1][column].saturating_sub(device.bytes[0][column]);
        self.rate_of(self.devices.get(name).map_or(0, carried))
    }

    pub(super) fn sum(&self, names: &[String], direction: Direction) -> f64 {
        names.iter().map(|name| self.rate(name, direction)).sum()
    }
}

fn row(line: &[u8]) -> Option<(&str, [u64; 2])> {
    let (name, numbers) = str::from_utf8(line).ok()?.split_once(':')?;
    let mut numbers = numbers.split_whitespace();
    Some((name.trim_start(), [numbers.next()?.parse().ok()?, numbers.nth(7)?.parse().ok()?]))
}
