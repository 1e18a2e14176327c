//! The blind MMSE combiner, w = R⁻¹h̄, for arrays with more antennas than devices.
//!
//! R⁻¹ undoes both the devices' unequal powers and the overlap of their channels, so each counts
//! once. The decided counts then serve as a long pilot to refit w.

use ndarray::Array2;

use super::codebook::{Codebook, PerCodebook};
use super::combiner::{combine, share_energy};
use super::detect::{Constrained, Judge};
use super::frame::{Block, Doubt, Opening};
use super::math::hermitian::{covariance, noise_edge, principal_inverse, real_form, to_single};
use super::math::kernels::{add_scaled, correlate, multiply};
use super::math::smoother::Smoother;
use super::math::{CARRIERS, Grid, Lanes, Row, as_lanes, as_lanes_mut};
use super::receiver::{Receiver, ReceiverSetup};
use super::stage::BurstStage;
use crate::Result;

const MOST_REFITS: usize = 6;
const GRADIENT_STEPS: usize = 4;
/// Past this, inverting R costs more than `auto` should spend on a second opinion.
const MOST_ANTENNAS_FOR_AUTO: usize = 256;

pub struct BlindMmse {
    receiver: Receiver,
    devices: usize,
    solver: PerCodebook<(Codebook, Constrained)>,
}

pub struct Burst {
    judge: Judge,
    training: Option<Grid>,
    noise: f32,
    most_senders: usize,
}

impl BlindMmse {
    pub fn new(setup: &ReceiverSetup) -> Self {
        Self { receiver: setup.receiver, devices: setup.devices, solver: PerCodebook::default() }
    }
}

impl BurstStage for BlindMmse {
    type Burst = Burst;

    fn open(&mut self, opening: &mut Opening) -> Result<Option<Burst>> {
        let (antennas, census) = (opening.known.antennas(), opening.census);
        let senders = if census.complete { census.heard } else { self.devices };
        let suits = self.receiver == Receiver::Auto && antennas > senders && antennas <= MOST_ANTENNAS_FOR_AUTO;
        Ok((suits || self.receiver == Receiver::BlindMmse).then(|| Burst {
            judge: Judge::new(opening, self.devices, None),
            most_senders: senders,
            training: opening.training.take(),
            noise: opening.noise.iter().sum::<f32>() / antennas as f32,
        }))
    }

