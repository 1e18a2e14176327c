//! Finds a preamble in a stream, whatever its gain, channel and carrier offset.
//!
//! Three tests, each costlier and stricter than the last:
//! 1. The samples repeat after 64. That needs no knowledge of the channel, adds up over the
//!    antennas, and gives the carrier offset up to a whole subcarrier.
//! 2. Neighbouring bins differ as the sync symbol's do. That gives the whole subcarriers, and the
//!    timing up to a whole period.
//! 3. The header passes its CRC, which settles the period.

use std::f64::consts::TAU;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftDirection};

use super::events::{Arrival, Unreadable};
use super::header::{self, HEADER_SYMBOLS};
use super::ofdm::{self, FFT_SIZE, PREFIX, WINDOW_START, bin};
use super::ofdm_demodulator::{OfdmDemodulator, Span, gather};
use super::preamble::{self, Link, SYNC_WINDOWS};
use super::schmidl_cox::{HOP, SchmidlCox};
use super::{AMPLE_SNR, FEW_ANTENNAS, MANY_ANTENNAS};
use crate::dsp::hermitian::{to_double, to_single};
use crate::dsp::kernels::correlate;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{CARRIERS, Grid, Row, carrier_number, median};

const WINDOWS: usize = SYNC_WINDOWS + HEADER_SYMBOLS;
/// Noise repeats this many deviations above zero once in 500 hops, and test 2 then turns it away cheaply.
const NOISE_DEVIATIONS: f64 = 2.5;
/// During a frame the prefixes repeat at 0.2, and equal values at up to 0.5.
const BUSY_REPETITION: f64 = 0.6;
/// The carrier offset searched, in subcarriers: ±20% of the sample rate.
const MAX_SHIFT: i32 = 13;
/// Of at most 46. Noise scores about 1: its best of 27 shifts passes the first once in 6,000 tries, and never the second.
const WORTH_DECODING: f32 = 12.0;
const CERTAINLY_SYNC: f32 = 26.0;

/// Each subcarrier k that has an upper neighbour, and `S[k + 1]* · S[k]` for the sync symbol S.
type Pattern = Vec<(i32, Complex32)>;
/// By bin, twice over so that a shift never wraps.
type Steps = [Complex32; 2 * FFT_SIZE];

pub enum Finding {
    Preamble(Arrival),
    /// The beacon, where uplinks are looked for.
    Beacon(Arrival),
    Unreadable(Unreadable),
}

/// Test 2's result.
struct Match {
    score: f32,
    cfo_cycles: f64,
    /// Where in the first hop a period of the sync symbol starts.
    body_position: f64,
}

#[derive(Clone)]
pub struct PreambleDetector {
    link: Link,
    /// For the sync as sent, with I and Q swapped, and for the beacon's.
    patterns: [Pattern; 3],
    fft: Arc<dyn Fft<f32>>,
    ofdm_demodulator: OfdmDemodulator,
    schmidl_cox: SchmidlCox,
    busy_until: i64,
}

impl PreambleDetector {
    pub fn new(link: Link) -> Self {
        let upright = pattern_of(link);
        let swapped = upright
            .iter()
            .map(|&(carrier, step)| (-carrier - 1, step))
            .collect();
        let fft = ofdm::plan(FftDirection::Forward);
        let ofdm_demodulator = OfdmDemodulator::default();
        Self {
            link,
            patterns: [upright, swapped, pattern_of(Link::Beacon)],
            fft,
            ofdm_demodulator,
            schmidl_cox: SchmidlCox::default(),
            busy_until: i64::MIN,
        }
    }

    pub fn restart_at(&mut self, sample: i64) {
        self.schmidl_cox.restart_at(sample);
        self.busy_until = i64::MIN;
    }

    /// For samples that have nothing to do with the earlier ones.
    pub fn forget_and_restart_at(&mut self, sample: i64) {
        self.schmidl_cox = SchmidlCox::default();
        self.restart_at(sample);
    }

    pub fn newest_hop(&self) -> i64 {
        self.schmidl_cox.first_sample(0) + 3 * HOP
    }

    /// Where a header would end that the next hop could lead to.
    pub fn reach(&self) -> i64 {
        self.schmidl_cox.first_sample(0) + 12 * HOP
    }

    /// `None` while a known frame is on the air.
    pub fn idle_repetition(&self) -> Option<&SchmidlCox> {
        Some(&self.schmidl_cox).filter(|_| !self.is_busy(1))
    }

    pub fn dc_offsets(&self) -> &[Complex32] {
        self.schmidl_cox.dc_offsets.get()
    }

    pub fn oldest_needed(&self) -> i64 {
        self.schmidl_cox.first_sample(3)
    }

    /// Another frame is on the air until `sample`. Its prefixes repeat too, so a sync has to stand out more.
    pub fn expect_traffic_until(&mut self, sample: i64) {
        self.busy_until = sample;
    }

