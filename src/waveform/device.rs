//! A device after it has heard a beacon: quantize, choose codewords, modulate, and pre-correct timing and CFO.

use std::sync::Arc;

use num_complex::Complex32;

use super::beacon::{Grant, Lock};
use super::centroids::Centroids;
use super::codebook::{Codebook, PerCodebook};
use super::encoder::encode;
use super::format::{Format, Header};
use super::header::symbol_signs;
use super::mark::Mark;
use super::ofdm::{OfdmModulator, SYMBOL, rotate};
use super::overload::Overload;
use super::preamble::{Link, frame_samples};
use super::quantizer::Quantizer;
use super::training::Sequence;
use crate::dsp::Row;
use crate::dsp::interpolator::{REACH, interpolate};
use crate::dsp::random::{seeded, stable_hash};
use crate::{Error, Result};

/// The highest power of a sample. Some converters wrap around at 1.
const PEAK_POWER: f32 = 0.98;
/// Samples that the modulator makes at once, which take 128 kB.
const PIECE_SAMPLES: usize = 1 << 14;

/// What a device puts into a round. It never reaches the receiver.
#[derive(Debug, Clone, Default)]
pub struct Contribution {
    pub row: Vec<f64>,
    pub levels: Vec<usize>,
    pub overload: Overload,
    pub sequence: Sequence,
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
    /// Whether a value outside the range is sent as its nearer end, and not as a mark.
    clamps: bool,
    codebook: PerCodebook<Arc<Codebook>>,
    modulator: OfdmModulator,
}

impl Device {
    pub fn new(centroids: Option<Arc<Centroids>>, seed: u64) -> Self {
        Self {
            centroids,
            seed,
            clamps: false,
            codebook: PerCodebook::default(),
            modulator: OfdmModulator::default(),
        }
    }

    pub fn clamping(self, clamps: bool) -> Self {
        Self { clamps, ..self }
    }

    /// The symbols after the header that carry `row`. Where the format has marks, an empty row says that there is nothing to send.
    pub fn encode(
        &mut self,
        header: &Header,
        row: Vec<f64>,
    ) -> Result<(Contribution, impl Iterator<Item = Row> + Send + use<>)> {
        let format = header.format;
        // The values enter the seed so that devices started with one seed still draw apart.
        let mut rng = seeded(&[
            self.seed,
            header.round.into(),
            stable_hash(row.iter().map(|value| value.to_bits())),
        ]);
        let mut contribution = Contribution::default();
        let mut codewords = vec![Mark::Missing.codeword(format.codebook.levels); format.slots()];
        if !(row.is_empty() && format.codebook.has_marks) {
            format.check_row(&row).map_err(|cause| {
                Error::setting(format!("a row for round {} {cause}", header.round))
            })?;
            let quantizer = Quantizer::new(&format, self.centroids.as_ref())?;
            contribution.levels = quantizer.levels(&row, &mut rng);
            contribution.overload = Overload::of(&quantizer, &row, &contribution.levels);
            codewords.clone_from(&contribution.levels);
            // A weight of 0 keeps a value out of the mean, whatever it is.
            if format.codebook.has_marks && !self.clamps && format.weight_in(&row) != Some(0.0) {
                contribution.overload.mark(&format, &mut codewords);
            }
        }
        contribution.row = row;
        contribution.sequence = Sequence::draw(&mut rng);
        let codebook = self.codebook(&format);
        let symbols = encode(
            &format,
            codebook,
            contribution.sequence,
            codewords,
            &mut rng,
        );
        Ok((contribution, symbols))
    }

    fn codebook(&mut self, format: &Format) -> Arc<Codebook> {
        let id = format.codebook;
        self.codebook.get(id, || Codebook::whole(id)).clone()
    }

    /// The frame that carries `row`, on the server's time, sample clock and carrier.
    pub fn modulate(&mut self, grant: &Grant, row: Vec<f64>) -> Result<(Contribution, Modulator)> {
        let (contribution, symbols) = self.encode(&grant.header, row)?;
        Ok((contribution, self.modulate_symbols(grant, symbols)))
    }

    /// The frame that carries these levels as they are.
    pub fn modulate_levels(&mut self, grant: &Grant, levels: &[u8]) -> Modulator {
        let format = grant.header.format;
        let mut rng = seeded(&[self.seed, grant.header.round.into()]);
        let levels = levels.iter().map(|&level| level.into()).collect();
        let sequence = Sequence::draw(&mut rng);
        let symbols = encode(&format, self.codebook(&format), sequence, levels, &mut rng);
        self.modulate_symbols(grant, symbols)
    }

