//! Trains LISTA with Adam on simulated combined signals.

use std::f32::consts::PI;

use nalgebra::DMatrix;
use ndarray::{Array1, Array2, Zip};
use num_complex::Complex32;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::gradient::Batch;
use super::network::Network;
use crate::dsp::power_from_db;
use crate::dsp::random::{Random, complex_normal, seeded, within};
use crate::waveform::codebook::{Codebook, CodebookId};

const BATCH: usize = 128;
/// The weight of the error in the sum against the error in the counts.
const SUM_EMPHASIS: f32 = 1.5;

/// The conditions to train for, and how long.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Curriculum {
    pub devices: usize,
    pub antennas: usize,
    /// Examples spread 10 dB either side of this.
    pub snr_db: f64,
    pub layers: usize,
    pub steps: usize,
    pub seed: u64,
}

impl Curriculum {
    /// The paper's conditions. Large codebooks get fewer steps, to keep the first use bearable.
    pub fn standard(codebook: CodebookId, devices: usize, layers: usize) -> Self {
        let steps = (40_000_000 / (codebook.levels * (codebook.levels + codebook.preamble_length)))
            .clamp(150, 3000);
        Self {
            devices,
            antennas: 1024,
            snr_db: 10.0,
            layers,
            steps,
            seed: 0,
        }
    }
}

/// Trains from two starts side by side, and returns the better network with its loss over the last
/// steps. It calls `progress` once a step.
///
/// High thresholds usually lead to a network that snaps to whole counts, with a several times lower
/// loss. With few devices they can silence it altogether, which low ones never do.
pub fn train(
    codebook: &Codebook,
    curriculum: &Curriculum,
    progress: impl FnMut(),
) -> (Network, f32) {
    std::thread::scope(|scope| {
        let gentle = scope.spawn(|| descend(codebook, curriculum, [0.25, 0.03], || {}));
        let harsh = descend(codebook, curriculum, [1.5, 1.2], progress);
        gentle
            .join()
            .ok()
            .filter(|gentle| harsh.1.is_nan() || gentle.1 < harsh.1)
            .unwrap_or(harsh)
    })
}

fn descend(
    codebook: &Codebook,
    curriculum: &Curriculum,
    thresholds: [f32; 2],
    mut progress: impl FnMut(),
) -> (Network, f32) {
    let mut network = initial_network(codebook, curriculum.layers, thresholds);
    let mut recent_loss = 0.0;
    let mut means = network.zeros_like();
    let mut squares = network.zeros_like();
    let emphasis = Array1::linspace(0.0, SUM_EMPHASIS, codebook.levels());
    let mut rng = seeded(&[curriculum.seed]);
    let matrix_rate = 0.24 / codebook.levels().max(codebook.length()).max(16) as f32;
    for step in 1..=curriculum.steps {
        let (loss, mut gradient) =
            network.loss_and_gradient(&draw_batch(codebook, curriculum, &mut rng), &emphasis);
        // A linear warm-up, and a cosine decay to 1%.
        let schedule = (step as f32 / 30.0).min(1.0)
            * (0.505 + 0.495 * (PI * step as f32 / curriculum.steps as f32).cos());
        // Adam's bias corrections, for β₁ = 0.9 and β₂ = 0.99.
        let mean_bias = 1.0 - 0.9f32.powi(step as i32);
        let square_bias = 1.0 - 0.99f32.powi(step as i32);
        let moments = means.parameters().into_iter().zip(squares.parameters());
        let groups = network
            .parameters()
            .into_iter()
            .zip(gradient.parameters())
            .zip(moments);
        for (((values, gradients), (means, squares)), rate) in
            groups.zip([matrix_rate, matrix_rate, 0.06, 0.02])
        {
            Zip::from(values)
                .and(gradients)
                .and(means)
                .and(squares)
                .for_each(|value, gradient, mean, square| {
                    *mean += 0.1 * (*gradient - *mean);
                    *square += 0.01 * (*gradient * *gradient - *square);
                    *value -= rate * schedule * (*mean / mean_bias)
                        / ((*square / square_bias).sqrt() + 1e-8);
                });
        }
        network
            .thresholds
            .mapv_inplace(|threshold| threshold.max(0.0));
        recent_loss += (loss - recent_loss) / (step as f32).min(20.0);
        progress();
    }
    (network, recent_loss)
}

/// ISTA preconditioned by ridge regression, which converges in ten layers far more nearly than
/// plain ISTA does, and so leaves training less to do.
fn initial_network(
    codebook: &Codebook,
    layers: usize,
    [first_threshold, last_threshold]: [f32; 2],
) -> Network {
    let matrix = codebook.real_matrix();
    let outer = matrix.dot(&matrix.t());
    let ridge = DMatrix::from_fn(outer.nrows(), outer.nrows(), |row, column| {
        outer[(row, column)] + if row == column { 0.1 } else { 0.0 }
    });
    let inverse = ridge
        .cholesky()
        .expect("a ridge makes the matrix positive definite")
        .inverse();
    let solver = matrix
        .t()
        .dot(&Array2::from_shape_fn(outer.dim(), |at| inverse[at]));
    let feedback = solver.dot(matrix).as_standard_layout().into_owned();
    let coverage = feedback.diag().sum() / codebook.levels() as f32;
    Network {
        input: (-solver).as_standard_layout().into_owned(),
        feedback,
        // The feedback's eigenvalues are below 1, so a step below 2 is stable.
        steps: Array1::from_elem(layers, coverage.recip().min(1.8)),
        thresholds: Array1::linspace(first_threshold, last_threshold, layers),
    }
}

/// What the paper's combiner delivers: each device weighted by nearly 1, plus noise.
fn draw_batch(codebook: &Codebook, curriculum: &Curriculum, rng: &mut Random) -> Batch<f32> {
    let length = codebook.length();
    let antennas = curriculum.antennas as f32;
    let mut batch = Batch {
        signals: Array2::zeros((2 * length, BATCH)),
        counts: Array2::zeros((codebook.levels(), BATCH)),
    };
    for example in 0..BATCH {
        let senders = if example % 4 == 0 {
            rng.random_range(1..=curriculum.devices)
        } else {
            curriculum.devices
        };
        let snr = power_from_db(curriculum.snr_db + within(rng, 10.0)) as f32;
        let noise = senders as f32 / (antennas * snr * length as f32).sqrt();
        let mut signal: Vec<Complex32> = (0..length).map(|_| complex_normal(rng) * noise).collect();
        let jitter = (senders as f32 * (1.0 + snr.recip()) / antennas).sqrt();
        let weights: Vec<Complex32> = (0..senders).map(|_| complex_normal(rng) * jitter).collect();
        // Dividing by ‖h̄‖² makes the weights add up to the number of senders.
        let shift = 1.0 - weights.iter().sum::<Complex32>() / senders as f32;
        // Some examples crowd into a few levels, as real data does.
        let width = if example % 4 == 1 {
            rng.random_range(1..=codebook.levels())
        } else {
            codebook.levels()
        };
        let lowest = rng.random_range(0..=codebook.levels() - width);
        for weight in weights {
            let level = lowest + rng.random_range(0..width);
            batch.counts[(level, example)] += 1.0;
            signal
                .iter_mut()
                .zip(codebook.codeword(level))
                .for_each(|(sum, entry)| *sum += (weight + shift) * entry);
        }
        batch
            .signals
            .column_mut(example)
            .assign(&ndarray::aview1(bytemuck::cast_slice(&signal)));
    }
    batch
}
