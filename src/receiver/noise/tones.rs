//! Finds tones in a stretch of samples, and subtracts them.
//!
//! A tone between subcarriers spills into all of them, so it is taken out before the FFT. It comes
//! from one direction, and its amplitude and phase may wander: x[n] = a · s(n) · e^(jωn), with s a polynomial.

use std::f32::consts::{PI, TAU};

use num_complex::Complex32;
use rustfft::FftPlanner;

use super::direction::{Direction, Sharing};
use super::tone_check::ToneCheck;
use crate::dsp::interleaved::{add_source, seen_from, sum_over_time, total_energy};
use crate::dsp::{CARRIERS, Grid, Lanes, Row, carrier_number, median, polynomial};
use crate::receiver::FEW_ANTENNAS;
use crate::waveform::ofdm::{FFT_SIZE, phasor, rotate};

/// Samples that are averaged for one point of a tone's envelope.
const HOP: usize = 64;
/// In less, a tone cannot be told from the sync's own lines. In more, it may drift out of its bin.
pub const STRETCH_SAMPLES: std::ops::RangeInclusive<usize> = 1024..=4096;
/// A periodogram peak over the spectrum around it (13 dB). One device's signal passes that once in 500
/// stretches. It finds tones down to 18 dB below the signal.
const MIN_PEAK: f32 = 20.0;
/// The spectrum around a peak is the median over one of so many parts of the band, each two subcarriers wide.
const FLOOR_PARTS: usize = 32;
/// A tone has at least this share of its mean amplitude in each third of the stretch. The sync's lines, which
/// last 320 samples, do not. The share is a heuristic.
const MIN_STEADINESS: f32 = 0.3;

/// A bound on the work in one stretch.
const MAX_TONES: usize = 12;
/// A tone whose phase drifts by more cycles than this over a stretch is retuned, since each further term of its
/// envelope takes signal along. A heuristic.
const MAX_DRIFT_CYCLES: f64 = 0.02;

#[derive(Debug, Clone, Copy)]
pub struct Tone {
    /// Its frequency, in cycles per sample.
    pub cycles: f64,
    /// Per antenna.
    pub power: f32,
}

impl Tone {
    /// The most that cancelling it may have taken of the signal, on a subcarrier d away:
    /// min(1, 1/(πd)²), the envelope of sinc².
    pub fn notch(&self) -> Lanes {
        let distance =
            |lane: usize| carrier_number(lane) as f32 - self.cycles as f32 * FFT_SIZE as f32;
        Lanes::from_fn(|lane| (PI * distance(lane)).powi(-2).min(1.0))
    }
}

pub struct ToneCanceller(FftPlanner<f32>);

impl Default for ToneCanceller {
    fn default() -> Self {
        Self(FftPlanner::new())
    }
}

impl ToneCanceller {
    /// `samples` have the antennas interleaved. It gives the tones of their first stretch.
    pub fn cancel(
        &mut self,
        samples: &mut [Complex32],
        antennas: usize,
        check: Option<&ToneCheck>,
    ) -> Vec<Tone> {
        let mut first = 0;
        let mut found = Vec::new();
        for stretch in stretches(samples, antennas) {
            let mut fits = self.cancel_in_stretch(stretch, antennas);
            if let Some(check) = check {
                // Each is tried with only the confirmed ones cancelled, since false ones could vouch for each other.
                let new = Vec::from_iter(fits.extract_if(.., |fit| !check.knows(fit.tone.cycles)));
                new.iter().for_each(|fit| fit.add_to(stretch, 1.0));
                for fit in new {
                    let received = seen_from(stretch, &fit.direction);
                    if check.confirms(first, &fit.values(received.len()), &received) {
                        fit.add_to(stretch, -1.0);
                        fits.push(fit);
                    }
                }
            }
            if first == 0 {
                found.extend(fits.iter().map(|fit| fit.tone));
            }
            first += stretch.len() / antennas;
        }
        found
    }

