//! Each antenna's DC offset, measured mostly in the silence between frames.
//!
//! A plain mean would take for DC whichever subcarrier lies on it, as one does under a CFO.
//! So each stretch counts in inverse proportion to its power (inverse-variance weighting).

use num_complex::Complex32;

use crate::dsp::simd::vectorized;
use crate::waveform::ofdm::FFT_SIZE;

/// The forgetting factor for each stretch of 64 samples: a memory of 64/(1 − 0.999) = 64,000 samples.
const MEMORY: f64 = 0.999;

#[derive(Clone, Default)]
pub struct DcOffsets {
    offsets: Vec<Complex32>,
    weight: f64,
}

impl DcOffsets {
    /// Empty before anything has been measured.
    pub fn get(&self) -> &[Complex32] {
        &self.offsets
    }

    /// Takes in one stretch: its means, and its energy without them.
    pub fn add(&mut self, means: &[Complex32], energy: f64) {
        // Exact zeros stand for missing samples.
        if energy > 0.0 {
            self.weight = MEMORY * self.weight + energy.recip();
            let share = (energy.recip() / self.weight) as f32;
            self.offsets.resize(means.len(), Complex32::ZERO);
            self.offsets
                .iter_mut()
                .zip(means)
                .for_each(|(offset, mean)| *offset += (mean - *offset) * share);
        }
    }

    pub fn add_samples(&mut self, samples: &[Complex32], antennas: usize) {
        for stretch in samples.chunks_exact(FFT_SIZE * antennas) {
            let means = means(stretch, antennas);
            self.add(
                &means,
                stretch
                    .iter()
                    .zip(means.iter().cycle())
                    .map(|(sample, mean)| (sample - mean).norm_sqr())
                    .sum::<f32>()
                    .into(),
            );
        }
    }
}

/// Each antenna's mean, over a multiple of four interleaved samples.
pub fn means(samples: &[Complex32], antennas: usize) -> Vec<Complex32> {
    // Four instants at a time fill a vector register whatever the number of antennas.
    let mut sums = vec![Complex32::ZERO; 4 * antennas];
    let parts: &[f32] = bytemuck::cast_slice(samples);
    let sum_parts: &mut [f32] = bytemuck::cast_slice_mut(&mut sums);
    vectorized! {
        for (column, sums) in sum_parts.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            let mut total = [0.0; 8];
            for parts in parts.as_chunks::<8>().0[column..].iter().step_by(antennas) {
                total = std::array::from_fn(#[inline(always)] |lane| total[lane] + parts[lane]);
            }
            *sums = total;
        }
    }
    let scale = antennas as f32 / samples.len() as f32;
    (0..antennas)
        .map(|antenna| sums[antenna..].iter().step_by(antennas).sum::<Complex32>() * scale)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_counts_in_inverse_proportion_to_its_power() {
        let mut offsets = DcOffsets::default();
        offsets.add(&[Complex32::ONE], 1.0);
        offsets.add(&[Complex32::I], 100.0);
        offsets.add(&[Complex32::ZERO], 0.0);
        assert!((offsets.get()[0] - Complex32::new(100.0, 1.0) / 101.0).norm() < 1e-4);
    }
}
