//! Running statistics of a capture's samples, in memory that does not grow with its length.

use std::f32::consts::PI;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};
use serde::Serialize;

use crate::dsp::db_from_power;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stream::Chunk;
use crate::receiver::demodulation::clipping::Rails;
use crate::receiver::sync::schmidl_cox::SchmidlCox;

const SPECTRUM_BINS: usize = 256;
/// Bins of the histogram of sample magnitudes: 1 dB each, upwards from the lowest.
const MIN_LEVEL_DB: i32 = -200;
const LEVELS: usize = 400;
const MAX_POINTS: usize = 2000;
/// More samples than this at a converter's rails distort the signal noticeably.
const CLIPPED_SHARE: f64 = 1e-3;
/// Three standard errors over 2,000 samples.
const NOISE_KURTOSIS_ERROR: f64 = 0.15;

#[derive(Debug, Clone, Serialize)]
pub struct Antenna {
    /// Without the DC offset. `None` for silence.
    pub power_dbfs: Option<f64>,
    pub dc_dbfs: Option<f64>,
    /// The largest I or Q.
    pub peak: f32,
    /// The share of samples with I or Q at a rail.
    pub clipped_share: f64,
    /// Whether its peak is only a few steps of a converter.
    #[serde(skip)]
    pub is_coarse: bool,
}

impl Antenna {
    pub fn peak_dbfs(&self) -> Option<f64> {
        (self.peak > 0.0).then(|| db_from_power(f64::from(self.peak).powi(2)))
    }

    pub fn is_clipping(&self) -> bool {
        self.clipped_share > CLIPPED_SHARE
    }
}

#[derive(Clone, Default)]
struct Sums {
    sum: Complex64,
    energy: f64,
    rails: Rails,
    last: Complex32,
    /// Σ|d|² and Σ|d|⁴, for the differences d between neighbouring samples, which have no DC.
    moments: [f64; 2],
}

#[derive(Clone)]
pub struct SampleSurvey {
    pub samples: u64,
    sums: Vec<Sums>,
    levels: Vec<u64>,
    fft: Arc<dyn Fft<f32>>,
    /// Samples on their way into the spectrum. Each frame is from the next antenna in turn.
    frame: Vec<Complex32>,
    frames: usize,
    spectrum: Vec<f64>,
}

impl SampleSurvey {
    pub fn new(antennas: usize) -> Self {
        let fft = FftPlanner::new().plan_fft_forward(SPECTRUM_BINS);
        let spectrum = vec![0.0; SPECTRUM_BINS];
        Self {
            samples: 0,
            sums: vec![Sums::default(); antennas],
            levels: vec![0; LEVELS],
            fft,
            frame: Vec::new(),
            frames: 0,
            spectrum,
        }
    }

    pub fn add(&mut self, chunk: &Chunk) {
        for instant in chunk.samples.chunks_exact(self.sums.len()) {
            for (sums, sample) in self.sums.iter_mut().zip(instant) {
                let wide = Complex64::new(sample.re.into(), sample.im.into());

                sums.sum += wide;
                sums.energy += wide.norm_sqr();
                sums.rails.add(*sample);
                let change =
                    f64::from((sample - std::mem::replace(&mut sums.last, *sample)).norm_sqr());
                sums.moments = [sums.moments[0] + change, sums.moments[1] + change * change];
            }
            self.samples += 1;
            self.add_to_spectrum(instant[self.frames % instant.len()]);
        }
    }

    fn add_to_spectrum(&mut self, sample: Complex32) {
        if sample != Complex32::ZERO {
            let level = db_from_power(sample.norm_sqr().into())
                .floor()
                .max(MIN_LEVEL_DB.into()) as i32
                - MIN_LEVEL_DB;
            self.levels[(level as usize).min(LEVELS - 1)] += 1;
        }
        self.frame.push(
            sample
                * (PI * self.frame.len() as f32 / SPECTRUM_BINS as f32)
                    .sin()
                    .powi(2),
        );
        if self.frame.len() == SPECTRUM_BINS {
            self.fft.process(&mut self.frame);
            self.spectrum
                .iter_mut()
                .zip(self.frame.drain(..))
                .for_each(|(power, bin)| *power += f64::from(bin.norm_sqr()));
            self.frames += 1;
        }
    }

