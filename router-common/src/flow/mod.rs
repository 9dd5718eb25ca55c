//! The flows of a link that carry no trusted record, and how each is held to its share.
//!
//! An entry is one direction of one connection. Its *sender* is the end whose data crosses the link,
//! and its *receiver* the end whose acknowledgements come back. Every field is a relaxed atomic: two
//! CPUs that race can lose a count, but only the window's edge must be exact. docs/mechanism.md has the
//! whole mechanism.

mod answer;
mod aqm;
mod clock;
mod full_segment;
pub mod groups;
mod handshake;
mod key;
mod members;
mod own_clock;
mod pace;
mod pacing;
mod policing;
mod round_trip;
mod sighting;
mod table;
mod track;
mod tuning;
mod window;

pub use self::clock::{Clock, Reading};
use self::groups::Membership;
use self::handshake::Handshake;
pub use self::key::{Address, Key};
use self::own_clock::OwnClock;
use self::pace::Pace;
pub use self::pacing::{Line, VirtualClock};
use self::round_trip::RoundTrip;
pub use self::sighting::Sighting;
pub use self::table::{BUCKET_SIZE, Bucket, Label, SHARED_ENTRIES, Slices, Table, entries_for};
pub use self::tuning::{LONGEST_WAIT_NANOS, room_for_packets};
use self::window::Window;
use crate::shared::Shared;

/// One entry of the table. All zeros is a flow of which nothing is known.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Flow {
    /// Its [`Membership`] stands above the last word.
    key: [Shared<u64>; 5],
    clock: OwnClock,
    pace: Pace,
    handshake: Handshake,
    window: Window,
    round_trip: RoundTrip,
}

const _: () = assert!(size_of::<Flow>() == 128);

/// How a flow hears its rate. From `NotTcp` on, it is by marks and drops, and this is the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Told {
    Stamp = 1,
    Window,
    NotTcp,
    WindowOff,
    /// Only the handshake shows the window's scale.
    MissedHandshake,
    /// No acknowledgement has come back this way.
    OneWay,
    /// Its windows are signed, or shared with other subflows.
    Protected,
    /// It sent beyond the window that it was given.
    Overran,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
enum Judgement {
    Within,
    /// Tell the sender to slow down: by a mark if it can be marked, or else by a drop.
    Warn,
    /// This packet is beyond its share and its burst.
    Refuse,
}

/// The time since the machine started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Nanos(pub u64);

/// The same in microseconds, wrapping after 71 minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
struct Micros(u32);

/// Bytes a microsecond, with 16 bits of fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct ByteRate(pub u64);

impl Flow {
    pub fn key(&self) -> Key {
        Key(core::array::from_fn(|word| self.key_word(word)))
    }

    #[inline(always)]
    pub fn membership(&self) -> Membership {
        Membership((self.key[4].get() >> Key::LAST_BITS) as u32)
    }

    /// What it lately got through, in kbit/s.
    pub fn kilobits_per_second(&self) -> u32 {
        self.pace.kilobits_per_second()
    }

    /// Zero if it is unknown.
    pub fn round_trip_micros(&self) -> u32 {
        self.round_trip.micros()
    }

    /// The bytes that its latest acknowledgement allowed.
    pub fn window_bytes(&self) -> u32 {
        self.window.open()
    }

    #[inline(always)]
    fn has_key(&self, key: &Key) -> bool {
        (0..5).fold(0, |difference, word| difference | self.key_word(word) ^ key.0[word]) == 0
    }

    #[inline(always)]
    fn key_word(&self, word: usize) -> u64 {
        self.key[word].get() & if word == 4 { (1 << Key::LAST_BITS) - 1 } else { u64::MAX }
    }

    /// `key` is its own.
    #[inline(always)]
    fn join(&self, key: &Key, membership: Membership) {
        self.key[4].set(key.0[4] | u64::from(membership.0) << Key::LAST_BITS);
    }

    /// Whatever is left as it was, a handshake sets before it is read.
    #[inline(always)]
    fn start(&self, key: &Key, now: Micros) {
        self.pace.clear(now);
        self.handshake.clear();
        self.round_trip.clear();
        (0..5).for_each(|word| self.key[word].set(key.0[word]));
    }
}

impl Told {
    pub const ALL: [Self; 8] = [
        Self::Stamp,
        Self::Window,
        Self::NotTcp,
        Self::WindowOff,
        Self::MissedHandshake,
        Self::OneWay,
        Self::Protected,
        Self::Overran,
    ];
}

impl Nanos {
    #[inline(always)]
    fn micros(self) -> Micros {
        Micros((self.0 / 1000) as u32)
    }
}

impl Micros {
    /// Longer gaps all mean the same, and this keeps their products with a rate in range.
    const LONGEST_GAP: u32 = 4_000_000;

    /// Zero if another CPU has just stored a later time.
    #[inline(always)]
    fn since(self, earlier: &Shared<u32>) -> u32 {
        let gap = self.0.wrapping_sub(earlier.get());
        if gap > Self::LONGEST_GAP.wrapping_neg() { 0 } else { gap.min(Self::LONGEST_GAP) }
    }

    /// The time since `last`, which this then replaces. If it moved `last` back, another CPU would
    /// count the same time again.
    #[inline(always)]
    fn lap(self, last: &Shared<u32>) -> u32 {
        let gap = self.since(last);
        if gap != 0 {
            last.set(self.0);
        }
        gap
    }
}

impl ByteRate {
    /// No window is larger, and a few such amounts add up within 32 bits.
    const MOST_BYTES: u64 = 1 << 30;

    pub fn from_bps(bps: f64) -> Self {
        Self((bps.min(1e13) / 8e6 * 65_536.0) as u64 + 1)
    }

    pub fn bps(self) -> f64 {
        self.0 as f64 / 65_536.0 * 8e6
    }

    /// The bytes that pass in so many microseconds.
    #[inline(always)]
    fn over(self, micros: u32) -> u32 {
        (self.0.wrapping_mul(micros.into()) >> 16).min(Self::MOST_BYTES) as u32
    }

    /// The nanoseconds that so many bytes take.
    #[inline(always)]
    fn nanos_for(self, bytes: u32) -> u64 {
        ((u64::from(bytes) * 1000) << 16) / (self.0 | 1)
    }

    #[inline(always)]
    fn kilobits_per_second(self) -> u64 {
        self.0.wrapping_mul(8000) >> 16
    }
}

/// How far one sequence number is beyond another. They wrap.
#[inline(always)]
fn lead(ahead: u32, behind: u32) -> i32 {
    ahead.wrapping_sub(behind).cast_signed()
}
