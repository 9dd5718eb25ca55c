//! A row of values for every step within reach, in one array.

/// A row holds one step of all links or flows, so that a pass over them reads memory in order.
pub(super) struct Ring<T> {
    slots: Vec<T>,
    width: usize,
    /// Where the present step's row begins.
    present: usize,
}

/// A column, at a fixed number of steps from the present. Taps sort as their slots lie in memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tap(u32);

impl<T: Copy> Ring<T> {
    /// As if every step were like `row`. `reach` is the furthest that a tap will be, in steps.
    pub(super) fn new(row: &[T], reach: usize) -> Self {
        let slots = row.repeat(reach + 1);
        assert!(slots.len() <= u32::MAX as usize / 2, "the limits refuse so long a history");
        Self { slots, width: row.len(), present: 0 }
    }

    pub(super) fn ahead(&self, column: usize, steps: usize) -> Tap {
        Tap((steps * self.width + column) as u32)
    }

    pub(super) fn ago(&self, column: usize, steps: usize) -> Tap {
        Tap((self.slots.len() - steps * self.width + column) as u32)
    }

    pub(super) fn get(&self, tap: Tap) -> T {
        self.slots[self.place(tap)]
    }

    pub(super) fn get_mut(&mut self, tap: Tap) -> &mut T {
        let place = self.place(tap);
        &mut self.slots[place]
    }

    pub(super) fn row(&self, steps_ago: usize) -> &[T] {
        &self.slots[self.place(self.ago(0, steps_ago))..][..self.width]
    }

    pub(super) fn present(&mut self) -> &mut [T] {
        &mut self.slots[self.present..][..self.width]
    }

    pub(super) fn advance(&mut self) {
        self.present = self.place(self.ahead(0, 1));
    }

    fn place(&self, tap: Tap) -> usize {
        let place = self.present + tap.0 as usize;
        place.checked_sub(self.slots.len()).unwrap_or(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tap_reads_its_own_column_as_it_was() {
        let mut ring = Ring::new(&[0, 0], 2);
        let taps = [0, 1, 2].map(|steps| ring.ago(1, steps));
        for now in 1..10_u32 {
            ring.present().copy_from_slice(&[99, now]);
            assert_eq!(taps.map(|tap| ring.get(tap)), [now, now - 1, now.saturating_sub(2)]);
            ring.advance();
        }
    }
}