    fn cancel_in_stretch(&mut self, samples: &mut [Complex32], antennas: usize) -> Vec<Fit> {
        let mut fits: Vec<Fit> = Vec::new();
        if samples.len() < STRETCH_SAMPLES.start() / 2 * antennas {
            return Vec::new();
        }
        let mut tried: Vec<f64> = Vec::new();
        // A strong tone's skirts hide weak ones until it is gone.
        while tried.len() < MAX_TONES {
            let weights = hop_weights(samples, antennas);
            let known = fits.len();
            let peaks = self.peaks(samples, antennas, &weights);
            for &(cycles, _) in peaks.iter().take(MAX_TONES - tried.len()) {
                // Lines within half a subcarrier are a modulated carrier's. Cancelling them all would take
                // the signal along, so an array leaves them to its noise model.
                let is_near =
                    |other: f64| antennas > 1 && (other - cycles).abs() * (HOP as f64) < 0.5;
                if tried.iter().copied().any(is_near) {
                    for fit in fits.extract_if(.., |fit| is_near(fit.tone.cycles)) {
                        fit.add_to(samples, 1.0);
                    }
                } else if let Some(fit) = Fit::new(samples, antennas, &weights, cycles) {
                    fit.add_to(samples, -1.0);
                    fits.push(fit);
                    tried.push(cycles);
                }
            }
            if fits.len() <= known || peaks[0].1 < MIN_PEAK.powi(2) {
                break;
            }
        }
        fits
    }

    /// Each peak's frequency and height over the floor, highest first, from a Hann-windowed periodogram.
    fn peaks(
        &mut self,
        samples: &[Complex32],
        antennas: usize,
        weights: &[f32],
    ) -> Vec<(f64, f32)> {
        let count = weights.len() * HOP;
        let size = count.next_power_of_two();
        let taper = |hop: usize| {
            (PI * (hop as f32 + 0.5) / weights.len() as f32)
                .sin()
                .powi(2)
                * weights[hop]
        };
        // Steps from hop to hop would give a strong tone sidebands.
        let levels: Vec<f32> = (0..weights.len()).map(taper).collect();
        let taper: Vec<f32> = (0..count)
            .map(|at| between_hops(&levels, at).max(0.0))
            .collect();
        let fft = self.0.plan_fft_forward(size);
        let mut powers = vec![0.0f32; size];
        let mut spectrum = Vec::with_capacity(size);
        let scale = samples
            .iter()
            .take(HOP * antennas)
            .fold(f32::MIN_POSITIVE, |peak, sample| peak.max(sample.re.abs()))
            .recip();
        for antenna in (0..antennas).step_by(antennas.div_ceil(FEW_ANTENNAS / 2)) {
            spectrum.clear();
            spectrum.extend(
                samples[antenna..]
                    .iter()
                    .step_by(antennas)
                    .zip(&taper)
                    .map(|(sample, taper)| sample * (taper * scale)),
            );
            spectrum.resize(size, Complex32::ZERO);
            fft.process(&mut spectrum);
            powers
                .iter_mut()
                .zip(&spectrum)
                .for_each(|(power, bin)| *power += bin.norm_sqr());
        }
        let floors = powers
            .chunks(size / FLOOR_PARTS)
            .map(median)
            .collect::<Vec<_>>();
        let part = size / FLOOR_PARTS;
        let mut peaks: Vec<(f64, f32)> = (0..size)
            .filter(|&bin| powers[bin] > MIN_PEAK * floors[bin / part])
            .filter_map(|bin| {
                // At the band's edge the higher side counts.
                let floor = [FLOOR_PARTS - 1, 0, 1]
                    .map(|step| floors[(bin / part + step) % FLOOR_PARTS])
                    .into_iter()
                    .fold(0.0, f32::max);
                // A parabola through the logarithms of three bins places the peak between them.
                let [before, peak, after] = [size - 1, 0, 1]
                    .map(|step| powers[(bin + step) % size].max(f32::MIN_POSITIVE).ln());
                let cycles = (bin as f64
                    + f64::from(0.5 * (after - before) / (2.0 * peak - before - after)))
                    / size as f64;
                (peak > before && peak >= after && powers[bin] > MIN_PEAK * floor)
                    .then(|| (cycles - cycles.round(), powers[bin] / floor))
            })
            .collect();
        peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
        // Those 25 dB below the highest may be its skirts, and wait for the next pass.
        let highest = peaks.first().map_or(0.0, |peak| peak.1);
        peaks.retain(|peak| peak.1 > 0.003 * highest);
        peaks
    }
}

