//! The blind MMSE combiner, w = R⁻¹h̄, for arrays with more antennas than devices.
//!
//! R⁻¹ undoes both the devices' unequal powers and the overlap of their channels, so each counts
//! once. The decided counts then serve as a long pilot to refit w (decision-directed least squares).

use ndarray::Array2;

use super::MAX_SWEEPS;
use super::counts::Counts;
use super::demodulation::symbols::{PerFrame, Symbols};
use super::device_count::DeviceCount;
use super::noise::levels::NOISE_MARGIN;
use super::paper::combine::{Combined, Shares, share_energy};
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::trust::combined::CountTest;
use super::trust::verdict::{ExpectedLoss, Limit};
use crate::Result;
use crate::dsp::hermitian::{covariance, noise_ceiling, principal_inverse, real_form, to_single};
use crate::dsp::kernels::{add_scaled, correlate, multiply};
use crate::dsp::smoother::Smoother;
use crate::dsp::{CARRIERS, Lanes, Row, as_lanes, as_lanes_mut};

/// With R⁻¹ as the preconditioner, more steps change no count.
const GRADIENT_STEPS: usize = 4;
/// At low SNR, taking the bias off would leave nothing to divide by.
const MIN_GAIN_SHARE: f32 = 0.2;

pub struct BlindMmse {
    max_devices: usize,
    device_count: PerFrame<DeviceCount>,
    test: CountTest,
}

impl Receive for BlindMmse {
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let count = *self.device_count.get(block.opening(), || {
            DeviceCount::from_rank(block.opening(), self.max_devices)
        });
        Ok(self.decode_counted(block, count))
    }
}

impl BlindMmse {
    pub fn new(settings: &ReceiverSettings) -> Self {
        let max_devices = settings.devices;
        Self {
            max_devices,
            device_count: PerFrame::default(),
            test: CountTest::after_equalizer(max_devices),
        }
    }

    fn decode_counted(&mut self, block: &Symbols, device_count: DeviceCount) -> Option<Counts> {
        let grid = block.nulled();
        let training = block.opening().nulled_training();
        let noise = block.opening().mean_noise();
        let data: Vec<&[Row]> = grid.symbols().skip(1).collect();
        // Training is preferred: unlike data, it is uncorrelated between devices whatever their values.
        let snapshots = training.map_or(data.clone(), |training| training.symbols().collect());
        let mut channel = grid.symbol(0).to_vec();
        let fitter = Fitter::new(
            &snapshots,
            noise,
            device_count.sure_or(self.max_devices),
            Smoother::least_squares(&channel),
        )?;
        fitter.smoother.apply(&mut channel);
        let mut weights = fitter.times_inverse(&channel);
        // The pilot's noise is in both factors of ĥᴴR⁻¹ĥ, where R⁻¹ amplifies it.
        let bias = noise * fitter.smoother.terms() as f32 / CARRIERS as f32
            * fitter.inverse.diag().sum()
            / 2.0;
        let gain = correlate(&channel, &weights).re.mean();
        let gain = Lanes::splat((gain - bias).max(MIN_GAIN_SHARE * gain));

        // A refit is biased towards its own decisions, right or wrong, so they are tested against the first weights.
        let shares = |weights: &[Row]| Shares::new(grid.after_first(), weights, gain, noise);
        let share_energy = training.map(|training| share_energy(training, &weights, gain, noise));
        let combined = Combined {
            context: block.context.clone(),
            shares: shares(&weights),
            device_count,
            share_energy,
        };
        let devices = self.test.devices(&combined);
        let (codebook, solver) = self.test.solver(block.context.format().codebook);
        let amplitude = gain[0] / devices as f32 * (codebook.length() as f32).sqrt();
        let mut counts = solver.counts(&combined.shares.signal, devices);
        for _ in 0..MAX_SWEEPS {
            let wanted: Vec<Row> = codebook
                .synthesize(&counts)
                .iter()
                .map(|&row| row * amplitude)
                .collect();
            fitter.improve(&mut weights, &data, &cross_correlation(&data, &wanted));
            let previous = std::mem::replace(
                &mut counts,
                solver.counts(&shares(&weights).signal, devices),
            );
            if counts == previous {
                break;
            }
        }
        let mut counts = self.test.assess("blind-mmse", &combined, counts, devices);
        if grid.antennas() < devices {
            counts.verdict.loss = ExpectedLoss::beyond_the_floor(counts.verdict.loss.variance);
            counts.verdict.limit = Limit::UnequalWeights;
        }
        Some(counts)
    }
}

