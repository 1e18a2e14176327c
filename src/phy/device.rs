//! A device after it has heard a beacon: quantize, choose codewords, modulate, correct.

use std::sync::Arc;

use num_complex::Complex32;

use super::beacon::{Lock, Turn};
use super::header::symbol_signs;
use super::ofdm::{Synthesizer, rotate};
use super::preamble::Link;
use crate::dsp::Row;
use crate::dsp::interpolator::{REACH, interpolate};
use crate::dsp::random::{seeded, stable_hash};
use crate::scheme::centroids::Centroids;
use crate::scheme::codebook::{Codebook, PerCodebook};
use crate::scheme::encoder::encode;
use crate::scheme::format::Header;
use crate::scheme::quantizer::Quantizer;
use crate::{Error, Result};

/// The highest power of a sample. Some converters wrap around at 1.
const PEAK_POWER: f32 = 0.98;

/// What a device puts into a round. It never reaches the receiver.
#[derive(Debug, Clone, Default)]
pub struct Contribution {
    pub row: Vec<f64>,
    pub levels: Vec<usize>,
    /// Values that lay outside the range.
    pub clamped: usize,
}

/// Samples to send at a given time on the device's clock.
#[derive(Clone)]
pub struct Transmission {
    pub start_sample: i64,
    pub samples: Vec<Complex32>,
}

pub struct Device {
    centroids: Option<Arc<Centroids>>,
    seed: u64,
    codebook: PerCodebook<Codebook>,
    synthesizer: Synthesizer,
}

impl Device {
    pub fn new(centroids: Option<Arc<Centroids>>, seed: u64) -> Self {
        Self {
            centroids,
            seed,
            codebook: PerCodebook::default(),
            synthesizer: Synthesizer::default(),
        }
    }

    /// The symbols after the header that carry `row`.
    pub fn encode(&mut self, header: &Header, row: Vec<f64>) -> Result<(Contribution, Vec<Row>)> {
        let format = header.format;
        if row.len() != format.row_length() || !row.iter().all(|value| value.is_finite()) {
            return Err(Error::setting(format!(
                "round {} takes {} finite values from each device, but a row has {}: the dimension and the rows must match",
                header.round,
                format.row_length(),
                row.iter().filter(|value| value.is_finite()).count()
            )));
        }
        // The values enter the seed so that devices started with one seed still draw apart.
        let mut rng = seeded(&[
            self.seed,
            header.round.into(),
            stable_hash(row.iter().map(|value| value.to_bits())),
        ]);
        let quantizer = Quantizer::new(&format, self.centroids.as_ref())?;
        let levels = quantizer.levels(&row, &mut rng);
        let codebook = self
            .codebook
            .get(format.codebook, || Codebook::of(format.codebook));
        let symbols = encode(&format, codebook, &levels, &mut rng);
        Ok((
            Contribution {
                levels,
                clamped: quantizer.clamped(&row),
                row,
            },
            symbols,
        ))
    }

    /// The burst that carries `row`, on the server's time, sample clock and carrier.
    pub fn transmit(
        &mut self,
        Turn { header, lock }: &Turn,
        row: Vec<f64>,
    ) -> Result<(Contribution, Transmission)> {
        let ((contribution, symbols), sign) = (self.encode(header, row)?, symbol_signs(header));
        let signed = symbols
            .iter()
            .enumerate()
            .map(|(index, &symbol)| symbol * sign(index));
        Ok((
            contribution,
            correct(
                &Link::Uplink.modulate(header, signed, &mut self.synthesizer),
                lock,
            ),
        ))
    }
}

fn correct(samples: &[Complex32], lock: &Lock) -> Transmission {
    let start_sample = lock.start_sample.floor() as i64 - REACH as i64;
    let count = (samples.len() as f64 * lock.clock_ratio) as usize + 2 * REACH;
    let step = lock.clock_ratio.recip();
    let mut samples = interpolate(
        samples,
        (start_sample as f64 - lock.start_sample) * step,
        step,
        count,
    );
    rotate(&mut samples, 1, 0.0, lock.offset_cycles);
    for sample in samples
        .iter_mut()
        .filter(|sample| sample.norm_sqr() > PEAK_POWER)
    {
        *sample *= (PEAK_POWER / sample.norm_sqr()).sqrt();
    }
    Transmission {
        start_sample,
        samples,
    }
}