    pub fn antennas(&self) -> Vec<Antenna> {
        let count = self.samples.max(1) as f64;
        let decibels = |power: f64| (power > 0.0).then(|| db_from_power(power));
        let antenna = |sums: &Sums| {
            let dc_power = (sums.sum / count).norm_sqr();
            Antenna {
                power_dbfs: decibels(sums.energy / count - dc_power),
                dc_dbfs: decibels(dc_power),
                peak: sums.rails.peak(),
                clipped_share: (sums.rails.clipped() as f64 / count).min(1.0),
                is_coarse: sums.rails.is_coarse(),
            }
        };
        self.sums.iter().map(antenna).collect()
    }

    /// Whether every antenna that has anything has steady Gaussian noise, for which E|d|⁴ = 2·(E|d|²)².
    /// Frames with silence between them give more, and a tone less.
    pub fn is_noise(&self) -> bool {
        let kurtosis =
            |Sums {
                 moments: [second, fourth],
                 ..
             }: &Sums| self.samples as f64 * fourth / (second * second);
        let mut live = self
            .sums
            .iter()
            .map(kurtosis)
            .filter(|own| own.is_finite())
            .peekable();
        live.peek().is_some() && live.all(|own| (own - 2.0).abs() < NOISE_KURTOSIS_ERROR)
    }

    /// Frequency in cycles per sample, and the level in dB of a tone that would give each bin's power.
    pub fn spectrum(&self) -> impl Iterator<Item = (f64, f64)> {
        let scale = self.frames as f64 * (SPECTRUM_BINS as f64 / 2.0).powi(2);
        (0..SPECTRUM_BINS).map(move |bin| {
            (
                bin as f64 / SPECTRUM_BINS as f64 - 0.5,
                db_from_power(self.spectrum[(bin + SPECTRUM_BINS / 2) % SPECTRUM_BINS] / scale),
            )
        })
    }

    /// Magnitude in dB, and the percentage of samples that have it.
    pub fn levels(&self) -> impl Iterator<Item = (f64, f64)> {
        let shares = (MIN_LEVEL_DB..)
            .zip(&self.levels)
            .map(|(level_db, &count)| {
                (
                    f64::from(level_db) + 0.5,
                    100.0 * count as f64 / self.samples as f64,
                )
            });
        shares.filter(|&(_, percent)| percent > 0.002)
    }
}

/// The measure that the sync searches, reduced to its peaks over ever longer stretches.
#[derive(Clone)]
pub struct SyncSurvey {
    /// The waveform's, which the samples have been brought to.
    pub sample_rate_hz: f64,
    buffer: SampleBuffer,
    schmidl_cox: SchmidlCox,
    hops_per_point: usize,
    hops_in_last_point: usize,
    /// The sample and the strength of each stretch's peak.
    pub peaks: Vec<(i64, f64)>,
}

impl SyncSurvey {
    pub fn new(antennas: usize, sample_rate_hz: f64) -> Self {
        Self {
            sample_rate_hz,
            buffer: SampleBuffer::new(antennas),
            schmidl_cox: SchmidlCox::default(),
            hops_per_point: 1,
            hops_in_last_point: 0,
            peaks: Vec::new(),
        }
    }

    pub fn add(&mut self, chunk: &Chunk) {
        if chunk.start != self.buffer.end() {
            self.schmidl_cox.restart_at(chunk.start);
        }
        self.buffer.push(chunk.start, chunk.samples.clone());
        while self.schmidl_cox.advance(&self.buffer, false) {
            let point = (
                self.schmidl_cox.first_sample(0),
                self.schmidl_cox.strength(0),
            );
            match self
                .peaks
                .last_mut()
                .filter(|_| self.hops_in_last_point > 0)
            {
                Some(peak) => *peak = stronger(*peak, point),
                None => self.peaks.push(point),
            }
            self.hops_in_last_point = (self.hops_in_last_point + 1) % self.hops_per_point;
            if self.peaks.len() == MAX_POINTS && self.hops_in_last_point == 0 {
                self.peaks = self
                    .peaks
                    .chunks_exact(2)
                    .map(|pair| stronger(pair[0], pair[1]))
                    .collect();
                self.hops_per_point *= 2;
            }
        }
        self.buffer.discard_before(self.schmidl_cox.first_sample(0));
    }

    pub fn is_repetitive(&self) -> bool {
        self.peaks.iter().any(|peak| peak.1 > 0.5)
    }
}

fn stronger(a: (i64, f64), b: (i64, f64)) -> (i64, f64) {
    if b.1 > a.1 { b } else { a }
}
