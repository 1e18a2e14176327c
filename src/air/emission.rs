//! One device's frame on its way into the air. It is made as it is needed, so memory does not grow with W.

use std::ops::Range;

use num_complex::Complex32;

use super::transmitter::Flaws;
use crate::waveform::device::Modulator;

pub struct Emission {
    modulator: Modulator,
    flaws: Flaws,
    /// Fewer than the frame has, if the device is cut off.
    pub length: usize,
    held: Vec<Complex32>,
    /// The place in the frame of the first that is held.
    first_held: usize,
}

impl Emission {
    pub fn new(modulator: Modulator, flaws: Flaws) -> Self {
        Self {
            length: modulator.length,
            modulator,
            flaws,
            held: Vec::new(),
            first_held: 0,
        }
    }

    /// On the device's clock.
    pub fn start_sample(&self) -> i64 {
        self.modulator.start_sample
    }

    /// Samples that cover the part of `wanted` that is in the frame, and the place of the first.
    /// Those before `wanted` cannot be asked for again.
    pub fn window(&mut self, wanted: Range<usize>) -> (&[Complex32], usize) {
        while self.first_held + self.held.len() < wanted.end.min(self.length)
            && let Some(mut piece) = self.modulator.next()
        {
            let passed = wanted.start.saturating_sub(self.first_held);
            let passed = passed.min(self.held.len());
            self.held.drain(..passed);
            self.first_held += passed;
            let first = self.first_held + self.held.len();
            piece.truncate(self.length - first);
            self.flaws.apply(&mut piece, first);
            self.held.append(&mut piece);
        }
        (&self.held, self.first_held)
    }
}
