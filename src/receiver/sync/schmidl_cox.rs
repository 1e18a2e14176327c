//! The Schmidl–Cox metric: how nearly a stream repeats after 64 samples.
//!
//! It is `Σ y[n] · y[n − 64]* / √(Σ |y[n]|² · Σ |y[n − 64]|²)`, over all antennas and three hops. A hop is 64 samples,
//! and the metric is taken once in each.

use std::collections::VecDeque;

use num_complex::{Complex32, Complex64};

use super::dc_offsets::{DcOffsets, means};
use crate::dsp::hermitian::to_double;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::waveform::ofdm::FFT_SIZE;

pub const HOP: i64 = FFT_SIZE as i64;

/// Means over one hop.
#[derive(Clone)]
struct Hop {
    /// With the previous hop.
    correlation: Complex64,
    energy: f64,
    means: Vec<Complex32>,
    /// The metric, over this hop and the three before it.
    metric: Option<Complex64>,
}

#[derive(Clone, Default)]
pub struct SchmidlCox {
    /// The newest three.
    hops: VecDeque<Hop>,
    next_hop: i64,
    pub dc_offsets: DcOffsets,
}

impl SchmidlCox {
    pub fn restart_at(&mut self, sample: i64) {
        self.hops.clear();
        self.next_hop = sample;
    }

    /// Takes in the next hop, if the buffer holds it. Where only a strong sync is of interest,
    /// `skim` looks at a quarter of the samples.
    pub fn advance(&mut self, buffer: &SampleBuffer, skim: bool) -> bool {
        if !buffer.holds(self.next_hop, FFT_SIZE) {
            return false;
        }
        let count = if skim && buffer.antennas() >= 4 {
            FFT_SIZE / 4
        } else {
            FFT_SIZE
        };
        let samples = buffer.slice(self.next_hop, count);
        let earlier = self.hops.back();
        let previous = buffer.slice(
            self.next_hop - if earlier.is_some() { HOP } else { 0 },
            count,
        );
        let means = if skim && !self.dc_offsets.get().is_empty() {
            self.dc_offsets.get().to_vec()
        } else {
            means(&samples, buffer.antennas())
        };
        let (correlation, energy) = correlation_and_energy(&samples, &previous);
        let mut correlation = correlation / count as f64;
        let mut energy = energy / count as f64;
        // A DC offset repeats too, so it is taken out.
        for (mean, earlier) in means.iter().zip(earlier.map_or(&means, |hop| &hop.means)) {
            correlation -= to_double(*mean) * to_double(*earlier).conj();
            energy -= to_double(*mean).norm_sqr();
        }
        if !skim {
            self.dc_offsets.add(&means, energy);
        }
        let is_full = self.hops.len() == 3;
        let mut hop = Hop {
            correlation,
            energy,
            means,
            metric: None,
        };
        if let Some(oldest) = self.hops.pop_front_if(|_| is_full) {
            let shared_energy = self.hops[0].energy + self.hops[1].energy;
            let total = self.hops[0].correlation + self.hops[1].correlation + correlation;
            hop.metric =
                Some(total / ((oldest.energy + shared_energy) * (shared_energy + energy)).sqrt())
                    .filter(|metric| metric.is_finite());
        }
        self.hops.push_back(hop);
        self.next_hop += HOP;
        true
    }

    /// Where the four hops start that ended `age` hops ago.
    pub fn first_sample(&self, age: usize) -> i64 {
        self.next_hop - (4 + age as i64) * HOP
    }

    /// The metric over those four hops. Its phase is 2π · 64 · CFO, for a CFO in cycles per sample.
    pub fn correlation(&self, age: usize) -> Option<Complex64> {
        self.hops.iter().nth_back(age)?.metric
    }

    /// The newest hop's power, over all antennas.
    pub fn energy(&self) -> f64 {
        self.hops.back().map_or(0.0, |hop| hop.energy)
    }

    /// The metric's magnitude: from 0 for noise to 1 for a clean sync.
    pub fn strength(&self, age: usize) -> f64 {
        self.correlation(age)
            .map_or(0.0, |correlation| correlation.norm_sqr().sqrt().min(1.0))
    }
}

/// `Σ later · earlier*` and `Σ |later|²`, over a multiple of eight samples.
pub fn correlation_and_energy(later: &[Complex32], earlier: &[Complex32]) -> (Complex64, f64) {
    const WIDTH: usize = 16;
    let later: &[f32] = bytemuck::cast_slice(later);
    let earlier: &[f32] = bytemuck::cast_slice(earlier);
    let [straight, crossed, squares] = vectorized! {
        let mut sums = [[0.0f32; WIDTH]; 3];
        for (later, earlier) in later.as_chunks::<WIDTH>().0.iter().zip(earlier.as_chunks::<WIDTH>().0) {
            for index in 0..WIDTH {
                sums[0][index] += later[index] * earlier[index];
                sums[1][index] += later[index] * earlier[index ^ 1];
                sums[2][index] += later[index] * later[index];
            }
        }
        sums
    };
    let total = |sums: [f32; WIDTH]| sums.into_iter().map(f64::from).sum::<f64>();
    let imaginary = crossed
        .as_chunks::<2>()
        .0
        .iter()
        .map(|[re_im, im_re]| f64::from(im_re - re_im))
        .sum();
    (Complex64::new(total(straight), imaginary), total(squares))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::rotate;

    #[test]
    fn the_metric_of_a_repeating_signal_is_snr_over_one_plus_snr_and_turns_with_the_cfo() {
        let mut rng = seeded(&[102]);
        let period =
            Vec::from_iter((0..16 * FFT_SIZE).map(|_| complex_normal(&mut rng) * 3f32.sqrt()));
        let mut samples = period.repeat(4);
        rotate(&mut samples, 16, 0.0, 0.2 / 64.0);
        samples
            .iter_mut()
            .for_each(|sample| *sample += complex_normal(&mut rng) + 5.0);
        let buffer = SampleBuffer::of(16, 0, samples);
        let mut schmidl_cox = SchmidlCox::default();
        while schmidl_cox.advance(&buffer, false) {}
        let expected = Complex64::from_polar(0.75, std::f64::consts::TAU * 0.2);
        assert!((schmidl_cox.correlation(0).unwrap() - expected).norm() < 0.03);
    }
}