    /// Searches as far as a header would still end before `limit`, or within the buffer.
    pub fn search(&mut self, buffer: &SampleBuffer, limit: i64) -> Option<Finding> {
        while self.advance(buffer, limit) {
            if let Some(finding) = self.examine_newest(buffer) {
                return Some(finding);
            }
        }
        None
    }

    /// Takes in the next hop, if its header would end before `limit`.
    pub fn advance(&mut self, buffer: &SampleBuffer, limit: i64) -> bool {
        self.reach() <= limit && self.schmidl_cox.advance(buffer, self.is_busy(4))
    }

    /// Looks for a sync that ended just before the newest hop.
    pub fn examine_newest(&mut self, buffer: &SampleBuffer) -> Option<Finding> {
        let repetition = self.peak(buffer.antennas())?;
        let most = buffer.antennas().min(MANY_ANTENNAS);
        let fraction_cycles = repetition.arg() / TAU / HOP as f64;
        let few = (most > FEW_ANTENNAS
            && repetition.norm() > f64::from(AMPLE_SNR / (1.0 + AMPLE_SNR)))
        .then_some(FEW_ANTENNAS);
        let found = few.and_then(|antennas| self.examine(buffer, antennas, fraction_cycles));
        found
            .filter(|found| !matches!(found, Finding::Unreadable(_)))
            .or_else(|| self.examine(buffer, most, fraction_cycles))
    }

    /// Whether another frame is on the air so many hops after the newest four begin.
    fn is_busy(&self, hops: i64) -> bool {
        self.schmidl_cox.first_sample(0) + hops * HOP < self.busy_until
    }

    /// Tests 2 and 3 on the first `antennas`.
    fn examine(
        &mut self,
        buffer: &SampleBuffer,
        antennas: usize,
        fraction_cycles: f64,
    ) -> Option<Finding> {
        let steps = self.bin_steps(buffer, antennas, fraction_cycles);
        let found = best_match(&steps, &self.patterns[0], fraction_cycles);
        if found.score <= WORTH_DECODING {
            let beacon = best_match(&steps, &self.patterns[2], fraction_cycles);
            if beacon.score > CERTAINLY_SYNC {
                return self
                    .read_header(Link::Beacon, buffer, antennas, &beacon)
                    .ok()
                    .map(Finding::Beacon);
            }
            let is_swapped =
                best_match(&steps, &self.patterns[1], fraction_cycles).score > CERTAINLY_SYNC;
            return is_swapped.then_some(Finding::Unreadable(Unreadable::SwappedIq));
        }
        match self.read_header(self.link, buffer, antennas, &found) {
            Ok(arrival) => Some(Finding::Preamble(arrival)),
            Err(Unreadable::Damaged) if found.score <= CERTAINLY_SYNC => None,
            Err(why) => Some(Finding::Unreadable(why)),
        }
    }

    /// Test 1: the repetition one hop ago, if it peaked there and stands above noise.
    fn peak(&self, antennas: usize) -> Option<Complex64> {
        let [newer, strength, older] = [0, 1, 2].map(|age| self.schmidl_cox.strength(age));
        let samples = 3 * FFT_SIZE * antennas.min(MANY_ANTENNAS);
        let least = if self.is_busy(0) {
            BUSY_REPETITION
        } else {
            0.0
        };
        let threshold = (NOISE_DEVIATIONS / (samples as f64).sqrt()).max(least);
        self.schmidl_cox
            .correlation(1)
            .filter(|_| strength > threshold && strength >= newer && strength > older)
    }

    /// For test 2: each bin's upper neighbour times its conjugate, over the four hops that peaked.
    fn bin_steps(&self, buffer: &SampleBuffer, antennas: usize, fraction_cycles: f64) -> Steps {
        let mut window = [Complex32::ZERO; FFT_SIZE];
        let mut folded = vec![[Complex32::ZERO; FFT_SIZE]; antennas];
        let mut steps = [Complex64::ZERO; FFT_SIZE];
        vectorized! {
            for hop in 0..SYNC_WINDOWS as i64 {
                let samples = buffer.slice(self.schmidl_cox.first_sample(1) + hop * HOP, FFT_SIZE);
                let turn = ofdm::phasor(-fraction_cycles * (hop * HOP) as f64);
                for (antenna, sums) in folded.iter_mut().enumerate() {
                    gather(&samples[antenna..], buffer.antennas(), &mut window);
                    let dc_offset = self.dc_offsets().get(antenna).copied().unwrap_or_default();
                    sums.iter_mut().zip(window).for_each(|(sum, sample)| *sum += (sample - dc_offset) * turn);
                }
            }
            let mut derotation = [Complex32::ONE; FFT_SIZE];
            ofdm::rotate(&mut derotation, 1, 0.0, -fraction_cycles);
            for sums in &mut folded {
                sums.iter_mut().zip(&derotation).for_each(|(sum, turn)| *sum *= turn);
            }
            self.fft.process(folded.as_flattened_mut());
            for spectrum in &folded {
                for (index, step) in steps.iter_mut().enumerate() {
                    *step += to_double(spectrum[(index + 1) % FFT_SIZE]) * to_double(spectrum[index]).conj();
                }
            }
        }
        // A tone or a fade must not outvote the other bins.
        let magnitudes = steps.map(|step| step.norm_sqr().sqrt());
        let typical = f64::from(median(&magnitudes.map(|magnitude| magnitude.sqrt() as f32)))
            .powi(2)
            .max(f64::MIN_POSITIVE);
        std::array::from_fn(|index| {
            to_single(steps[index % FFT_SIZE] / magnitudes[index % FFT_SIZE].max(typical))
        })
    }

