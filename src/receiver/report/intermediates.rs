//! A round's stages as arrays.

use std::sync::Arc;

use ndarray::{Array1, Array2};
use num_complex::Complex32;

use crate::dsp::{CARRIERS, Lanes};
use crate::receiver::counts::BlockStages;
use crate::receiver::demodulation::symbols::Opening;

/// The steps from a round's symbols to its counts, with a column for each slot.
///
/// The counts are those of the round's own receiver. The rest is the paper's, whichever receiver ran.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Stages {
    /// P, L × Q.
    pub codebook: Array2<Complex32>,
    /// The estimate of h̄, M × slots. A dead antenna's row is zero.
    pub channel: Array2<Complex32>,
    /// y = Pz + n, L × slots.
    pub combined: Array2<Complex32>,
    /// For each slot, the power of the receiver's noise in one entry of y.
    pub noise: Array1<f32>,
    /// z, Q × slots.
    pub counts: Array2<f32>,
}

impl Stages {
    /// From every block's stages and counts.
    pub(super) fn of(opening: &Opening, blocks: &[(Arc<BlockStages>, Vec<Lanes>)]) -> Self {
        let codebook = opening.codebook().matrix().to_owned();
        let slots = opening.format().slots();
        let (length, levels) = codebook.dim();
        let dead = &opening.dead_antennas;
        let shape = (opening.antennas() + dead.len(), slots);
        let channel = Array2::from_shape_fn(shape, |(antenna, slot)| {
            if dead.contains(&antenna) {
                return Complex32::ZERO;
            }
            let live = antenna - dead.iter().filter(|&&other| other < antenna).count();
            blocks[slot / CARRIERS].0.channel[live].get(slot % CARRIERS)
        });
        Self {
            codebook,
            channel,
            combined: Array2::from_shape_fn((length, slots), |(symbol, slot)| {
                blocks[slot / CARRIERS].0.signal[symbol].get(slot % CARRIERS)
            }),
            noise: Array1::from_shape_fn(slots, |slot| {
                blocks[slot / CARRIERS].0.noise[slot % CARRIERS]
            }),
            counts: Array2::from_shape_fn((levels, slots), |(level, slot)| {
                blocks[slot / CARRIERS].1[level][slot % CARRIERS]
            }),
        }
    }
}