/// Solves R(f) · w(f) = target(f) among weights that are smooth across subcarriers.
///
/// One subcarrier has too few symbols to fit its weights alone. Smoothness shares them, and the
/// inverse of the whole band's R is a near-perfect preconditioner.
struct Fitter {
    inverse: Array2<f32>,
    smoother: Smoother,
}

impl Fitter {
    fn new(symbols: &[&[Row]], noise: f32, max_senders: usize, smoother: Smoother) -> Option<Self> {
        let antennas = symbols[0].len();
        let by_antenna: Vec<Vec<Row>> = (0..antennas)
            .map(|antenna| symbols.iter().map(|symbol| symbol[antenna]).collect())
            .collect();
        let matrix = covariance(&by_antenna.iter().map(Vec::as_slice).collect::<Vec<_>>());
        // Directions that hold only noise or faint echoes would get the largest weights, so they get none.
        let inverse = principal_inverse(
            matrix,
            max_senders,
            f64::from(NOISE_MARGIN * noise * noise_ceiling(antennas, symbols.len() * CARRIERS)),
        )?;
        Some(Self {
            inverse: real_form(antennas, antennas, |row, column| {
                to_single(inverse[(row, column)])
            }),
            smoother,
        })
    }

    fn times_inverse(&self, rows: &[Row]) -> Vec<Row> {
        let mut product = vec![Row::ZERO; rows.len()];
        multiply(&self.inverse, as_lanes(rows), as_lanes_mut(&mut product));
        product
    }

    /// Preconditioned conjugate gradients, with R(f) taken from `symbols`.
    fn improve(&self, weights: &mut [Row], symbols: &[&[Row]], target: &[Row]) {
        let times_covariance = |weights: &[Row]| {
            cross_correlation(
                symbols,
                &symbols
                    .iter()
                    .map(|symbol| correlate(symbol, weights))
                    .collect::<Vec<_>>(),
            )
        };
        let scaled_onto = |target: &mut [Row], scale: f32, source: &[Row]| {
            add_scaled(target, &Row::splat(scale.into()), source)
        };
        let mut residual = target.to_vec();
        scaled_onto(&mut residual, -1.0, &times_covariance(weights));
        let mut direction = vec![Row::ZERO; weights.len()];
        let mut last_norm = f32::INFINITY;
        for _ in 0..GRADIENT_STEPS {
            self.smoother.apply(&mut residual);
            let mut next = self.times_inverse(&residual);
            let norm = correlate(&residual, &next).re.sum();
            scaled_onto(&mut next, norm / last_norm, &direction);
            let effect = times_covariance(&next);
            let step = norm / correlate(&effect, &next).re.sum();
            if !step.is_normal() {
                return;
            }
            scaled_onto(weights, step, &next);
            scaled_onto(&mut residual, -step, &effect);
            direction = next;
            last_norm = norm;
        }
    }
}

/// The mean over the symbols of each antenna times the conjugate of `signal`.
fn cross_correlation(symbols: &[&[Row]], signal: &[Row]) -> Vec<Row> {
    let mut mean = vec![Row::ZERO; symbols[0].len()];
    for (symbol, value) in symbols.iter().zip(signal) {
        add_scaled(
            &mut mean,
            &(value.conj() * (signal.len() as f32).recip()),
            symbol,
        );
    }
    mean
}
