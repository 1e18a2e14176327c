//! From a downlink frame's symbols on one antenna to log-likelihood ratios.
//!
//! The model is y(t, f) = h(t, f) · x(t, f) + w(t, f), where h is smooth and w has the power a(t) + b(f). One antenna
//! cannot null an interferer, so a burst or a tone counts as noise in the cells that it hits, and the code does without them.

use num_complex::Complex32;

use crate::dsp::kernels::correlate;
use crate::dsp::smoother::Smoother;
use crate::dsp::{Lanes, Row, median};
use crate::waveform::downlink::{COMB_SYMBOLS, pilot_symbol, whitening};

/// The first estimate of the channel weights all pilots alike, and the others by the noise that the one before leaves.
const ITERATIONS: usize = 3;

pub fn likelihood_ratios(mut symbols: Vec<Row>) -> Vec<Row> {
    let radians_per_symbol = carrier_offset(&combs(&symbols));
    for (index, symbol) in symbols.iter_mut().enumerate() {
        *symbol = *symbol * Complex32::cis(-radians_per_symbol * index as f32);
    }
    let pilots = combs(&symbols);
    let mut channels = smoothed(&pilots);
    let mut weights = noise_weights(&symbols, &channels);
    for _ in 1..ITERATIONS {
        // Expectation maximization: a pilot that was hit gives way to the estimate.
        let trusted = |(comb, (pilot, channel)): (usize, (&Row, &Row))| {
            let own = &weights[comb * COMB_SYMBOLS..];
            *channel + (*pilot - *channel) * Lanes::from_fn(|lane| own[pilot_symbol(lane)][lane])
        };
        channels = smoothed(&Vec::from_iter(
            pilots.iter().zip(&channels).enumerate().map(trusted),
        ));
        weights = noise_weights(&symbols, &channels);
    }
    let ratios = |(index, (symbol, weight)): (usize, (&Row, Lanes))| {
        *symbol * channels[index / COMB_SYMBOLS].conj() * weight
    };
    symbols
        .iter()
        .zip(weights)
        .enumerate()
        .map(ratios)
        .collect()
}

/// The channel as each comb's pilots show it.
fn combs(symbols: &[Row]) -> Vec<Row> {
    let comb = |first: usize| {
        Row::from_fn(|lane| {
            let symbol = first + pilot_symbol(lane);
            symbols[symbol].get(lane) * whitening(symbol, lane).conj()
        })
    };
    (0..symbols.len()).step_by(COMB_SYMBOLS).map(comb).collect()
}

/// In radians a symbol, from how the channel turns between combs. No lane has more than one vote, however loud a tone is in it.
fn carrier_offset(combs: &[Row]) -> f32 {
    let turns = correlate(&combs[1..], &combs[..combs.len() - 1]);
    let sizes = turns.power().map(f32::sqrt);
    let typical = median(&sizes.0).max(f32::MIN_POSITIVE);
    (turns * sizes.at_least(typical).recip()).sum().arg() / COMB_SYMBOLS as f32
}

/// Over each comb and its two neighbours, and across frequency.
fn smoothed(combs: &[Row]) -> Vec<Row> {
    let around = |comb: usize| {
        let near = &combs[comb.saturating_sub(1)..combs.len().min(comb + 2)];
        near.iter().fold(Row::ZERO, |sum, own| sum + *own) * (near.len() as f32).recip()
    };
    let mut channels = Vec::from_iter((0..combs.len()).map(around));
    Smoother::least_squares(&channels).apply(&mut channels);
    channels
}

/// For each cell, the usual noise over its own. Medians keep a burst out of b(f), and a tone out of a(t).
fn noise_weights(symbols: &[Row], channels: &[Row]) -> Vec<Lanes> {
    let residual = |(index, symbol): (usize, &Row)| {
        let channel = channels[index / COMB_SYMBOLS];
        let matched = *symbol * channel.conj();
        let decided = Row {
            re: matched.re.map(f32::signum),
            im: matched.im.map(f32::signum),
        };
        (*symbol - channel * decided * std::f32::consts::FRAC_1_SQRT_2).power()
    };
    let residuals = Vec::from_iter(symbols.iter().enumerate().map(residual));
    let by_time = Vec::from_iter(residuals.iter().map(|own| median(&own.0)));
    let usual = median(&by_time).max(f32::MIN_POSITIVE);
    let of_lane = |lane: usize| median(&Vec::from_iter(residuals.iter().map(|own| own[lane])));
    let by_frequency = Lanes::from_fn(|lane| (of_lane(lane) - usual).max(0.0));
    let weights = |power: f32| by_frequency.map(|extra| usual / (power.max(usual) + extra));
    by_time.into_iter().map(weights).collect()
}
