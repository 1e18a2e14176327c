//! A vector of any scale in a few bits: a scale for each layer, a random rotation, and the nearest centroids.
//!
//! With centroids that leave the share D of a Gaussian's variance, the unbiased estimate has the squared error
//! D/(1 − D) · ‖x‖², and the least-squares one D · ‖x‖² (EDEN, Vargaftik et al., 2022).

use std::ops::Range;

use super::centroids::Centroids;
use super::rotation::{rotate, rotate_back};
use super::tensors::Layout;
use crate::waveform::bits::{BitReader, BitWriter};

/// A model with more layers shares each scale among neighbours.
const MAX_SCALES: usize = 256;
/// A shorter vector is padded, since it would not look Gaussian.
const MIN_LENGTH: usize = 256;
/// A coarse number is a float's exponent and the first four bits of its fraction.
const COARSE_BITS: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Estimate {
    Unbiased,
    /// For error feedback, which needs an error that is smaller than the vector.
    LeastSquares,
}

/// All of a sketch but its seed and its levels.
#[derive(Debug, Clone, PartialEq)]
pub struct Scales {
    /// On every centroid.
    factor: f32,
    /// The squared error of a rotated value. Coarse.
    distortion: u16,
    /// What each group of layers was divided by. Coarse, and 0 for one that is all zeros.
    groups: Vec<u16>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Sketch {
    pub seed: u32,
    pub scales: Scales,
    pub levels: Vec<u8>,
}

fn to_coarse(value: f64) -> u16 {
    if value == 0.0 {
        return 0;
    }
    let bits = (value as f32).clamp(f32::MIN_POSITIVE, 3e38).to_bits();
    ((bits + (1 << 18)) >> 19) as u16
}

fn from_coarse(coarse: u16) -> f32 {
    f32::from_bits(u32::from(coarse) << 19)
}

pub fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter()
        .zip(b)
        .map(|(&a, &b)| f64::from(a) * f64::from(b))
        .sum()
}

/// Makes and expands the sketches of one layout, at one width.
pub struct Compressor {
    /// The values in each group of layers.
    groups: Vec<usize>,
    pub width: usize,
}

impl Compressor {
    pub fn new(layout: &Layout, width: usize) -> Self {
        let sizes = Vec::from_iter(layout.sizes().filter(|&size| size > 0));
        let groups = sizes.chunks(sizes.len().div_ceil(MAX_SCALES));
        Self {
            groups: groups.map(|group| group.iter().sum()).collect(),
            width,
        }
    }

    /// The levels in a sketch.
    pub fn slots(&self) -> usize {
        self.groups
            .iter()
            .sum::<usize>()
            .max(MIN_LENGTH)
            .div_ceil(self.width)
    }

    /// The places of the values that share each scale.
    pub fn groups(&self) -> impl Iterator<Item = Range<usize>> {
        self.groups.iter().scan(0, |end, size| {
            *end += size;
            Some(*end - size..*end)
        })
    }