/// Cancels `tones`, which the samples just before these had, and brings them up to date. That needs no search.
/// It gives up, with the samples partly cleaned, if one is no longer there.
pub fn follow(samples: &mut [Complex32], antennas: usize, tones: &mut [Tone]) -> Option<()> {
    for stretch in stretches(samples, antennas) {
        for tone in &mut *tones {
            let weights = hop_weights(stretch, antennas);
            let mut fit = Fit::new(stretch, antennas, &weights, tone.cycles)?;
            if fit.drift_cycles().abs() * (weights.len() * HOP) as f64 > MAX_DRIFT_CYCLES {
                fit = Fit::new(
                    stretch,
                    antennas,
                    &weights,
                    tone.cycles + fit.drift_cycles(),
                )?;
            }
            if fit.tone.power < MIN_STEADINESS.powi(2) * tone.power {
                return None;
            }
            fit.add_to(stretch, -1.0);
            *tone = fit.tone;
        }
    }
    Some(())
}

fn stretches(samples: &mut [Complex32], antennas: usize) -> std::slice::ChunksMut<'_, Complex32> {
    let count = samples.len() / antennas;
    let length = count.div_ceil(count.div_ceil(*STRETCH_SAMPLES.end()).max(1));
    samples.chunks_mut(length.max(1) * antennas)
}

/// For each hop, min(1, 2 · median power / its power). That keeps a burst of interference out of the fit.
fn hop_weights(samples: &[Complex32], antennas: usize) -> Vec<f32> {
    let power = |hop: &[Complex32]| total_energy(hop) as f32;
    let powers: Vec<f32> = samples.chunks_exact(HOP * antennas).map(power).collect();
    let usual = 2.0 * median(&powers);
    powers
        .iter()
        .map(|&power| if power > usual { usual / power } else { 1.0 })
        .collect()
}

/// The straight line through the two nearest of `values`, which stand at the middles of the hops.
#[inline(always)]
fn between_hops<T: Copy + std::ops::Mul<f32, Output = T> + std::ops::Add<Output = T>>(
    values: &[T],
    at: usize,
) -> T {
    let place = (at as f32 + 0.5) / HOP as f32 - 0.5;
    let hop = (place as usize).min(values.len() - 2);
    values[hop] * (1.0 + hop as f32 - place) + values[hop + 1] * (place - hop as f32)
}

/// One tone in one stretch.
struct Fit {
    tone: Tone,
    /// Over one hop.
    carrier: [Complex32; HOP],
    /// At the middle of each hop.
    envelope: Vec<Complex32>,
    direction: Vec<Complex32>,
}

impl Fit {
    /// Fits the direction a and the envelope s in turn, to the tone near `cycles`. `None` if it is not steady.
    fn new(samples: &[Complex32], antennas: usize, weights: &[f32], cycles: f64) -> Option<Self> {
        let mut carrier = [Complex32::ONE; HOP];
        rotate(&mut carrier, 1, 0.0, cycles);
        let mut hops = vec![Complex32::ZERO; weights.len() * antennas];
        for (hop, (sums, samples)) in hops
            .chunks_mut(antennas)
            .zip(samples.chunks(HOP * antennas))
            .enumerate()
        {
            let start = phasor(cycles * (hop * HOP) as f64) / HOP as f32;
            sum_over_time(samples, &carrier.map(|turn| (turn * start).conj()), sums);
        }
        // Of unit size, since the samples may be of any scale and a power iteration squares it.
        let size = hops
            .iter()
            .fold(f32::MIN_POSITIVE, |peak, own| peak.max(own.l1_norm()));
        hops.iter_mut().for_each(|own| *own /= size);
        let hops = Grid::of_samples(antennas, &hops);
        let series_of = |rows: &[Row]| {
            Vec::from_iter((0..weights.len()).map(|hop| rows[hop / CARRIERS].get(hop % CARRIERS)))
        };
        let smoothed = |mut series: Vec<Complex32>| {
            polynomial::smooth(&mut series, weights, 1, polynomial::MAX_TERMS);
            series
        };
        // The source is known to be smooth, and the first guess is that it is constant.
        let keep_the_phase = |rows: &mut [Row]| {
            for (hop, (level, weight)) in smoothed(series_of(rows))
                .into_iter()
                .zip(weights)
                .enumerate()
            {
                rows[hop / CARRIERS].set(
                    hop % CARRIERS,
                    level * (weight / level.norm_sqr().sqrt().max(f32::MIN_POSITIVE)),
                );
            }
        };
        let constant = Direction {
            steering: vec![Row::ZERO; antennas],
            series: vec![Row::splat(Complex32::ONE); hops.symbol_count()],
        };
        let direction = constant.refined(&hops, &[], Sharing::AllLanes, keep_the_phase);
        let along = Vec::from_iter(series_of(&direction.series).iter().map(|own| own * size));
        let envelope = smoothed(along.clone());
        let amplitude = |hops: std::ops::Range<usize>| {
            let matched = hops.clone().map(|hop| {
                weights[hop]
                    * (along[hop]
                        * (envelope[hop].conj() / envelope[hop].norm().max(f32::MIN_POSITIVE)))
                    .re
            });
            matched.sum::<f32>() / weights[hops].iter().sum::<f32>()
        };
        let whole = amplitude(0..weights.len());
        let third = weights.len() / 3;
        let is_steady =
            (0..3).all(|part| amplitude(part * third..(part + 1) * third) > MIN_STEADINESS * whole);
        let power = whole * whole / antennas as f32;
        is_steady.then_some(Self {
            tone: Tone { cycles, power },
            direction: direction.gains(),
            carrier,
            envelope,
        })
    }

