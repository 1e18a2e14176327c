//! The stages of a device after it has heard a beacon: quantize, choose codewords, modulate, correct.

use std::sync::Arc;

use num_complex::Complex32;

use super::header::symbol_signs;
use super::interpolator::{REACH, interpolate};
use super::ofdm::{Synthesizer, rotate};
use super::preamble::Link;
use crate::scheme::centroids::Centroids;
use crate::scheme::codebook::{Codebook, PerCodebook};
use crate::scheme::encoder::encode;
use crate::scheme::format::Header;
use crate::scheme::math::Row;
use crate::scheme::quantizer::Quantizer;
use crate::scheme::random::{Random, seeded, stable_hash};
use crate::scheme::stage::Stage;
use crate::{Error, Result};

/// When and how to send so as to arrive on the server's time and frequency.
#[derive(Debug, Clone, Copy)]
pub struct Lock {
    /// Where the burst starts, on the device's own clock.
    pub start_sample: f64,
    /// Where the device hears the server's carrier, in cycles per sample.
    pub offset_cycles: f64,
    /// The device's samples per sample of the server.
    pub clock_ratio: f64,
}

impl Lock {
    /// For a device that shares the server's clock, as one that writes a file does.
    pub fn exact(start_sample: i64) -> Self {
        Self { start_sample: start_sample as f64, offset_cycles: 0.0, clock_ratio: 1.0 }
    }
}

/// What a device puts into a round. It never reaches the receiver.
#[derive(Debug, Clone, Default)]
pub struct Contribution {
    pub row: Vec<f64>,
    pub levels: Vec<usize>,
    /// Values that lay outside the range.
    pub clamped: usize,
}

/// A device's burst on its way through the stages.
#[derive(Clone)]
pub struct Uplink<T> {
    pub header: Header,
    pub lock: Lock,
    pub contribution: Contribution,
    pub payload: T,
}

/// A chance to send, or `None` to stay silent. Silence is passed on too, so that a simulation
/// knows when every device has made up its mind.
pub type Turn<T> = Option<Uplink<T>>;

impl Uplink<()> {
    pub fn new(header: Header, lock: Lock) -> Self {
        Self { header, lock, contribution: Contribution::default(), payload: () }
    }
}

impl<T> Uplink<T> {
    fn map<U>(self, step: impl FnOnce(&Header, &Contribution, T) -> U) -> Uplink<U> {
        let payload = step(&self.header, &self.contribution, self.payload);
        Uplink { header: self.header, lock: self.lock, contribution: self.contribution, payload }
    }
}

/// Gives the device's row of values for a round, or `None` if it has none.
pub type Supply = Box<dyn FnMut(&Header) -> Result<Option<Vec<f64>>> + Send>;

pub struct ValueQuantizer {
    pub supply: Supply,
    pub centroids: Option<Arc<Centroids>>,
    pub seed: u64,
}

impl Stage for ValueQuantizer {
    type Input = Turn<()>;
    type Output = Turn<Random>;

    fn process(&mut self, turn: Turn<()>, output: &mut Vec<Turn<Random>>) -> Result<()> {
        let row = turn.as_ref().map(|uplink| (self.supply)(&uplink.header)).transpose()?.flatten();
        let (Some(Uplink { header, lock, .. }), Some(row)) = (turn, row) else {
            output.push(None);
            return Ok(());
        };
        if row.len() != header.format.row_length() || !row.iter().all(|value| value.is_finite()) {
            return Err(Error::setting(format!(
                "round {} takes {} finite values from each device, but a row has {}: match --dimension and the rows",
                header.round,
                header.format.row_length(),
                row.iter().filter(|value| value.is_finite()).count()
            )));
        }
        // The values enter the seed so that devices started with one seed still draw apart.
        let mut rng = seeded(&[self.seed, header.round.into(), stable_hash(row.iter().map(|value| value.to_bits()))]);
        let quantizer = Quantizer::new(&header.format, self.centroids.as_ref())?;
        let contribution =
            Contribution { levels: quantizer.levels(&row, &mut rng), clamped: quantizer.clamped(&row), row };
        output.push(Some(Uplink { header, lock, contribution, payload: rng }));
        Ok(())
    }
}

#[derive(Default)]
pub struct CodewordMapper(PerCodebook<Codebook>);

impl Stage for CodewordMapper {
    type Input = Turn<Random>;
    type Output = Turn<Vec<Row>>;

    fn process(&mut self, turn: Turn<Random>, output: &mut Vec<Self::Output>) -> Result<()> {
        let symbols = |header: &Header, contribution: &Contribution, mut rng: Random| {
            let id = header.format.codebook;
            encode(&header.format, self.0.get(id, || Codebook::new(id)), &contribution.levels, &mut rng)
        };
        output.push(turn.map(|uplink| uplink.map(symbols)));
        Ok(())
    }
}

#[derive(Default)]
pub struct Modulator(Synthesizer);

impl Stage for Modulator {
    type Input = Turn<Vec<Row>>;
    type Output = Turn<Vec<Complex32>>;

    fn process(&mut self, turn: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        let samples = |header: &Header, _: &Contribution, symbols: Vec<Row>| {
            let sign = symbol_signs(header);
            Link::Uplink.modulate(
                header,
                symbols.iter().enumerate().map(|(index, &symbol)| symbol * sign(index)),
                &mut self.0,
            )
        };
        output.push(turn.map(|uplink| uplink.map(samples)));
        Ok(())
    }
}

/// Samples to send at a given time on the device's clock.
#[derive(Clone)]
pub struct Transmission {
    pub start_sample: i64,
    pub samples: Vec<Complex32>,
}

/// Moves the burst onto the server's time, sample clock and carrier, and keeps it within full scale.
pub struct Corrector;

impl Stage for Corrector {
    type Input = Turn<Vec<Complex32>>;
    type Output = Turn<Transmission>;

    fn process(&mut self, turn: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        output.push(turn.map(|uplink| {
            let lock = uplink.lock;
            uplink.map(|_, _, samples| correct(&samples, lock))
        }));
        Ok(())
    }
}

fn correct(samples: &[Complex32], lock: Lock) -> Transmission {
    let start_sample = lock.start_sample.floor() as i64 - REACH as i64;
    let count = (samples.len() as f64 * lock.clock_ratio) as usize + 2 * REACH;
    let step = lock.clock_ratio.recip();
    let mut samples = interpolate(samples, (start_sample as f64 - lock.start_sample) * step, step, count);
    rotate(&mut samples, 1, 0.0, lock.offset_cycles);
    for sample in samples.iter_mut().filter(|sample| sample.norm_sqr() > 0.98) {
        *sample *= (0.98 / sample.norm_sqr()).sqrt();
    }
    Transmission { start_sample, samples }
}