    fn parts<'a>(&self, values: &'a [f32]) -> impl Iterator<Item = &'a [f32]> {
        self.groups().map(|group| &values[group])
    }

    /// The error is spread evenly over the values, so a group's scale decides how much of it that group gets.
    ///
    /// A share n/N of the energy, for n of N values, gives all groups one relative error. Shares in proportion to √(n·E), for
    /// the energies E, give the least total error. Half of each keeps the total below the first's, and each group within twice it.
    fn group_scales(&self, values: &[f32]) -> Vec<u16> {
        let size_and_energy = |part: &[f32]| (part.len() as f64, dot(part, part));
        let groups = Vec::from_iter(self.parts(values).map(size_and_energy));
        let live = || groups.iter().filter(|(_, energy)| *energy > 0.0);
        let sizes: f64 = live().map(|(size, _)| size).sum();
        let roots: f64 = live().map(|(size, energy)| (size * energy).sqrt()).sum();
        let length = (self.slots() * self.width) as f64;
        let scale = |&(size, energy): &(f64, f64)| {
            let share = (size / sizes + (size * energy).sqrt() / roots) / 2.0;
            to_coarse(if energy > 0.0 {
                (energy / share / length).sqrt()
            } else {
                0.0
            })
        };
        groups.iter().map(scale).collect()
    }

    pub fn compress(&self, values: &[f32], seed: u32, estimate: Estimate) -> Sketch {
        let groups = self.group_scales(values);
        let mut rotated = Vec::with_capacity(self.slots() * self.width);
        for (part, &scale) in self.parts(values).zip(&groups) {
            let scale = from_coarse(scale).max(f32::MIN_POSITIVE);
            rotated.extend(part.iter().map(|value| value / scale));
        }
        rotated.resize(self.slots() * self.width, 0.0);
        rotate(&mut rotated, seed);

        let centroids = Centroids::of_width(self.width);
        let levels = centroids.nearest(&rotated);
        let [mut energy, mut overlap, mut sent_energy] = [0.0; 3];
        for (vector, &level) in rotated.chunks_exact(self.width).zip(&levels) {
            let point = centroids.point(level);
            energy += dot(vector, vector);
            overlap += dot(vector, point);
            sent_energy += dot(point, point);
        }
        let factor = match estimate {
            _ if overlap <= 0.0 => 0.0,
            Estimate::Unbiased => energy / overlap,
            Estimate::LeastSquares => overlap / sent_energy,
        };
        let error = energy - 2.0 * factor * overlap + factor * factor * sent_energy;
        let scales = Scales {
            factor: factor as f32,
            distortion: to_coarse(error.max(0.0) / rotated.len() as f64),
            groups,
        };
        Sketch {
            seed,
            scales,
            levels,
        }
    }

    /// The estimate of the vector.
    pub fn expand(&self, sketch: &Sketch) -> Vec<f32> {
        let centroids = Centroids::of_width(self.width);
        let mut values = Vec::with_capacity(self.slots() * self.width);
        sketch
            .levels
            .iter()
            .for_each(|&level| values.extend(centroids.point(level)));
        rotate_back(&mut values, sketch.seed);
        values.truncate(self.groups.iter().sum());
        for (group, &scale) in self.groups().zip(&sketch.scales.groups) {
            values[group]
                .iter_mut()
                .for_each(|value| *value = *value * sketch.scales.factor * from_coarse(scale));
        }
        values
    }

    /// What to expect of that estimate's squared error, summed over the values.
    pub fn squared_error(&self, scales: &Scales) -> f64 {
        let energy =
            |(&size, &scale): (&usize, &u16)| size as f64 * f64::from(from_coarse(scale)).powi(2);
        f64::from(from_coarse(scales.distortion))
            * self
                .groups
                .iter()
                .zip(&scales.groups)
                .map(energy)
                .sum::<f64>()
    }

    pub fn scales_bits(&self) -> usize {
        32 + COARSE_BITS * (1 + self.groups.len())
    }

    /// `None` if they end early, or are not finite.
    pub fn read_scales<const BITS: usize>(&self, reader: &mut BitReader<BITS>) -> Option<Scales> {
        let scales = Scales {
            factor: f32::from_bits(reader.take(32)? as u32),
            distortion: reader.take(COARSE_BITS)? as u16,
            groups: reader.take_each(self.groups.len(), COARSE_BITS, |scale| scale as u16)?,
        };
        (scales.factor.is_finite() && self.squared_error(&scales).is_finite()).then_some(scales)
    }
}

