//! Samples that are not numbers: they are silenced, and counted.

use std::sync::{Mutex, PoisonError};

use num_complex::Complex32;

use crate::dsp::simd::vectorized;

/// No converter gives more. Squares of larger numbers would overflow the receiver's sums.
const MAX_SAMPLE: f32 = 1e15;

/// How many samples were not numbers, and where the first was. It warns once its last reader has gone.
#[derive(Default)]
pub struct InvalidSamples(Mutex<Option<(u64, i64)>>);

impl InvalidSamples {
    /// One NaN would spoil every sum it enters; a zero costs only its own sample. `found` is told each one's instant.
    pub fn silence(samples: &mut [Complex32], antennas: usize, mut found: impl FnMut(i64)) {
        let parts: &[u32] = bytemuck::cast_slice(samples);
        if vectorized! { parts.iter().fold(0, |peak, part| peak.max(part << 1)) }
            < MAX_SAMPLE.to_bits() << 1
        {
            return;
        }
        for (index, sample) in samples.iter_mut().enumerate() {
            if !(sample.re.abs() < MAX_SAMPLE && sample.im.abs() < MAX_SAMPLE) {
                *sample = Complex32::ZERO;
                found((index / antennas) as i64);
            }
        }
    }

    pub fn add(&self, sample: i64) {
        let mut tally = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (count, first) = tally.unwrap_or((0, sample));
        *tally = Some((count + 1, first.min(sample)));
    }
}

impl Drop for InvalidSamples {
    fn drop(&mut self) {
        if let Some((count, first)) = self.0.get_mut().unwrap_or_else(PoisonError::into_inner) {
            tracing::warn!(
                "skipped {count} samples that are NaN, infinite or absurdly large, the first at sample {first}"
            );
        }
    }
}
