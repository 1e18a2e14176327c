//! The runs of symbols over which a block's channels and noise are held constant, and their Gram matrices.

use std::ops::Range;

use super::model::Signature;
use crate::dsp::kernels::correlate_each;
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, Table};
use crate::receiver::noise::interference::{Interference, MAX_DIRECTIONS};

/// The Gram matrices of a block take no more rows than this, which is 25 MB.
const MAX_GRAM_ROWS: usize = 1 << 16;
/// Symbols share a span while their weights differ by less than this share of a clear direction's.
const WEIGHT_TOLERANCE: f32 = 0.1;
/// And while holding the channels constant adds less than this share of the noise.
const MAX_MOVEMENT_SHARE: f32 = 0.03;
/// A null is the difference of two Gram matrices, so single precision allows no deeper one than −60 dB.
const MIN_WEIGHT_SHARE: f32 = 1e-6;

/// Data symbols that have one Gram matrix: all of a block at rest in steady noise, else as few as one.
pub struct Span {
    pub symbols: Range<usize>,
    /// Its place among the problem's. Spans of steady noise share the first.
    pub gram: usize,
}

#[derive(Default)]
pub struct Gram {
    /// HᴴR⁻¹H. `matrix[k][j]` is how much of device j appears in device k's matched filter.
    pub matrix: Table<Row>,
    /// R^(−1/2) · h, for each device. Kept only where the array [`is_far_overloaded`].
    pub whitened: Table<Row>,
    /// Counts how often it has been rewritten, so that what is derived from it can be kept until then.
    pub edition: u64,
}

/// Past two devices an antenna, the antennas' side of the problem is the smaller, and wrong decisions are common.
pub fn is_far_overloaded(devices: usize, antennas: usize) -> bool {
    devices > 2 * antennas
}

/// For how many symbols the channels can be held constant. Over n, a slope c₁ leaves ‖c₁‖²n²/12.
pub fn coherent_symbols(signatures: &[Signature]) -> usize {
    let moving = signatures.iter().filter(|own| !own.channel.is_at_rest());
    let slopes = moving.fold(0.0, |sum, own| {
        sum + own.snr() * own.channel.doppler_spread().powi(2)
    });
    (12.0 * MAX_MOVEMENT_SHARE / slopes).sqrt() as usize
}

/// The runs of data symbols in which neither a channel nor the noise changes much, or as many equal ones as there is room for.
pub fn divide(
    length: usize,
    signatures: &[Signature],
    noise: &Interference,
    spans: &mut Vec<Span>,
) {
    let max_symbols = coherent_symbols(signatures);
    let clear = noise
        .weights
        .lines()
        .next()
        .map_or(Lanes::ZERO, |rest| Lanes::total(rest[1..].iter().copied()));
    let tolerance = clear * (WEIGHT_TOLERANCE / length as f32);
    let is_like = |first: usize, symbol: usize| {
        let [first, symbol] = [1 + first, 1 + symbol];
        noise.is_steady.get(first) == noise.is_steady.get(symbol)
            && noise.weights.lines().all(|weights| {
                vectorized! {
                    let excess = (weights[first] - weights[symbol]).map(f32::abs) - tolerance;
                    excess.at_least(0.0).sum() == 0.0
                }
            })
    };
    let span = |symbols| Span { symbols, gram: 0 };
    spans.clear();
    for symbol in 0..length {
        match spans.last_mut() {
            Some(last)
                if last.symbols.len() < max_symbols && is_like(last.symbols.start, symbol) =>
            {
                last.symbols.end += 1
            }
            _ => spans.push(span(symbol..symbol + 1)),
        }
    }
    let max_spans = (MAX_GRAM_ROWS / signatures.len().pow(2)).max(1);
    if spans.len() > max_spans {
        let step = length.div_ceil(max_spans);
        spans.clear();
        spans.extend(
            (0..length)
                .step_by(step)
                .map(|first| span(first..length.min(first + step))),
        );
    }
}

impl Span {
    pub fn is_steady(&self, noise: &Interference) -> bool {
        self.symbols
            .clone()
            .all(|symbol| noise.is_steady.get(1 + symbol) == Some(&true))
    }

    /// w₀ and then each w_d: the lowest in any of its symbols, so that nothing is left above the noise.
    pub fn weights<'a>(
        &self,
        noise: &Interference,
        buffer: &'a mut [Lanes; MAX_DIRECTIONS],
    ) -> &'a [Lanes] {
        let lowest = &mut buffer[..noise.weights.len()];
        vectorized! {
            let mut floor = Lanes::ZERO;
            for (direction, (lowest, weights)) in lowest.iter_mut().zip(noise.weights.lines()).enumerate() {
                let weights = &weights[1 + self.symbols.start..1 + self.symbols.end];
                *lowest = Lanes::splat(1.0).folded(weights.iter().copied(), Lanes::min).max(floor);
                if direction == 0 {
                    floor = *lowest * MIN_WEIGHT_SHARE;
                }
            }
        }
        lowest
    }
}

/// HᴴH, for a line of `channels` for each device.
pub fn plain_gram(channels: &Table<Row>, gram: &mut Table<Row>) {
    let devices = channels.len();
    let antennas = channels[0].len();
    let gram = gram.reshape(devices, devices);
    for first in (0..devices).step_by(2) {
        let known = &channels.cells()[..devices.min(first + 2) * antennas];
        correlate_each(
            known,
            &known[first * antennas..],
            antennas,
            &mut gram[first * devices..],
            devices,
        );
    }
    vectorized! {
        for own in 0..devices {
            for other in 0..own {
                gram[other * devices + own] = gram[own * devices + other].conj();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::seeded;
    use crate::receiver::noise::prefix::{Interferer, PrefixNoise};
    use crate::receiver::signature::model::tests::flat;

    #[test]
    fn a_burst_takes_one_span_at_its_lowest_weight() {
        let signatures = [Signature::new(flat(2, 3.0, &mut seeded(&[94])), 0.0, 9)];
        let interferer = Interferer {
            direction: vec![0.6.into(), 0.8.into()],
            powers: vec![1.0, 1.0, 1.0, 40.0, 200.0, 20.0, 1.0, 1.0, 1.0],
        };
        let prefix = PrefixNoise {
            interferers: vec![interferer],
            ..PrefixNoise::default()
        };
        let noise = Interference::from_prefix(&prefix, &[1.0; 2], 9);
        let mut spans = Vec::new();
        divide(8, &signatures, &noise, &mut spans);
        let found = Vec::from_iter(
            spans
                .iter()
                .map(|span| (span.symbols.clone(), span.is_steady(&noise))),
        );
        assert_eq!(found, [(0..2, true), (2..5, false), (5..8, true)]);
        let mut buffer = [Lanes::ZERO; MAX_DIRECTIONS];
        let weights = spans[1].weights(&noise, &mut buffer);
        assert!(weights[0][7] == 1.0 && (weights[1][7] * 200.0 - 1.0).abs() < 1e-5);
    }
}