impl Scales {
    pub fn write<const BITS: usize>(&self, writer: &mut BitWriter<BITS>) {
        writer.put(self.factor.to_bits().into(), 32);
        for &coarse in std::iter::once(&self.distortion).chain(&self.groups) {
            writer.put(coarse.into(), COARSE_BITS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded, stable_hash};
    use crate::learning::tensors::tests::model_of;

    fn compressor(layers: &[Vec<f32>], width: usize) -> Compressor {
        Compressor::new(&Layout::of(&model_of(layers)).unwrap(), width)
    }

    fn relative_error(estimate: &[f32], values: &[f32]) -> f64 {
        (dot(estimate, estimate) - 2.0 * dot(estimate, values)) / dot(values, values) + 1.0
    }

    /// Cauchy's distribution, whose largest values hold most of the energy.
    fn heavy_tailed(count: usize, scale: f32) -> Vec<f32> {
        let mut rng = seeded(&[80, count as u64]);
        let draw = |_| complex_normal(&mut rng);
        (0..count)
            .map(draw)
            .map(|pair| scale * pair.re / pair.im)
            .collect()
    }

    #[test]
    fn the_error_is_the_same_for_any_values_and_scale_and_is_stated() {
        let mut sparse = vec![0.0; 30_000];
        sparse[12_345] = 1e3;
        for (width, most) in [(21, 3.1), (6, 0.52), (3, 0.125)] {
            for values in [
                heavy_tailed(30_000, 1e-30),
                heavy_tailed(20_001, 1e25),
                sparse.clone(),
            ] {
                let compressor = compressor(std::slice::from_ref(&values), width);
                let sketch = compressor.compress(&values, 5, Estimate::Unbiased);
                let error = relative_error(&compressor.expand(&sketch), &values);
                let stated = compressor.squared_error(&sketch.scales) / dot(&values, &values);
                assert!(
                    error < most && (stated / error - 1.0).abs() < 0.05,
                    "{width}: {error}, {stated}"
                );
            }
        }
    }

    #[test]
    fn no_layer_drowns_under_a_larger_one_and_a_frozen_one_stays_zero() {
        let layers = [
            heavy_tailed(10, 1e3),
            heavy_tailed(9000, 1.0),
            heavy_tailed(3000, 1e-6),
            vec![0.0; 500],
        ];
        let compressor = compressor(&layers, 6);
        let estimate =
            compressor.expand(&compressor.compress(&layers.concat(), 1, Estimate::Unbiased));
        let parts = Vec::from_iter(compressor.parts(&estimate));
        let errors = [0, 1, 2].map(|layer| relative_error(parts[layer], &layers[layer]));
        assert!(
            errors[0] < 0.02 && errors[1] < 1.0 && errors[2] < 1.1,
            "{errors:?}"
        );
        assert!(parts[3].iter().all(|&value| value == 0.0));
    }

    #[test]
    fn estimates_under_many_rotations_average_to_the_vector() {
        for count in [1, 5, 700] {
            let values = heavy_tailed(count, 1.0);
            let compressor = compressor(std::slice::from_ref(&values), 21);
            let mut mean = vec![0.0; count];
            for seed in 0..1000 {
                let estimate =
                    compressor.expand(&compressor.compress(&values, seed, Estimate::Unbiased));
                mean.iter_mut()
                    .zip(estimate)
                    .for_each(|(mean, value)| *mean += value / 1000.0);
            }
            assert!(relative_error(&mean, &values) < 3.3 / 1000.0, "{count}");
        }
    }

    /// Devices of every release and on every processor have to hold the same model.
    #[test]
    fn a_sketch_expands_to_the_same_bits_for_good() {
        let compressor = compressor(&[vec![0.0; 9000], vec![0.0; 77]], 13);
        let sketch = Sketch {
            seed: 123_456,
            scales: Scales {
                factor: 1.37,
                distortion: 0,
                groups: vec![0x7f3, 0x701],
            },
            levels: (0..compressor.slots())
                .map(|slot| (slot * slot % 64) as u8)
                .collect(),
        };
        let bits = compressor
            .expand(&sketch)
            .into_iter()
            .map(|value| value.to_bits().into());
        assert_eq!(stable_hash(bits), 0xca1f_b0cf_0d2c_7d29);
    }
}
