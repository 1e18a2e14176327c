//! Folds each device's paths, however many, into a short tapped delay line.
//!
//! Over the band, e^(−2πi f τ) is a smooth function of the delay τ. So a path is a weighted sum of a
//! few fixed delays dₙ: e^(−2πi f τ) ≈ Σₙ ℓₙ(τ) e^(−2πi f dₙ), where ℓₙ are the Lagrange polynomials of
//! Chebyshev nodes dₙ. The gains already hold the carrier's phase, so f is the baseband frequency.

use std::f64::consts::{PI, TAU};

use ndarray::{Array2, Array3, ArrayView1, ArrayView2, ArrayView3, s};
use num_complex::{Complex32, Complex64};

use super::cir::Cir;
use crate::dsp::hermitian::to_double;
use crate::dsp::{CARRIERS, carrier_number};
use crate::waveform::ofdm::FFT_SIZE;
use crate::wording::ANTENNAS;

/// The taps match every path to −60 dB, out to a little beyond the last subcarrier.
const MAX_FOLDING_ERROR: f64 = 1e-3;
const BAND_EDGE_CYCLES: f64 = 0.4;
/// From a device's mean delay. `air.paths` has the same limit.
const MAX_DELAY_SAMPLES: f64 = 100.0;
/// In all devices' delay lines together, which is 1 GiB.
const MAX_GAINS: usize = 1 << 27;
/// Paths that cancel to this share of their power leave only rounding errors.
const MIN_UNCANCELLED_SHARE: f64 = 1e-10;

/// One device's channel.
#[derive(Debug, PartialEq)]
pub struct DelayLine {
    /// From the power-weighted mean delay of its paths.
    pub delays_samples: Vec<f64>,
    /// Time step × tap × antenna, scaled to unit mean power on the subcarriers.
    pub gains: Array3<Complex32>,
    /// That power before the scaling.
    pub power: f64,
    /// The power-weighted mean Doppler shift of its paths, in cycles per time step. It is still in the gains.
    pub doppler_cycles: f64,
}

/// The channels of all devices that reach the array.
#[derive(Debug, PartialEq)]
pub struct DelayLines {
    pub lines: Vec<DelayLine>,
    pub steps: usize,
    pub step_rate_hz: f64,
    /// Of the impulse responses that they were folded from.
    pub digest: u64,
}

impl DelayLines {
    /// For the first `antennas` of the array.
    pub fn fold(cir: &Cir, antennas: usize, sample_rate_hz: f64) -> Result<Self, String> {
        let (devices, available, _, steps) = cir.gains.dim();
        if antennas > available {
            return Err(format!(
                "antennas is {antennas}, but the channels have only {available}: pass {}",
                ANTENNAS.at(available)
            ));
        }
        let mut lines = Vec::new();
        let mut budget = MAX_GAINS;
        for device in 0..devices {
            let paths = paths(
                cir.gains.slice(s![device, ..antennas, .., ..]),
                cir.delays_s.slice(s![device, ..antennas, ..]),
                sample_rate_hz,
            );
            if paths.is_empty() {
                continue;
            }
            let delays_samples = tap_delays(&paths)
                .map_err(|cause| format!("device {device} has a path {cause}"))?;
            budget = budget
                .checked_sub(steps * delays_samples.len() * antennas)
                .ok_or("the channels do not fit in memory: keep fewer devices or time steps")?;
            lines.extend(DelayLine::new(&paths, delays_samples, antennas));
        }
        if lines.len() < devices {
            tracing::info!(
                "no path reaches {} of the channels' {devices} devices, so those are left out",
                devices - lines.len()
            );
        }
        Ok(Self {
            lines,
            steps,
            step_rate_hz: cir.step_rate_hz,
            digest: cir.digest,
        })
    }
}

/// One path to one antenna.
struct Path<'a> {
    antenna: usize,
    delay_samples: f64,
    gains: ArrayView1<'a, Complex32>,
    /// Its mean over time.
    power: f64,
}

