//! How nearly a stream repeats after 64 samples, measured in hops of that length over all antennas.

use std::collections::VecDeque;

use num_complex::{Complex32, Complex64};

use super::dc_offsets::{DcOffsets, means};
use super::ofdm::FFT_SIZE;
use super::stream::Backlog;
use crate::scheme::math::simd::vectorized;

pub const HOP: i64 = FFT_SIZE as i64;

/// Sums over one hop.
struct Hop {
    /// With the previous hop.
    correlation: Complex64,
    energy: f64,
    means: Vec<Complex32>,
}

#[derive(Default)]
pub struct Repetition {
    /// The newest six.
    hops: VecDeque<Hop>,
    next_hop: i64,
    pub dc_offsets: DcOffsets,
}

impl Repetition {
    pub fn restart_at(&mut self, sample: i64) {
        self.hops.clear();
        self.next_hop = sample;
    }

    /// Takes in the next hop, if the backlog holds it.
    pub fn advance(&mut self, backlog: &Backlog) -> bool {
        if !backlog.holds(self.next_hop, FFT_SIZE) {
            return false;
        }
        let (samples, antennas) = (backlog.slice(self.next_hop, FFT_SIZE), backlog.antennas());
        let previous = if self.hops.is_empty() { samples } else { backlog.slice(self.next_hop - HOP, FFT_SIZE) };
        let means = means(samples, antennas);
        let (mut correlation, mut energy) = correlation_and_energy(samples, previous);
        // A DC offset repeats too, so each hop's mean is taken out.
        for (mean, earlier) in means.iter().zip(self.hops.back().map_or(&means, |hop| &hop.means)) {
            correlation -= widen(*mean) * widen(*earlier).conj() * HOP as f64;
            energy -= widen(*mean).norm_sqr() * HOP as f64;
        }
        self.dc_offsets.add(&means, energy);
        if self.hops.len() == 6 {
            self.hops.pop_front();
        }
        self.hops.push_back(Hop { correlation, energy, means });
        self.next_hop += HOP;
        true
    }

    /// Where the four hops start that ended `age` hops ago.
    pub fn first_sample(&self, age: usize) -> i64 {
        self.next_hop - (4 + age as i64) * HOP
    }

    /// The normalised correlation over those four hops. Its phase is the carrier offset over one.
    pub fn correlation(&self, age: usize) -> Option<Complex64> {
        let first = self.hops.len().checked_sub(4 + age)?;
        let energy = |from: usize| self.hops.range(from..from + 3).map(|hop| hop.energy).sum::<f64>();
        let correlation: Complex64 = self.hops.range(first + 1..first + 4).map(|hop| hop.correlation).sum();
        Some(correlation / (energy(first) * energy(first + 1)).sqrt()).filter(|correlation| correlation.is_finite())
    }

    /// From 0 for noise to 1 for a clean sync.
    pub fn strength(&self, age: usize) -> f64 {
        self.correlation(age).map_or(0.0, |correlation| correlation.norm_sqr().sqrt().min(1.0))
    }
}

/// The gain that brings `samples` to unit power, so that nothing later overflows or underflows.
pub fn unit_gain(samples: &[Complex32]) -> f32 {
    (samples.len() as f64 / correlation_and_energy(samples, samples).1).sqrt() as f32
}

pub fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

/// `Σ later · earlier*` and `Σ |later|²`, over a multiple of eight samples.
fn correlation_and_energy(later: &[Complex32], earlier: &[Complex32]) -> (Complex64, f64) {
    const WIDTH: usize = 16;
    let (later, earlier): (&[f32], &[f32]) = (bytemuck::cast_slice(later), bytemuck::cast_slice(earlier));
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
    let imaginary = crossed.as_chunks::<2>().0.iter().map(|[re_im, im_re]| f64::from(im_re - re_im)).sum();
    (Complex64::new(total(straight), imaginary), total(squares))
}
