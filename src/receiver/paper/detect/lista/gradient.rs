//! The training loss and its gradient, by backpropagation through the layers.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayViewMutD, Axis, NdFloat, Zip};

use super::network::Network;

/// One example per column.
pub struct Batch<T> {
    /// 2L rows.
    pub signals: Array2<T>,
    /// Q rows.
    pub counts: Array2<T>,
}

impl<T: NdFloat> Network<T> {
    pub fn zeros_like(&self) -> Self {
        Self {
            input: Array2::zeros(self.input.dim()),
            feedback: Array2::zeros(self.feedback.dim()),
            steps: Array1::zeros(self.steps.len()),
            thresholds: Array1::zeros(self.steps.len()),
        }
    }

    pub fn parameters(&mut self) -> [ArrayViewMutD<'_, T>; 4] {
        let Self {
            input,
            feedback,
            steps,
            thresholds,
        } = self;
        [
            input.view_mut().into_dyn(),
            feedback.view_mut().into_dyn(),
            steps.view_mut().into_dyn(),
            thresholds.view_mut().into_dyn(),
        ]
    }

    /// The mean over the batch of ‖ẑ − z‖² + (emphasis · (ẑ − z))², and its gradient.
    /// With the quantizer's levels as `emphasis`, the second term is the error of the sum itself.
    pub fn loss_and_gradient(&self, batch: &Batch<T>, emphasis: &Array1<T>) -> (T, Self) {
        let drive = self.input.dot(&batch.signals);
        let mut states = vec![Array2::zeros(drive.dim())];
        let mut pulls = Vec::new();
        for (&step, &threshold) in self.steps.iter().zip(&self.thresholds) {
            let state = &states[states.len() - 1];
            let pull = self.feedback.dot(state) + &drive;
            states.push(
                Zip::from(state)
                    .and(&pull)
                    .map_collect(|&state: &T, &pull| {
                        let stepped = state - step * pull;
                        stepped - stepped.max(-threshold).min(threshold)
                    }),
            );
            pulls.push(pull);
        }

        let examples = T::from(drive.ncols()).unwrap_or(T::one());
        let error = &states[self.steps.len()] - &batch.counts;
        let sum_error = emphasis.dot(&error);
        let loss = (error.mapv(|error| error * error).sum() + sum_error.dot(&sum_error)) / examples;
        let spread = emphasis
            .view()
            .insert_axis(Axis(1))
            .dot(&sum_error.view().insert_axis(Axis(0)));
        let mut back = (error + spread) * ((T::one() + T::one()) / examples);

        let mut gradient = self.zeros_like();
        let mut drive_gradient = Array2::zeros(drive.dim());
        for layer in (0..self.steps.len()).rev() {
            let mut by_threshold = T::zero();
            let mut by_step = T::zero();
            Zip::from(&mut back)
                .and(&states[layer + 1])
                .and(&pulls[layer])
                .for_each(|back, &output, &pull| {
                    *back = if output == T::zero() {
                        T::zero()
                    } else {
                        *back
                    };
                    by_threshold -= if output > T::zero() { *back } else { -*back };
                    by_step -= *back * pull;
                });
            gradient.thresholds[layer] = by_threshold;
            gradient.steps[layer] = by_step;
            let by_pull = &back * -self.steps[layer];
            general_mat_mul(
                T::one(),
                &by_pull,
                &states[layer].t(),
                T::one(),
                &mut gradient.feedback,
            );
            general_mat_mul(T::one(), &self.feedback.t(), &by_pull, T::one(), &mut back);
            drive_gradient += &by_pull;
        }
        general_mat_mul(
            T::one(),
            &drive_gradient,
            &batch.signals.t(),
            T::zero(),
            &mut gradient.input,
        );
        (loss, gradient)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Row;
    use crate::dsp::random::{seeded, within};

    fn example() -> (Network<f64>, Batch<f64>, Array1<f64>) {
        let mut rng = seeded(&[7]);
        let mut random =
            |rows, columns| Array2::from_shape_simple_fn((rows, columns), || within(&mut rng, 0.5));
        let network = Network {
            input: random(5, 6),
            feedback: random(5, 5),
            steps: vec![0.9, 0.6, 1.1].into(),
            thresholds: vec![0.1, 0.05, 0.02].into(),
        };
        (
            network,
            Batch {
                signals: random(6, 48),
                counts: random(5, 48),
            },
            Array1::linspace(0.0, 1.0, 5),
        )
    }

    #[test]
    fn every_gradient_matches_a_central_difference() {
        let (network, batch, emphasis) = example();
        let mut gradient = network.loss_and_gradient(&batch, &emphasis).1;
        for (group, analytic) in gradient.parameters().iter().enumerate() {
            for (index, &analytic) in analytic.indexed_iter() {
                let loss_at = |shift: f64| {
                    let mut shifted = network.clone();
                    shifted.parameters()[group][&index] += shift;
                    shifted.loss_and_gradient(&batch, &emphasis).0
                };
                let numeric = (loss_at(1e-7) - loss_at(-1e-7)) / 2e-7;
                assert!(
                    (numeric - analytic).abs() < 1e-6,
                    "group {group} at {index:?}: {numeric} against {analytic}"
                );
            }
        }
    }

    #[test]
    fn the_receiver_runs_the_network_that_is_trained() {
        let (network, mut batch, emphasis) = example();
        let single = Network {
            input: network.input.mapv(|value| value as f32),
            feedback: network.feedback.mapv(|value| value as f32),
            steps: network.steps.mapv(|value| value as f32),
            thresholds: network.thresholds.mapv(|value| value as f32),
        };
        let part = |row: usize, lane: usize| batch.signals[(row, lane)] as f32;
        let signal: Vec<Row> = (0..3)
            .map(|row| {
                Row::from_fn(|lane| num_complex::c32(part(2 * row, lane), part(2 * row + 1, lane)))
            })
            .collect();
        let counts = single.counts(&signal);
        batch.counts = Array2::from_shape_fn((5, 48), |(level, lane)| counts[level][lane].into());
        assert!(batch.counts.iter().any(|&count| count != 0.0));
        assert!(network.loss_and_gradient(&batch, &emphasis).0 < 1e-12);
    }
}
