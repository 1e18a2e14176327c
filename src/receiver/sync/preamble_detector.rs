//! Finds a preamble in a stream, whatever its gain, channel and carrier frequency offset (CFO).
//!
//! Three tests, each costlier and stricter than the last:
//! 1. The Schmidl–Cox metric peaks: the samples repeat after 64. That needs no knowledge of the channel,
//!    and adds up over the antennas. Its phase gives the fractional CFO, within one subcarrier.
//! 2. Differential correlation in frequency: `Y[k + 1] · Y[k]*` is like the sync symbol's, whatever a smooth
//!    channel does. The best shift in k is the integer CFO, and the phase gives the timing modulo 64.
//! 3. The header passes its CRC, which settles the multiple of 64.

use std::f64::consts::TAU;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftDirection};

use super::events::{Arrival, PacketArrival};
use super::schmidl_cox::{HOP, SchmidlCox};
use super::strip;
use crate::dsp::hermitian::{to_double, to_single};
use crate::dsp::kernels::correlate;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::Smoother;
use crate::dsp::{CARRIERS, Grid, Row, carrier_number, median};
use crate::receiver::demodulation::ofdm_demodulator::{OfdmDemodulator, Span, gather};
use crate::receiver::{AMPLE_SNR, FEW_ANTENNAS, MANY_ANTENNAS};
use crate::waveform::header::Unreadable;
use crate::waveform::header::{self, AnyHeader, HEADER_SYMBOLS};
use crate::waveform::ofdm::{self, FFT_SIZE, PREFIX, WINDOW_START, bin};
use crate::waveform::preamble::{Link, SYNC_WINDOWS};

const WINDOWS: usize = SYNC_WINDOWS + HEADER_SYMBOLS;
/// Test 1's threshold on n samples is this over √n. Noise passes in e^(−2.5²) of the hops, or one in 500, and
/// test 2 then turns it away cheaply.
const NOISE_DEVIATIONS: f64 = 2.5;
/// Test 1's threshold during a frame, whose cyclic prefixes give a metric of 16/80, and equal values up to 0.5.
const MIN_BUSY_METRIC: f64 = 0.6;
/// The integer CFO searched, in subcarriers: ±20% of the sample rate.
const MAX_SHIFT: i32 = 13;
/// Test 2 scores at most 46. Noise scores about 1, so its best of 27 shifts passes s with probability 27·e^(−s):
/// once in 6,000 tries here.
const WORTH_DECODING: f32 = 12.0;
/// Noise passes this about once in 10¹⁰, so a header that then fails is reported.
const CERTAINLY_SYNC: f32 = 26.0;

/// Each subcarrier k that has an upper neighbour, and `S[k + 1]* · S[k]` for the sync symbol S.
type Pattern = Vec<(i32, Complex32)>;
/// `Y[k + 1] · Y[k]*` for each bin k, twice over so that a shift never wraps.
type Steps = [Complex32; 2 * FFT_SIZE];

#[derive(Debug, Clone, Copy)]
pub enum Finding {
    Preamble(Arrival),
    /// The beacon, where uplinks are looked for.
    Beacon(Arrival),
    Downlink(PacketArrival),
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
    own_pattern: Pattern,
    /// The same with I and Q swapped, which mirrors the spectrum.
    swapped_pattern: Pattern,
    beacon_pattern: Pattern,
    fft: Arc<dyn Fft<f32>>,
    ofdm_demodulator: OfdmDemodulator,
    schmidl_cox: SchmidlCox,
    /// The end of a known frame that is on the air.
    busy_until: Option<i64>,
}

impl PreambleDetector {
    pub fn new(link: Link) -> Self {
        let own_pattern = pattern_of(link);
        let swapped_pattern = own_pattern
            .iter()
            .map(|&(carrier, step)| (-carrier - 1, step))
            .collect();
        Self {
            link,
            own_pattern,
            swapped_pattern,
            beacon_pattern: pattern_of(Link::Beacon),
            fft: ofdm::plan(FftDirection::Forward),
            ofdm_demodulator: OfdmDemodulator::default(),
            schmidl_cox: SchmidlCox::default(),
            busy_until: None,
        }
    }

    pub fn restart_at(&mut self, sample: i64) {
        self.schmidl_cox.restart_at(sample);
        self.busy_until = None;
    }

    /// Forgets the DC offsets too, for samples that have nothing to do with the earlier ones.
    pub fn forget_and_restart_at(&mut self, sample: i64) {
        self.schmidl_cox = SchmidlCox::default();
        self.restart_at(sample);
    }

    /// Where the newest hop starts.
    pub fn newest_hop(&self) -> i64 {
        self.schmidl_cox.first_sample(0) + 3 * HOP
    }

    /// The latest end of a header that the next hop could lead to.
    pub fn reach(&self) -> i64 {
        self.schmidl_cox.first_sample(0) + 12 * HOP
    }

    /// `None` while a known frame is on the air.
    pub fn idle_schmidl_cox(&self) -> Option<&SchmidlCox> {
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
        self.busy_until = Some(sample);
    }