    fn block(&mut self, burst: &mut Burst, block: &mut Block) {
        let format = burst.judge.format();
        if block.is_settled(&format) {
            return;
        }
        let (grid, noise) = (&block.grid, burst.noise);
        let data: Vec<&[Row]> = grid.symbols().skip(1).collect();
        // Training is preferred: unlike data, it is uncorrelated between devices whatever their values.
        let snapshots = burst.training.as_ref().map_or(data.clone(), |training| training.symbols().collect());
        let mut channel = grid.symbol(0).to_vec();
        let Some(fitter) = Fitter::new(&snapshots, noise, burst.most_senders, Smoother::least_squares(&channel)) else {
            return;
        };
        fitter.smoother.apply(&mut channel);
        let mut weights = fitter.times_inverse(&channel);
        // The pilot's noise is in both factors of ĥᴴR⁻¹ĥ, where R⁻¹ amplifies it.
        let bias = noise * fitter.smoother.terms() as f32 / CARRIERS as f32 * fitter.inverse.diag().sum() / 2.0;
        let gain = correlate(&channel, &weights).re.mean();
        let gain = Lanes::splat((gain - bias).max(0.2 * gain));

        let (codebook, solver) = self.solver.get(format.codebook, || Constrained::with_codebook(format.codebook));
        // A refit bends towards its own decisions, right or wrong, so they are judged without it.
        let combined = combine(grid, &weights, gain, noise);
        burst.judge.share_energy =
            burst.training.as_ref().map(|training| share_energy(training, &weights, gain, noise));
        let senders = burst.judge.senders(codebook, solver, &combined);
        let amplitude = gain[0] / senders as f32 * (codebook.length() as f32).sqrt();
        let mut counts = solver.counts(&combined.shares, senders);
        for _ in 0..MOST_REFITS {
            let wanted: Vec<Row> = codebook.synthesize(&counts).iter().map(|&row| row * amplitude).collect();
            fitter.improve(&mut weights, &data, &cross_correlation(&data, &wanted));
            let previous =
                std::mem::replace(&mut counts, solver.counts(&combine(grid, &weights, gain, noise).shares, senders));
            if counts == previous {
                break;
            }
        }
        let mut decision = burst.judge.decide(Receiver::BlindMmse, codebook, &combined, counts, senders);
        if grid.antennas() < senders {
            decision.flaw = Some(Doubt::TooFewAntennas);
        }
        // Where neither passes, this combiner is still nearer the truth than the paper's.
        block.decision.take_if(|earlier| earlier.receiver == Receiver::Constrained);
        block.offer(&format, decision);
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
    fn new(symbols: &[&[Row]], noise: f32, most_senders: usize, smoother: Smoother) -> Option<Self> {
        let antennas = symbols[0].len();
        let by_antenna: Vec<Vec<Row>> =
            (0..antennas).map(|antenna| symbols.iter().map(|symbol| symbol[antenna]).collect()).collect();
        let matrix = covariance(&by_antenna.iter().map(Vec::as_slice).collect::<Vec<_>>());
        // Directions that hold only noise or faint echoes would get the largest weights, so they get none.
        let inverse = principal_inverse(
            matrix,
            most_senders,
            1.2 * f64::from(noise) * noise_edge(antennas, symbols.len() * CARRIERS),
        )?;
        Some(Self { inverse: real_form(antennas, antennas, |row, column| to_single(inverse[(row, column)])), smoother })
    }

    fn times_inverse(&self, rows: &[Row]) -> Vec<Row> {
        let mut product = vec![Row::ZERO; rows.len()];
        multiply(&self.inverse, as_lanes(rows), as_lanes_mut(&mut product));
        product
    }

    /// Preconditioned conjugate gradients, with R(f) taken from `symbols`.
    fn improve(&self, weights: &mut [Row], symbols: &[&[Row]], target: &[Row]) {
        let times_covariance = |weights: &[Row]| {
            cross_correlation(symbols, &symbols.iter().map(|symbol| correlate(symbol, weights)).collect::<Vec<_>>())
        };
        let scaled_onto =
            |target: &mut [Row], scale: f32, source: &[Row]| add_scaled(target, &Row::splat(scale.into()), source);
        let mut residual = target.to_vec();
        scaled_onto(&mut residual, -1.0, &times_covariance(weights));
        let (mut direction, mut last_size) = (vec![Row::ZERO; weights.len()], f32::INFINITY);
        for _ in 0..GRADIENT_STEPS {
            self.smoother.apply(&mut residual);
            let mut next = self.times_inverse(&residual);
            let size = correlate(&residual, &next).re.sum();
            scaled_onto(&mut next, size / last_size, &direction);
            let effect = times_covariance(&next);
            let step = size / correlate(&effect, &next).re.sum();
            if !step.is_normal() {
                return;
            }
            scaled_onto(weights, step, &next);
            scaled_onto(&mut residual, -step, &effect);
            (direction, last_size) = (next, size);
        }
    }
}

/// The mean over the symbols of each antenna times the conjugate of `signal`.
fn cross_correlation(symbols: &[&[Row]], signal: &[Row]) -> Vec<Row> {
    let mut mean = vec![Row::ZERO; symbols[0].len()];
    for (symbol, value) in symbols.iter().zip(signal) {
        add_scaled(&mut mean, &(value.conj() * (signal.len() as f32).recip()), symbol);
    }
    mean
}
