//! A device's symbols: training, then blocks of a common pilot and one codeword per subcarrier.

use num_complex::Complex32;
use rand::RngExt;

use super::codebook::Codebook;
use super::format::Format;
use super::training::Sequence;
use crate::dsp::random::Random;
use crate::dsp::{CARRIERS, Row};

/// Every symbol after the header, at unit mean power. `levels` holds one level per slot.
pub fn encode(
    format: &Format,
    codebook: &Codebook,
    levels: &[usize],
    rng: &mut Random,
) -> Vec<Row> {
    let mut symbols = Sequence::draw(rng).symbols(format.training_symbols);
    symbols.reserve(format.blocks() * format.block_symbols());
    let amplitude = (codebook.length() as f32).sqrt();
    for block in levels.chunks(CARRIERS) {
        // Spare subcarriers carry random codewords, which keep channel estimates whole.
        let levels: [usize; CARRIERS] = std::array::from_fn(|lane| {
            block
                .get(lane)
                .copied()
                .unwrap_or_else(|| rng.random_range(0..codebook.levels()))
        });
        symbols.push(Row::splat(Complex32::ONE));
        symbols.extend((0..codebook.length()).map(|position| {
            Row::from_fn(|lane| codebook.codeword(levels[lane])[position] * amplitude)
        }));
    }
    symbols
}