    /// Test 3, at the likeliest start first.
    fn read_header(
        &mut self,
        link: Link,
        buffer: &SampleBuffer,
        antennas: usize,
        found: &Match,
    ) -> Result<Arrival, Unreadable> {
        let first_hop = self.schmidl_cox.first_sample(1);
        let lead = (PREFIX as i64 - found.body_position.round() as i64).rem_euclid(HOP);
        let periods = if lead < HOP / 2 {
            [0, -1, 1]
        } else {
            [0, 1, -1]
        };
        let mut sent = [Row::splat(Complex32::ONE); WINDOWS];
        sent[..SYNC_WINDOWS].fill(link.reference(0));
        for start_sample in periods.map(|period| first_hop - lead + period * HOP) {
            let origin = start_sample + WINDOW_START as i64;
            let dc_offsets = self.schmidl_cox.dc_offsets.get();
            if !preamble::is_held(buffer, origin, WINDOWS) {
                continue;
            }
            let span = Span {
                samples: buffer,
                origin,
                used_antennas: antennas,
                dc_offsets,
                cfo_cycles: found.cfo_cycles,
            };
            let mut grid = preamble::strip_and_whiten(&mut self.ofdm_demodulator, &span, &sent);
            let header = match header::decode(&equalized_header(&grid)) {
                Err(Unreadable::Damaged) => continue,
                header => header?,
            };
            for (symbol, sent) in grid
                .symbols_mut()
                .skip(SYNC_WINDOWS)
                .zip(header::encode(&header))
            {
                symbol.iter_mut().for_each(|row| *row = *row * sent.conj());
            }
            return Ok(Arrival {
                header,
                start_sample,
                lateness_samples: 0,
                cfo_cycles: found.cfo_cycles + preamble::residual_offset(&grid),
            });
        }
        Err(Unreadable::Damaged)
    }
}

fn pattern_of(link: Link) -> Pattern {
    let sync = ofdm::scrambled(link.reference(0));
    let pairs = (0..CARRIERS - 1).filter(|&lane| carrier_number(lane) != -1);
    pairs
        .map(|lane| {
            (
                carrier_number(lane),
                sync.get(lane + 1).conj() * sync.get(lane),
            )
        })
        .collect()
}

/// The shift by whole subcarriers at which `steps` are most like `pattern`.
fn best_match(steps: &Steps, pattern: &Pattern, fraction_cycles: f64) -> Match {
    const SHIFTS: usize = 2 * MAX_SHIFT as usize + 1;
    let mut sums = [Complex32::ZERO; SHIFTS];
    let mut energies = [0.0; SHIFTS];
    vectorized! {
        for &(carrier, expected) in pattern {
            for ((sum, energy), step) in sums.iter_mut().zip(&mut energies).zip(&steps[bin(carrier - MAX_SHIFT)..][..SHIFTS]) {
                *sum += step * expected;
                *energy += step.norm_sqr();
            }
        }
    }
    let scores: [f32; SHIFTS] = std::array::from_fn(|index| {
        sums[index].norm_sqr() / energies[index].max(f32::MIN_POSITIVE)
    });
    let best = (0..SHIFTS).fold(0, |best, index| {
        if scores[index] > scores[best] {
            index
        } else {
            best
        }
    });
    Match {
        score: scores[best],
        cfo_cycles: fraction_cycles + f64::from(best as i32 - MAX_SHIFT) / HOP as f64,
        body_position: -f64::from(sums[best].arg()) / TAU * HOP as f64,
    }
}

fn equalized_header(grid: &Grid) -> Vec<Row> {
    let mut channel = grid.mean_of_first(SYNC_WINDOWS);
    Smoother::least_squares(&channel).apply(&mut channel);
    grid.symbols()
        .skip(SYNC_WINDOWS)
        .map(|symbol| correlate(symbol, &channel))
        .collect()
}
