//! What the host agent knows of a TCP connection, and what it decides from that.

use crate::record::{Echo, Intent, Record, WirePrice, WireRtt};

/// Bytes a second at a price of 1.
const BYTES_PER_SECOND_AT_UNIT_PRICE: u64 = 4096 * 1_000_000_000;
const MILLISECOND: u64 = 1_000_000;
/// A flow that has sent no full segment for this long, and for three round trips, must ask again.
const LEAST_IDLE_NS: u64 = 250 * MILLISECOND;
/// Sending for this long with no record in reply lifts the cap. SACK blocks crowd the record out,
/// so it must outlast a loss recovery.
const PRICE_LIFETIME_NS: u64 = 600 * MILLISECOND;
/// After this long the peer's agent is taken to be gone, and the option stops.
const PEER_LIFETIME_NS: u64 = 3000 * MILLISECOND;
/// The most that one gap between segments counts as silence. An idle connection is not a silent one.
const LONGEST_COUNTED_GAP_NS: u64 = 50 * MILLISECOND;
/// Even at the highest price a connection must make progress, in bytes a second.
const LEAST_CAP: u64 = 1000;
const OFFERS: u16 = 3;
const REMINDER_PERIOD: u16 = 1024;
const LARGEST_WINDOW_SEGMENTS: u64 = 16_384;

/// The agent's flags, fixed when it starts.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Terms {
    pub min_bytes_per_second: u64,
    pub weight: u64,
}

/// What the kernel says of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub now_ns: u64,
    pub smoothed_rtt_us: u32,
    /// The payload of a full segment that carries the record.
    pub segment_bytes: u32,
    /// The Ethernet, IP and TCP headers of such a segment.
    pub header_bytes: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Stage {
    /// The first SYN carries the option.
    #[default]
    Connecting,
    /// The option has gone out in a SYN. Any further SYN goes without, in case it was the cause.
    SynSent,
    /// The SYN was repeated, so the connection stays ordinary TCP.
    SynRepeated,
    /// The SYN-ACK had no record. A listener that is older than its agent cannot write one, so a few
    /// more segments offer it. One would not do, since a deferred accept discards the first.
    Offering,
    /// No option is sent until the peer sends one.
    Quiet,
    Active,
    /// The peer has stopped sending records. A long loss recovery can do that to both ends, so an
    /// occasional segment still carries one.
    Lapsed,
    /// The next segment is such a one.
    Reminding,
}

/// One connection's state. All zeros is a new one.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Flow {
    last_sent_ns: u64,
    last_full_segment_ns: u64,
    /// For how long the connection has been sending without hearing a record.
    silence_ns: u64,
    /// The rate, in bytes a second, that was allowed when the window last backed off.
    backed_off_at: u64,
    /// The price of this direction, as the peer echoed it. Zero is none.
    price: WirePrice,
    last_window: u32,
    /// The price of the other direction.
    echo: Echo,
    rtt: WireRtt,
    pub stage: Stage,
    is_admitted: bool,
    /// Segments offered or skipped in this stage.
    segments: u16,
}

impl Flow {
    #[inline(always)]
    pub fn sends_option(&self) -> bool {
        matches!(self.stage, Stage::Connecting | Stage::Offering | Stage::Active | Stage::Reminding)
    }

    /// Notes that TCP is preparing a segment.
    #[inline(always)]
    pub fn on_segment(&mut self) {
        if self.stage == Stage::Lapsed {
            self.segments = (self.segments + 1) % REMINDER_PERIOD;
            if self.segments == 0 {
                self.stage = Stage::Reminding;
            }
        }
    }

    /// Takes the peer's record, and returns whether the price has changed.
    #[inline(always)]
    pub fn on_record(&mut self, record: &Record) -> bool {
        self.stage = Stage::Active;
        self.silence_ns = 0;
        self.echo = Echo::of(record.price);
        let price = record.echo.price().unwrap_or_default();
        core::mem::replace(&mut self.price, price) != price
    }

