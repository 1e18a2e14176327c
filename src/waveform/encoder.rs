//! A device's symbols: training, then blocks of a common pilot and one codeword per subcarrier.

use std::sync::Arc;

use num_complex::Complex32;
use rand::RngExt;

use super::codebook::Codebook;
use super::format::Format;
use super::training::Sequence;
use crate::dsp::random::Random;
use crate::dsp::{CARRIERS, Row};

/// Every symbol after the header, at unit mean power, made a block at a time. `levels` holds a level or a mark per slot.
pub fn encode(
    format: &Format,
    codebook: Arc<Codebook>,
    sequence: Sequence,
    mut levels: Vec<usize>,
    rng: &mut Random,
) -> impl Iterator<Item = Row> + Send + use<> {
    let training = sequence.symbols(format.training_symbols);
    // Spare subcarriers carry random codewords, which keep channel estimates whole.
    levels.resize_with(format.blocks() * CARRIERS, || {
        rng.random_range(0..format.codebook.levels)
    });
    let amplitude = (codebook.length() as f32).sqrt();
    let format = *format;
    let blocks = (0..format.blocks()).flat_map(move |block| {
        let levels = &levels[block * CARRIERS..][..CARRIERS];
        let data = (0..codebook.length()).map(|position| {
            let gain = format.key(sequence, block, position) * amplitude;
            Row::from_fn(|lane| codebook.codeword(levels[lane])[position] * gain)
        });
        Vec::from_iter([Row::splat(Complex32::ONE)].into_iter().chain(data))
    });
    training.into_iter().chain(blocks)
}
