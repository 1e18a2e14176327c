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

use super::dc_offsets::means;
use super::header::{self, HEADER_SYMBOLS, Unreadable};
use super::ofdm::{self, Analyzer, FFT_SIZE, PREFIX, Span, WINDOW_START, bin};
use super::preamble::{self, Link, SYNC_WINDOWS};
use super::repetition::{HOP, Repetition, unit_gain, widen};
use super::stream::Backlog;
use crate::scheme::frame::Arrival;
use crate::scheme::math::kernels::correlate;
use crate::scheme::math::smoother::Smoother;
use crate::scheme::math::{CARRIERS, Grid, Row, carrier_number, median};

const WINDOWS: usize = SYNC_WINDOWS + HEADER_SYMBOLS;
/// More antennas than this add little to finding a burst.
const MOST_ANTENNAS: usize = 64;
/// The carrier offset searched, in subcarriers: ±20% of the sample rate.
const MOST_SHIFT: i32 = 13;
/// Of at most 46. Noise scores about 1.
const WORTH_DECODING: f64 = 12.0;
const CERTAINLY_SYNC: f64 = 26.0;

pub enum Finding {
    Preamble(Arrival),
    /// A sync that led to no header, and why.
    Mishap(&'static str),
}

/// Test 2's result.
struct Match {
    score: f64,
    offset_cycles: f64,
    /// Where in the first hop a period of the sync symbol starts.
    body_position: f64,
}

pub struct Finder {
    link: Link,
    /// Lower bin and `S[bin + 1]* · S[bin]` for the sync symbol S; then the same with I and Q swapped.
    patterns: [Vec<(i32, Complex64)>; 2],
    fft: Arc<dyn Fft<f32>>,
    analyzer: Analyzer,
    repetition: Repetition,
    busy_until: i64,
}

impl Finder {
    pub fn new(link: Link) -> Self {
        let sync = ofdm::scrambled(link.reference(0));
        let pairs = (0..CARRIERS - 1).filter(|&lane| carrier_number(lane) != -1);
        let upright: Vec<(i32, Complex64)> =
            pairs.map(|lane| (carrier_number(lane), widen(sync.get(lane + 1).conj() * sync.get(lane)))).collect();
        let swapped = upright.iter().map(|&(carrier, step)| (-carrier - 1, step)).collect();
        let (fft, analyzer) = (ofdm::plan(FftDirection::Forward), Analyzer::default());
        Self {
            link,
            patterns: [upright, swapped],
            fft,
            analyzer,
            repetition: Repetition::default(),
            busy_until: i64::MIN,
        }
    }

    pub fn restart_at(&mut self, sample: i64) {
        self.repetition.restart_at(sample);
        self.busy_until = i64::MIN;
    }

    pub fn dc_offsets(&self) -> &[Complex32] {
        self.repetition.dc_offsets.get()
    }

    pub fn oldest_needed(&self) -> i64 {
        self.repetition.first_sample(4)
    }

    /// Another burst is on the air until `sample`. Its prefixes repeat too, so a sync has to stand out more.
    pub fn expect_traffic_until(&mut self, sample: i64) {
        self.busy_until = sample;
    }

    /// Searches as far as a header would still end before `limit`, or within the backlog.
    pub fn search(&mut self, backlog: &Backlog, limit: i64) -> Option<Finding> {
        while self.repetition.first_sample(0) + 12 * HOP <= limit && self.repetition.advance(backlog) {
            let Some(repetition) = self.peak(backlog.antennas()) else { continue };
            let first_hop = self.repetition.first_sample(1);
            let [upright, swapped] = self.match_sync(backlog, first_hop, repetition.arg() / TAU / HOP as f64);
            if upright.score > WORTH_DECODING {
                match self.read_header(backlog, first_hop, &upright) {
                    Ok(arrival) => return Some(Finding::Preamble(arrival)),
                    Err(Unreadable::Unknown) => {
                        return Some(Finding::Mishap("a burst uses a newer air interface: upgrade aircomp"));
                    }
                    Err(Unreadable::Damaged) if upright.score > CERTAINLY_SYNC => {
                        return Some(Finding::Mishap(
                            "a burst's header was unreadable: low SNR, interference, or devices whose settings differ",
                        ));
                    }
                    Err(Unreadable::Damaged) => {}
                }
            } else if swapped.score > CERTAINLY_SYNC {
                return Some(Finding::Mishap("I and Q are swapped, or the spectrum is inverted: pass --swap-iq"));
            }
        }
        None
    }

    /// Test 1: the repetition one hop ago, if it peaked there and stands above noise.
    fn peak(&self, antennas: usize) -> Option<Complex64> {
        let [newer, strength, older] = [0, 1, 2].map(|age| self.repetition.strength(age));
        let least = if self.repetition.first_sample(0) < self.busy_until { 0.6 } else { 0.02 };
        let threshold = (2.5 / ((3 * FFT_SIZE * antennas) as f64).sqrt()).max(least);
        self.repetition.correlation(1).filter(|_| strength > threshold && strength >= newer && strength > older)
    }