    /// The record for a segment with `payload_bytes` of data.
    #[inline(always)]
    pub fn on_send(
        &mut self,
        terms: &Terms,
        connection: &Connection,
        payload_bytes: u32,
    ) -> Record {
        self.count_silence(connection);
        let idle_ns = connection.now_ns.saturating_sub(self.last_full_segment_ns);
        if self.is_admitted
            && idle_ns > LEAST_IDLE_NS
            && idle_ns > self.longest_pause_ns(terms, connection)
        {
            self.is_admitted = false;
        }
        let mut intent = if self.is_admitted { Intent::Follow } else { Intent::Probe };
        // Anything that fills most of a segment, since SACK blocks shorten it.
        if payload_bytes > connection.segment_bytes / 4 * 3 {
            self.last_full_segment_ns = connection.now_ns;
            if !core::mem::replace(&mut self.is_admitted, true) {
                intent = Intent::Request;
            }
        }
        // Bare acknowledgements do not follow the price, and neither does a flow without one.
        let follows_price = payload_bytes != 0 && self.price.0 != 0;
        let rtt = if follows_price { self.steady_rtt(connection) } else { WireRtt::UNKNOWN };
        Record { intent, weight: terms.weight as u8, rtt, price: WirePrice(0), echo: self.echo }
    }

    #[inline(always)]
    pub fn has_price(&self) -> bool {
        self.price.0 != 0
    }

    /// The payload rate, in bytes a second, that makes `min_rate + weight / price` on the wire.
    #[inline(always)]
    pub fn allowed_rate(&self, terms: &Terms, connection: &Connection) -> Option<u64> {
        let share =
            (terms.weight * BYTES_PER_SECOND_AT_UNIT_PRICE).checked_div(self.price.0.into())?;
        let frame = u64::from(connection.segment_bytes) + u64::from(connection.header_bytes);
        let on_wire = (terms.min_bytes_per_second + share).min(1 << 40);
        Some((on_wire * u64::from(connection.segment_bytes) / frame.max(1)).max(LEAST_CAP))
    }

    /// Whether to put a window of `window` segments back into slow start, so that it can reach `rate`.
    ///
    /// A window grows only while it is in use, and CUBIC leaves slow start when it sees pacing. But
    /// a window that has backed off has met a limit that no router stamps, and is left to TCP until
    /// the price says that things have changed.
    #[inline(always)]
    pub fn should_reopen(
        &mut self,
        rate: u64,
        connection: &Connection,
        window: u32,
        threshold: u32,
    ) -> bool {
        // A restart after idling shrinks the window too, but leaves the threshold high.
        let before = core::mem::replace(&mut self.last_window, window);
        if window < before && threshold < before {
            self.backed_off_at = rate;
        }
        window >= threshold
            && window < window_for(rate, connection)
            && rate / 3 * 2 > self.backed_off_at
    }

    #[inline(always)]
    fn count_silence(&mut self, connection: &Connection) {
        let gap = connection
            .now_ns
            .saturating_sub(core::mem::replace(&mut self.last_sent_ns, connection.now_ns));
        self.silence_ns += gap.min(LONGEST_COUNTED_GAP_NS);
        let unexplained =
            self.silence_ns.saturating_sub(u64::from(connection.smoothed_rtt_us) * 2000);
        if unexplained > PRICE_LIFETIME_NS {
            self.price = WirePrice(0);
        }
        self.stage = match self.stage {
            Stage::Connecting => Stage::SynSent,
            Stage::Offering => {
                self.segments += 1;
                if self.segments < OFFERS { Stage::Offering } else { Stage::Quiet }
            }
            Stage::Reminding => Stage::Lapsed,
            Stage::Active if unexplained > PEER_LIFETIME_NS => Stage::Lapsed,
            stage => stage,
        };
    }

    /// Three round trips, and three of the gaps that pacing leaves between pairs of segments.
    #[inline(always)]
    fn longest_pause_ns(&self, terms: &Terms, connection: &Connection) -> u64 {
        let rate = self.allowed_rate(terms, connection).unwrap_or(u64::MAX);
        let gap_ns = 2 * u64::from(connection.segment_bytes) * 1_000_000_000 / rate.max(1);
        3 * (u64::from(connection.smoothed_rtt_us) * 1000 + gap_ns)
    }

    /// Follows the round trip in steps of an eighth, because segments whose options differ cannot
    /// be merged by GRO.
    #[inline(always)]
    fn steady_rtt(&mut self, connection: &Connection) -> WireRtt {
        let measured = WireRtt::from_micros(connection.smoothed_rtt_us);
        if measured.0.abs_diff(self.rtt.0) > self.rtt.0 / 8 {
            self.rtt = measured;
        }
        self.rtt
    }
}

/// The window, in segments, that lets a connection send at `rate` with some to spare.
#[inline(always)]
pub fn window_for(rate: u64, connection: &Connection) -> u32 {
    let in_flight = rate / 1000 * u64::from(connection.smoothed_rtt_us.min(2_000_000)) / 1000;
    (in_flight / u64::from(connection.segment_bytes).max(1) * 3 / 2).min(LARGEST_WINDOW_SEGMENTS)
        as u32
}