impl Path<'_> {
    /// In cycles per time step: the phase of its autocorrelation at a lag of one step.
    fn doppler_cycles(&self) -> f64 {
        let pairs = self.gains.iter().zip(self.gains.iter().skip(1));
        let correlation: Complex64 = pairs
            .map(|(&before, &after)| to_double(after) * to_double(before).conj())
            .sum();
        correlation.arg() / TAU
    }
}

fn power_weighted_mean(paths: &[Path], figure: impl Fn(&Path) -> f64) -> f64 {
    let total: f64 = paths.iter().map(|path| path.power).sum();
    paths
        .iter()
        .map(|path| path.power / total * figure(path))
        .sum()
}

/// Those that carry any power, with their mean delay taken off.
fn paths<'a>(
    gains: ArrayView3<'a, Complex32>,
    delays_s: ArrayView2<f64>,
    sample_rate_hz: f64,
) -> Vec<Path<'a>> {
    let path = |((antenna, path), delay_s): ((usize, usize), &f64)| {
        let gains = gains.slice_move(s![antenna, path, ..]);
        let energy: f64 = gains.iter().map(|&gain| to_double(gain).norm_sqr()).sum();
        (energy > 0.0).then(|| Path {
            antenna,
            delay_samples: delay_s * sample_rate_hz,
            gains,
            power: energy / gains.len() as f64,
        })
    };
    let mut paths: Vec<Path> = delays_s.indexed_iter().filter_map(path).collect();
    let mean_samples = power_weighted_mean(&paths, |path| path.delay_samples);
    for path in &mut paths {
        path.delay_samples -= mean_samples;
    }
    paths
}

/// The fewest Chebyshev nodes that will do. Over delays within ±D, n of them err by at most 2 (ωD/2)ⁿ / n!.
fn tap_delays(paths: &[Path]) -> Result<Vec<f64>, String> {
    let delays = || paths.iter().map(|path| path.delay_samples);
    if let Some(far) = delays().find(|delay| delay.is_nan() || delay.abs() > MAX_DELAY_SAMPLES) {
        return Err(format!(
            "{far:.3e} samples from its mean delay, and the limit is {MAX_DELAY_SAMPLES}: \
             give tau in seconds, or lower the sample rate"
        ));
    }
    let first = delays().fold(f64::INFINITY, f64::min);
    let half_span = (delays().fold(first, f64::max) - first) / 2.0;
    let base = PI * BAND_EDGE_CYCLES * half_span;
    let mut taps = 1;
    let mut error = 2.0 * base;
    while error > MAX_FOLDING_ERROR {
        taps += 1;
        error *= base / f64::from(taps);
    }
    let angle = |tap: i32| PI * (f64::from(tap) + 0.5) / f64::from(taps);
    Ok((0..taps)
        .map(|tap| first + half_span * (1.0 - angle(tap).cos()))
        .collect())
}

/// ℓₙ(x) for each node n: the weights that interpolate a polynomial through `nodes` at `x`.
pub fn lagrange_weights(nodes: &[f64], x: f64) -> impl Iterator<Item = f64> {
    nodes.iter().map(move |&own| {
        let others = nodes.iter().filter(|&&other| other != own);
        others.map(|other| (x - other) / (own - other)).product()
    })
}

impl DelayLine {
    /// `None` if the paths cancel.
    fn new(paths: &[Path], delays_samples: Vec<f64>, antennas: usize) -> Option<Self> {
        let steps = paths.first()?.gains.len();
        let mut taps = Array3::<Complex64>::zeros((delays_samples.len(), antennas, steps));
        for path in paths {
            let weights = lagrange_weights(&delays_samples, path.delay_samples);
            for (mut tap, weight) in taps.outer_iter_mut().zip(weights) {
                tap.row_mut(path.antenna)
                    .zip_mut_with(&path.gains, |sum, &gain| *sum += to_double(gain) * weight);
            }
        }
        let power = power_on_subcarriers(&taps, &delays_samples);
        let paths_power = paths.iter().map(|path| path.power).sum::<f64>() / antennas as f64;
        let shape = (steps, delays_samples.len(), antennas);
        let scaled = |(step, tap, antenna)| {
            let gain: Complex64 = taps[(tap, antenna, step)] / power.sqrt();
            Complex32::new(gain.re as f32, gain.im as f32)
        };
        (power > MIN_UNCANCELLED_SHARE * paths_power).then(|| Self {
            gains: Array3::from_shape_fn(shape, scaled),
            delays_samples,
            power,
            doppler_cycles: power_weighted_mean(paths, |path| path.doppler_cycles()),
        })
    }
}