    fn modulate_symbols(
        &mut self,
        Grant { header, lock }: &Grant,
        symbols: impl Iterator<Item = Row> + Send + 'static,
    ) -> Modulator {
        let sign = symbol_signs(header);
        let signed = (0..)
            .zip(symbols)
            .map(move |(index, symbol)| symbol * sign(index));
        Modulator {
            start_sample: lock.start_sample.floor() as i64 - REACH as i64,
            length: (frame_samples(&header.format) as f64 * lock.clock_ratio) as usize + 2 * REACH,
            done: 0,
            lock: *lock,
            symbols: Box::new(signed),
            nominal: Link::Uplink.modulate(header, std::iter::empty(), &mut self.modulator),
            first_nominal: 0,
            modulator: self.modulator.clone(),
        }
    }

    /// The frame that carries `row`, all at once.
    pub fn transmit(
        &mut self,
        grant: &Grant,
        row: Vec<f64>,
    ) -> Result<(Contribution, Transmission)> {
        let (contribution, modulator) = self.modulate(grant, row)?;
        Ok((contribution, modulator.into_transmission()))
    }
}

/// A frame's samples, piece by piece.
pub struct Modulator {
    /// On the device's clock. The interpolator's first taps come before the frame's own start.
    pub start_sample: i64,
    pub length: usize,
    done: usize,
    lock: Lock,
    symbols: Box<dyn Iterator<Item = Row> + Send>,
    modulator: OfdmModulator,
    /// The frame on the server's clock and carrier, from `first_nominal` on.
    nominal: Vec<Complex32>,
    first_nominal: usize,
}

impl Modulator {
    pub fn into_transmission(self) -> Transmission {
        let mut transmission = Transmission {
            start_sample: self.start_sample,
            samples: Vec::with_capacity(self.length),
        };
        self.for_each(|piece| transmission.samples.extend(piece));
        transmission
    }
}

impl Iterator for Modulator {
    type Item = Vec<Complex32>;

    fn next(&mut self) -> Option<Vec<Complex32>> {
        let count = Some(PIECE_SAMPLES.min(self.length - self.done)).filter(|&count| count > 0)?;
        let step = self.lock.clock_ratio.recip();
        let first = (self.start_sample as f64 - self.lock.start_sample + self.done as f64) * step;
        let oldest = (first as usize).saturating_sub(REACH);
        self.nominal.drain(..oldest - self.first_nominal);
        self.first_nominal = oldest;
        let end = (first + count as f64 * step) as usize + 2 * REACH;
        while oldest + self.nominal.len() < end
            && let Some(symbol) = self.symbols.next()
        {
            self.modulator.append(symbol, SYMBOL, &mut self.nominal);
        }

        let mut samples = interpolate(&self.nominal, first - oldest as f64, step, count);
        let cfo_cycles = self.lock.cfo_cycles;
        rotate(&mut samples, 1, cfo_cycles * self.done as f64, cfo_cycles);
        for sample in samples
            .iter_mut()
            .filter(|sample| sample.norm_sqr() > PEAK_POWER)
        {
            *sample *= (PEAK_POWER / sample.norm_sqr()).sqrt();
        }
        self.done += count;
        Some(samples)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::format::tests::header;

    #[test]
    fn pieces_join_into_the_frame_that_one_interpolation_gives() {
        let mut header = header(3, 0);
        header.format.dimension = 1000;
        let lock = Lock {
            start_sample: 500.37,
            cfo_cycles: 0.0123,
            clock_ratio: 1.00004,
        };
        let mut device = Device::new(None, 1);
        let row = vec![0.4; 1000];
        let (_, frame) = device
            .transmit(&Grant { header, lock }, row.clone())
            .unwrap();
        assert!(frame.samples.len() > 2 * PIECE_SAMPLES);

        let sign = symbol_signs(&header);
        let symbols = (0..).zip(device.encode(&header, row).unwrap().1);
        let signed = symbols.map(|(index, symbol)| symbol * sign(index));
        let nominal = Link::Uplink.modulate(&header, signed, &mut OfdmModulator::default());
        let step = lock.clock_ratio.recip();
        let mut whole = interpolate(&nominal, -8.37 * step, step, frame.samples.len());
        rotate(&mut whole, 1, 0.0, lock.cfo_cycles);
        assert!(
            whole
                .iter()
                .zip(&frame.samples)
                .all(|(a, b)| (a - b).norm() < 1e-3)
        );
    }
}
