//! The channels of a block as the detectors see them: whitened, and held constant over spans of symbols.
//!
//! Nothing here depends on the block's samples, so channels at rest in white noise keep their spans from block to block.

use std::cell::OnceCell;
use std::ops::Range;

use super::model::{Signature, time};
use crate::dsp::Row;
use crate::dsp::kernels::correlate;
use crate::dsp::simd::vectorized;
use crate::receiver::noise::interference::{Filter, Interference};

/// The Gram matrices of a block take no more rows than this, which is 25 MB.
const MAX_GRAM_ROWS: usize = 1 << 16;

/// Data symbols over which the whitened channels are held constant: all of a block at rest in white noise, else as few as one.
pub struct Span {
    pub symbols: Range<usize>,
    /// R^(−1/2) · h, for each device. Kept only where the array [`is_far_overloaded`].
    pub channels: Vec<Vec<Row>>,
    /// `gram[k · K + j]` is how much of device j appears in device k's matched filter.
    pub gram: Vec<Row>,
    /// At rest in white noise: the matched filters for samples that have not been scaled. Else empty.
    pub filters: Vec<Vec<Row>>,
    /// MMSE-SIC's factorization of the Gram matrix.
    pub factor: OnceCell<Vec<Row>>,
}

/// Past two devices an antenna, the antennas' side of the problem is the smaller, and wrong decisions are common.
pub fn is_far_overloaded(devices: usize, antennas: usize) -> bool {
    devices > 2 * antennas
}

impl Span {
    /// For these of a block's `length` data symbols.
    pub fn new(
        symbols: Range<usize>,
        length: usize,
        signatures: &[Signature],
        whitener: &Filter,
    ) -> Self {
        let middle = time(1 + symbols.start, 1 + length) + (symbols.len() - 1) as f32 / 2.0;
        let whitened = |signature: &Signature| {
            let mut channel = signature.channel.at(middle).into_owned();
            whitener.apply(&mut channel);
            channel
        };
        let channels = Vec::from_iter(signatures.iter().map(whitened));
        Self {
            symbols,
            gram: gram(&channels),
            channels,
            filters: Vec::new(),
            factor: OnceCell::new(),
        }
    }
}

/// The runs of data symbols in which neither a channel nor the noise changes, or as many equal ones as there is room for.
pub fn constant_runs(
    length: usize,
    signatures: &[Signature],
    noise: &Interference,
) -> Vec<Range<usize>> {
    let is_at_rest = signatures.iter().all(|own| own.channel.is_at_rest());
    let changes = |&symbol: &usize| symbol == 0 || !is_at_rest || !noise.repeats_in(1 + symbol);
    let mut starts = Vec::from_iter((0..length).filter(changes));
    let max_spans = (MAX_GRAM_ROWS / signatures.len().pow(2)).max(1);
    if starts.len() > max_spans {
        starts = (0..length).step_by(length.div_ceil(max_spans)).collect();
    }
    starts.push(length);
    starts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

fn gram(channels: &[Vec<Row>]) -> Vec<Row> {
    let count = channels.len();
    let mut gram = vec![Row::ZERO; count * count];
    for (k, own) in channels.iter().enumerate() {
        for (j, other) in channels[..=k].iter().enumerate() {
            let overlap = correlate(other, own);
            vectorized! { gram[j * count + k] = overlap.conj() };
            gram[k * count + j] = overlap;
        }
    }
    gram
}