    /// The next finding whose header ends before `limit`, as far as the buffer goes.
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
        let metric = self.peak(buffer.antennas())?;
        let many = buffer.antennas().min(MANY_ANTENNAS);
        let fractional_cfo = metric.arg() / TAU / HOP as f64;
        // The metric of a sync is SNR/(1 + SNR).
        let few = (many > FEW_ANTENNAS && metric.norm() > f64::from(AMPLE_SNR / (1.0 + AMPLE_SNR)))
            .then_some(FEW_ANTENNAS);
        let found = few.and_then(|antennas| self.examine(buffer, antennas, fractional_cfo));
        let is_read = |found: &Finding| !matches!(found, Finding::Unreadable(_));
        let found = found
            .filter(is_read)
            .or_else(|| self.examine(buffer, many, fractional_cfo));
        // Antennas that disagree can cancel each other in tests 2 and 3. One alone then shows the frame on which to compare them.
        let may_disagree = many > 1
            && metric.norm() > MIN_BUSY_METRIC
            && !self.is_busy(0)
            && !found.as_ref().is_some_and(is_read);
        let alone = may_disagree.then(|| self.examine(buffer, 1, fractional_cfo));
        alone.flatten().filter(is_read).or(found)
    }

    /// Whether another frame is on the air so many hops after the newest four begin.
    fn is_busy(&self, hops: i64) -> bool {
        let sample = self.schmidl_cox.first_sample(0) + hops * HOP;
        self.busy_until.is_some_and(|end| sample < end)
    }

    /// Tests 2 and 3 on the first `antennas`.
    fn examine(
        &mut self,
        buffer: &SampleBuffer,
        antennas: usize,
        fractional_cfo: f64,
    ) -> Option<Finding> {
        let steps = self.bin_steps(buffer, antennas, fractional_cfo);
        let found = best_match(&steps, &self.own_pattern, fractional_cfo);
        if found.score <= WORTH_DECODING {
            let beacon = best_match(&steps, &self.beacon_pattern, fractional_cfo);
            if beacon.score > CERTAINLY_SYNC {
                return self
                    .read_header(Link::Beacon, buffer, antennas, &beacon)
                    .ok();
            }
            let is_swapped =
                best_match(&steps, &self.swapped_pattern, fractional_cfo).score > CERTAINLY_SYNC;
            return is_swapped.then_some(Finding::Unreadable(Unreadable::SwappedIq));
        }
        match self.read_header(self.link, buffer, antennas, &found) {
            Ok(finding) => Some(finding),
            Err(Unreadable::Damaged) if found.score <= CERTAINLY_SYNC => None,
            Err(why) => Some(Finding::Unreadable(why)),
        }
    }

    /// Test 1: the Schmidl–Cox metric one hop ago, if it peaked there and stands above noise.
    fn peak(&self, antennas: usize) -> Option<Complex64> {
        let [newer, strength, older] = [0, 1, 2].map(|age| self.schmidl_cox.strength(age));
        let samples = 3 * FFT_SIZE * antennas.min(MANY_ANTENNAS);
        let min_metric = if self.is_busy(0) {
            MIN_BUSY_METRIC
        } else {
            0.0
        };
        let threshold = (NOISE_DEVIATIONS / (samples as f64).sqrt()).max(min_metric);
        self.schmidl_cox
            .correlation(1)
            .filter(|_| strength > threshold && strength >= newer && strength > older)
    }

    /// For test 2: `Y[k + 1] · Y[k]*`, summed over the antennas. Y is the FFT of the sum of the four hops that peaked.
    fn bin_steps(&self, buffer: &SampleBuffer, antennas: usize, fractional_cfo: f64) -> Steps {
        let mut window = [Complex32::ZERO; FFT_SIZE];
        let mut folded = vec![[Complex32::ZERO; FFT_SIZE]; antennas];
        let mut steps = [Complex64::ZERO; FFT_SIZE];
        vectorized! {
            for hop in 0..SYNC_WINDOWS as i64 {
                let samples = buffer.slice(self.schmidl_cox.first_sample(1) + hop * HOP, FFT_SIZE);
                let turn = ofdm::phasor(-fractional_cfo * (hop * HOP) as f64);
                for (antenna, sums) in folded.iter_mut().enumerate() {
                    gather(&samples[antenna..], buffer.antennas(), &mut window);
                    let dc_offset = self.dc_offsets().get(antenna).copied().unwrap_or_default();
                    sums.iter_mut().zip(window).for_each(|(sum, sample)| *sum += (sample - dc_offset) * turn);
                }
            }
            let mut derotation = [Complex32::ONE; FFT_SIZE];
            ofdm::rotate(&mut derotation, 1, 0.0, -fractional_cfo);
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
        // Bins above the median are cut to unit magnitude, so that a tone cannot outvote the others.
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
    ) -> Result<Finding, Unreadable> {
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
            if !strip::is_held(buffer, origin, WINDOWS) {
                continue;
            }
            let span = Span {
                samples: buffer,
                origin,
                used_antennas: antennas,
                dc_offsets,
                cfo_cycles: found.cfo_cycles,
            };
            let mut grid = strip::strip_and_whiten(&mut self.ofdm_demodulator, &span, &sent);
            let header = match header::decode(&equalized_header(&grid)) {
                Err(Unreadable::Damaged) => continue,
                header => header?,
            };
            for (symbol, sent) in grid.symbols_mut().skip(SYNC_WINDOWS).zip(header.symbols()) {
                symbol.iter_mut().for_each(|row| *row = *row * sent.conj());
            }
            let cfo_cycles = found.cfo_cycles + strip::residual_cfo(&grid);
            let arrival = |header| Arrival {
                header,
                start_sample,
                lateness_samples: 0,
                cfo_cycles,
            };
            return match header {
                AnyHeader::Round(header) if link == self.link => {
                    Ok(Finding::Preamble(arrival(header)))
                }
                AnyHeader::Round(header) => Ok(Finding::Beacon(arrival(header))),
                AnyHeader::Packet(header) if link == Link::Beacon => {
                    Ok(Finding::Downlink(PacketArrival {
                        header,
                        start_sample,
                        cfo_cycles,
                    }))
                }
                AnyHeader::Packet(_) => Err(Unreadable::Unknown),
            };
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

/// The integer CFO: the shift at which |Σ step · pattern|² / Σ |step|² is highest.
fn best_match(steps: &Steps, pattern: &Pattern, fractional_cfo: f64) -> Match {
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
        cfo_cycles: fractional_cfo + f64::from(best as i32 - MAX_SHIFT) / HOP as f64,
        body_position: -f64::from(sums[best].arg()) / TAU * HOP as f64,
    }
}

/// The header's symbols after maximum-ratio combining, with the channel that the sync shows.
fn equalized_header(grid: &Grid) -> Vec<Row> {
    let mut channel = grid.mean_of_first(SYNC_WINDOWS);
    Smoother::least_squares(&channel).apply(&mut channel);
    grid.symbols()
        .skip(SYNC_WINDOWS)
        .map(|symbol| correlate(symbol, &channel))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::sync::test_air::{
        Air, CFO_CYCLES, START, assert_is_the_frame, assert_is_the_frame_at,
    };

    #[test]
    fn the_cfo_is_recovered_over_the_whole_range() {
        for antennas in [1, 4] {
            for subcarriers in [-13.2, -4.5, -0.3, 0.0, 0.5, 1.0, 13.2] {
                let cfo_cycles = subcarriers / 64.0;
                let air = Air::noise(antennas).with_frame(Link::Uplink, cfo_cycles);
                assert_is_the_frame(&air.detect(Link::Uplink), cfo_cycles);
            }
        }
    }

    #[test]
    fn the_timing_is_recovered_wherever_in_a_hop_the_frame_starts() {
        for start in (START..START + HOP).step_by(3) {
            let air = Air::noise(1).with_frame_at(start, Link::Uplink, CFO_CYCLES);
            assert_is_the_frame_at(&air.detect(Link::Uplink), start, CFO_CYCLES);
        }
    }

    #[test]
    fn neither_the_gain_nor_a_dc_offset_matters() {
        for gain in [1e-6, 1e6] {
            let mut air = Air::noise(2).with_frame(Link::Uplink, CFO_CYCLES);
            for sample in &mut air.samples {
                *sample = (*sample + Complex32::new(1.0, -0.5)) * gain;
            }
            assert_is_the_frame(&air.detect(Link::Uplink), CFO_CYCLES);
        }
    }

    #[test]
    fn swapped_i_and_q_are_reported() {
        let mut air = Air::noise(2).with_frame(Link::Uplink, CFO_CYCLES);
        for sample in &mut air.samples {
            *sample = Complex32::new(sample.im, sample.re);
        }
        let found = air.detect(Link::Uplink);
        assert!(
            matches!(found[..], [Finding::Unreadable(Unreadable::SwappedIq)]),
            "{found:?}"
        );
    }

    #[test]
    fn a_beacon_is_told_from_an_uplink() {
        let beacon = Air::noise(1).with_frame(Link::Beacon, CFO_CYCLES);
        let found = beacon.detect(Link::Uplink);
        assert!(
            matches!(found[..], [Finding::Beacon(arrival)] if arrival.start_sample == START),
            "{found:?}"
        );
        assert_is_the_frame(&beacon.detect(Link::Beacon), CFO_CYCLES);

        let uplink = Air::noise(1).with_frame(Link::Uplink, CFO_CYCLES);
        assert!(uplink.detect(Link::Beacon).is_empty());
    }

    #[test]
    fn a_sync_without_a_header_is_damaged() {
        let found = Air::noise(1).with_headerless_frame().detect(Link::Uplink);
        assert!(
            matches!(found[..], [Finding::Unreadable(Unreadable::Damaged)]),
            "{found:?}"
        );
    }
}