    /// Test 2, for the sync as sent and with I and Q swapped.
    fn match_sync(&self, backlog: &Backlog, first_hop: i64, fraction_cycles: f64) -> [Match; 2] {
        let span = span(backlog, first_hop, SYNC_WINDOWS * FFT_SIZE, fraction_cycles);
        let (means, mut derotation) =
            (means(span.samples, span.antennas), vec![Complex32::ONE; SYNC_WINDOWS * FFT_SIZE]);
        ofdm::rotate(&mut derotation, 1, 0.0, -fraction_cycles);
        let mut folded = vec![Complex32::ZERO; span.used_antennas * FFT_SIZE];
        for (time, (instant, derotation)) in span.samples.chunks_exact(span.antennas).zip(derotation).enumerate() {
            for ((period, sample), mean) in folded.as_chunks_mut::<FFT_SIZE>().0.iter_mut().zip(instant).zip(&means) {
                period[time % FFT_SIZE] += (sample - mean) * derotation;
            }
        }
        self.fft.process(&mut folded);
        let mut steps = [Complex64::ZERO; FFT_SIZE];
        for spectrum in folded.as_chunks::<FFT_SIZE>().0 {
            for (index, step) in steps.iter_mut().enumerate() {
                *step += widen(spectrum[(index + 1) % FFT_SIZE]) * widen(spectrum[index]).conj();
            }
        }
        // A tone or a fade must not outvote the other bins.
        let typical = median(&steps.map(|step| step.norm_sqr().sqrt().sqrt() as f32)).powi(2);
        let steps = steps.map(|step| step / step.norm_sqr().sqrt().max(typical.into()).max(f64::MIN_POSITIVE));
        self.patterns.each_ref().map(|pattern| {
            let mut best = (0.0, 0, Complex64::ZERO);
            for shift in -MOST_SHIFT..=MOST_SHIFT {
                let terms = pattern.iter().map(|&(carrier, step)| steps[bin(carrier + shift)] * step);
                let (sum, energy) =
                    terms.fold((Complex64::ZERO, 0.0), |(sum, energy), term| (sum + term, energy + term.norm_sqr()));
                if sum.norm_sqr() / energy > best.0 {
                    best = (sum.norm_sqr() / energy, shift, sum);
                }
            }
            let (score, shift, sum) = best;
            Match {
                score,
                offset_cycles: fraction_cycles + f64::from(shift) / HOP as f64,
                body_position: -sum.arg() / TAU * HOP as f64,
            }
        })
    }

    /// Test 3, at the likeliest start first.
    fn read_header(&mut self, backlog: &Backlog, first_hop: i64, found: &Match) -> Result<Arrival, Unreadable> {
        let lead = (PREFIX as i64 - found.body_position.round() as i64).rem_euclid(HOP);
        let periods = if lead < HOP / 2 { [0, -1, 1] } else { [0, 1, -1] };
        let mut sent = [Row::splat(Complex32::ONE); WINDOWS];
        sent[..SYNC_WINDOWS].fill(self.link.reference(0));
        let extent = preamble::window_extent(WINDOWS);
        for start_sample in periods.map(|period| first_hop - lead + period * HOP) {
            if !backlog.holds(start_sample + WINDOW_START as i64, extent) {
                continue;
            }
            let span = Span {
                dc_offsets: self.repetition.dc_offsets.get(),
                ..span(backlog, start_sample + WINDOW_START as i64, extent, found.offset_cycles)
            };
            let mut grid = preamble::strip(&mut self.analyzer, &span, &sent, unit_gain(span.samples));
            let header = match header::decode(&equalized_header(&grid)) {
                Err(Unreadable::Damaged) => continue,
                header => header?,
            };
            for (symbol, sent) in grid.symbols_mut().skip(SYNC_WINDOWS).zip(header::encode(&header)) {
                symbol.iter_mut().for_each(|row| *row = *row * sent.conj());
            }
            return Ok(Arrival {
                header,
                start_sample,
                offset_cycles: found.offset_cycles + preamble::residual_offset(&grid),
            });
        }
        Err(Unreadable::Damaged)
    }
}

fn span(backlog: &Backlog, from: i64, count: usize, offset_cycles: f64) -> Span<'_> {
    let antennas = backlog.antennas();
    Span {
        samples: backlog.slice(from, count),
        antennas,
        used_antennas: antennas.min(MOST_ANTENNAS),
        dc_offsets: &[],
        offset_cycles,
        elapsed: 0,
    }
}

fn equalized_header(grid: &Grid) -> Vec<Row> {
    let mut channel = grid.mean_of_first(SYNC_WINDOWS);
    Smoother::least_squares(&channel).apply(&mut channel);
    grid.symbols().skip(SYNC_WINDOWS).map(|symbol| correlate(symbol, &channel)).collect()
}