    /// The tone's frequency less the one that was fitted, from the envelope's phase step per hop.
    fn drift_cycles(&self) -> f64 {
        let turn: Complex32 = self
            .envelope
            .windows(2)
            .map(|pair| pair[1] * pair[0].conj())
            .sum();
        f64::from(turn.arg() / TAU) / HOP as f64
    }

    /// Its first `count` samples, along its direction.
    fn values(&self, count: usize) -> Vec<Complex32> {
        let mut values = Vec::with_capacity(count);
        for first in (0..count).step_by(HOP) {
            let start = phasor(self.tone.cycles * first as f64);
            let turns = self.carrier.iter().zip(first..count);
            values.extend(turns.map(|(turn, at)| between_hops(&self.envelope, at) * start * turn));
        }
        values
    }

    fn add_to(&self, samples: &mut [Complex32], sign: f32) {
        let values = self.values(samples.len() / self.direction.len());
        let direction = Vec::from_iter(self.direction.iter().map(|gain| gain * sign));
        add_source(samples, &values, &direction);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::phasor;

    #[test]
    fn a_known_tone_is_followed_as_it_drifts_and_given_up_when_it_ends() {
        let mut rng = seeded(&[47]);
        let mut tones = [Tone {
            cycles: 0.2,
            power: 100.0,
        }];
        for stretch in 0..20 {
            let cycles = |at: f64| 0.2 * at + 2e-8 * at * at;
            let times = (2080 * stretch..).take(2080).map(f64::from);
            let noisy = times.map(|at| phasor(cycles(at)) * 10.0 + complex_normal(&mut rng));
            let mut samples: Vec<Complex32> = noisy.collect();
            follow(&mut samples, 1, &mut tones).unwrap();
            assert!(samples.iter().map(Complex32::norm_sqr).sum::<f32>() < 1.1 * 2080.0);
        }
        assert!((tones[0].cycles - 0.20162).abs() < 2e-5, "{tones:?}");
        let mut noise: Vec<Complex32> = (0..2080).map(|_| complex_normal(&mut rng)).collect();
        assert!(follow(&mut noise, 1, &mut tones).is_none());
    }

    #[test]
    fn a_strong_drifting_tone_and_a_weak_one_go_and_the_noise_stays() {
        let mut rng = seeded(&[41]);
        let noise: Vec<Complex32> = (0..2 * 2080).map(|_| complex_normal(&mut rng)).collect();
        let mut samples = noise.clone();
        assert!(
            ToneCanceller::default()
                .cancel(&mut samples, 2, None)
                .is_empty()
                && samples == noise
        );
        for (at, instant) in (0..).map(f64::from).zip(samples.chunks_mut(2)) {
            let strong = phasor(0.1234 * at + 5e-8 * at * at) * 30.0;
            let weak = phasor(-0.31 * at) * 0.4;
            instant[0] += strong + weak;
            instant[1] += strong * Complex32::I - weak;
        }
        let tones = ToneCanceller::default().cancel(&mut samples, 2, None);
        assert!(
            (tones[0].cycles - 0.1235).abs() < 1e-4 && (tones[0].power / 900.0 - 1.0).abs() < 0.05,
            "{tones:?}"
        );
        assert!(
            tones.iter().any(|tone| (tone.cycles + 0.31).abs() < 1e-4),
            "{tones:?}"
        );
        assert!(
            samples
                .iter()
                .zip(&noise)
                .map(|(a, b)| (a - b).norm_sqr())
                .sum::<f32>()
                < 0.01 * noise.len() as f32
        );
    }
}