/// The mean of |H(f)|² over subcarriers, antennas and time. Paths too close to be resolved add with their phases.
fn power_on_subcarriers(taps: &Array3<Complex64>, delays_samples: &[f64]) -> f64 {
    let power_at = |lane: usize| {
        let cycles = f64::from(carrier_number(lane)) / FFT_SIZE as f64;
        let mut response = Array2::zeros((taps.dim().1, taps.dim().2));
        for (tap, delay) in taps.outer_iter().zip(delays_samples) {
            response.scaled_add(Complex64::cis(-TAU * cycles * delay), &tap);
        }
        response.iter().map(Complex64::norm_sqr).sum::<f64>() / response.len() as f64
    };
    (0..CARRIERS).map(power_at).sum::<f64>() / CARRIERS as f64
}

#[cfg(test)]
mod tests {
    use ndarray::ArrayD;
    use rand::RngExt;

    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn hundreds_of_paths_fold_into_a_few_taps_with_the_same_response() {
        for (span_s, max_taps) in [(0.0, 1), (0.4e-6, 4), (1.5e-6, 7), (150e-6, 270)] {
            let mut rng = seeded(&[1]);
            let a = ArrayD::from_shape_simple_fn(&[1, 1, 1, 1, 300, 1][..], || {
                1e-6 * complex_normal(&mut rng)
            });
            let tau = ArrayD::from_shape_simple_fn(&[1, 1, 300][..], || {
                3e-4 + span_s * rng.random::<f64>()
            });
            let cir = Cir::new(a.view(), tau.view(), None).unwrap();
            let line = &DelayLines::fold(&cir, 1, 1e6).unwrap().lines[0];
            assert!(line.delays_samples.len() <= max_taps, "{span_s}");
            let powers = a.iter().map(|&gain| to_double(gain).norm_sqr());
            let moment: f64 = powers.clone().zip(&tau).map(|(p, tau)| p * tau).sum();
            let mean_s = moment / powers.sum::<f64>();
            for cycles in [-0.375, 0.1, 0.375] {
                let turned = |(&gain, delay): (&Complex32, f64)| {
                    to_double(gain) * Complex64::cis(-TAU * cycles * delay)
                };
                let delays = tau.iter().map(|tau| (tau - mean_s) * 1e6);
                let exact: Complex64 = a.iter().zip(delays).map(turned).sum();
                let taps = line.gains.iter().zip(line.delays_samples.iter().copied());
                let folded: Complex64 = taps.map(turned).sum();
                assert!(
                    (folded - exact / line.power.sqrt()).norm() < 2e-3,
                    "{span_s}"
                );
            }
        }
    }

    #[test]
    fn devices_that_nothing_reaches_are_left_out_and_delays_must_be_seconds() {
        let mut a = ArrayD::from_elem(&[1, 1, 3, 1, 2, 1][..], Complex32::ONE);
        a[[0, 0, 1, 0, 1, 0]] = -Complex32::ONE;
        let mut tau = ArrayD::zeros(&[1, 3, 2][..]);
        tau.slice_mut(s![0, 2, ..]).fill(-1.0);
        let fold = |tau: &ArrayD<f64>| {
            DelayLines::fold(&Cir::new(a.view(), tau.view(), None).unwrap(), 1, 1e6)
        };
        assert_eq!(fold(&tau).unwrap().lines.len(), 1);
        tau[[0, 0, 1]] = 50.0;
        assert!(fold(&tau).unwrap_err().contains("in seconds"));
    }
}
