//! A first answer for a block, by successive interference cancellation (MMSE-SIC).
//!
//! Each device in turn has the earlier ones cancelled and the later ones suppressed. The filters
//! come from one triangular factorization of G + I for each span.

use super::assignment::Assignment;
use super::model::Signature;
use super::problem::Problem;
use super::spans::Span;
use crate::dsp::hermitian::{Hermitian, covariance};
use crate::dsp::kernels::{add_combination, add_scaled, highest, scale, two_highest};
use crate::dsp::simd::{one_by_one, vectorized};
use crate::dsp::{Lanes, Row, Table};

/// Added to a Gram matrix's diagonal, as a share of it, to keep the pivots positive in single precision.
pub const GRAM_LOADING: f32 = 1e-4;

#[derive(Default)]
pub struct MmseSic {
    /// For each of the problem's Gram matrices: the edition that was factorized, and its factor.
    factors: Vec<(u64, Table<Row>)>,
    /// Each device's signal after the forward filter.
    pub signals: Table<Row>,
    /// Each device's pivot d in each span, which is its SINR plus 1.
    pub pivots: Table<Lanes>,
    signal: Vec<Row>,
    scores: Vec<Lanes>,
}

impl MmseSic {
    /// Runs the forward filter, which all else needs.
    pub fn filter(&mut self, problem: &Problem) {
        let length = problem.codebook.length();
        self.factors
            .resize_with(problem.grams.len(), Default::default);
        for span in &problem.spans {
            let gram = problem.gram(span);
            let (edition, factor) = &mut self.factors[span.gram];
            if std::mem::replace(edition, gram.edition) != gram.edition {
                factor.clone_from(&gram.matrix);
                factorize(factor);
            }
        }
        self.signals.clone_from(&problem.matched);
        self.pivots.reshape(problem.devices(), problem.spans.len());
        for device in (0..problem.devices()).rev() {
            let [_, own, later] = self.signals.around_mut(device);
            for (span, pivot) in problem.spans.iter().zip(&mut self.pivots[device]) {
                let line = &self.factors[span.gram].1[device];
                let later = later.get(span.symbols.start..).unwrap_or_default();
                add_combination(
                    &mut own[span.symbols.clone()],
                    &line[device + 1..],
                    later,
                    length,
                );
                *pivot = line[device].re;
            }
        }
    }

    /// K × K: the feedback left of the diagonal, and the pivots on it.
    pub fn factor(&self, span: &Span) -> &Table<Row> {
        &self.factors[span.gram].1
    }

    /// In each slot, the K · ln Q nats that are sent over the array's sum capacity, Σₖ Σₜ ln dₖ.
    pub fn load(&self, problem: &Problem) -> Lanes {
        let mut capacity = Lanes::ZERO;
        for pivots in self.pivots.lines() {
            for (span, pivot) in problem.spans.iter().zip(pivots) {
                capacity += pivot.map(f32::ln) * span.symbols.len() as f32;
            }
        }
        capacity.recip() * (problem.devices() as f32 * (problem.codebook.levels() as f32).ln())
    }

    /// Writes the answer, and gives in each slot the least by which any device's codeword beat its runner-up.
    pub fn decide(&mut self, problem: &Problem, assignment: &mut Assignment) -> Lanes {
        let length = problem.codebook.length();
        let mut margin = Lanes::splat(f32::MAX);
        assignment.reshape(problem);
        self.scores.resize(problem.codebook.levels(), Lanes::ZERO);
        for (device, signal) in self.signals.lines().enumerate() {
            signal.clone_into(&mut self.signal);
            for span in &problem.spans {
                let feedback = &self.factors[span.gram].1[device][..device];
                let earlier = &assignment.sent.cells()[span.symbols.start..];
                add_combination(
                    &mut self.signal[span.symbols.clone()],
                    feedback,
                    earlier,
                    length,
                );
            }
            problem.score(
                device,
                &mut self.signal,
                &self.pivots[device],
                &mut self.scores,
            );
            assignment.put(problem, device, highest(&self.scores));
            let [best, runner_up] = two_highest(&self.scores);
            margin = margin.min(best - runner_up);
        }
        margin
    }
}

/// Puts first the device that has the highest SINR while all are on the air, and so on among the rest (V-BLAST).
pub fn sort_for_cancelling(devices: &mut Vec<Signature>) {
    // Without its delay, a channel has about the same correlation with another on every subcarrier.
    let undelayed = |signature: &Signature| {
        let mut channel = vec![Row::ZERO; signature.channel.mean().len()];
        add_scaled(
            &mut channel,
            &Row::ramp(-signature.smoother.slope_radians()),
            signature.channel.mean(),
        );
        channel
    };
    let channels: Vec<Vec<Row>> = devices.iter().map(undelayed).collect();
    let count = channels.len();
    let gram = covariance(&Vec::from_iter(channels.iter().map(Vec::as_slice)))
        .scale(channels[0].len() as f64);
    // The MMSE error covariance (G + I)⁻¹. A device's SINR is highest where its diagonal is lowest.
    let Some(mut errors) = (gram + Hermitian::identity(count, count))
        .cholesky()
        .map(|root| root.inverse())
    else {
        return;
    };
    let mut left = Vec::from_iter(devices.drain(..).enumerate());
    while let Some(best) = (0..left.len()).min_by(|&a, &b| {
        let error = |place: usize| errors[(left[place].0, left[place].0)].re;
        error(a).total_cmp(&error(b))
    }) {
        let (device, signature) = left.swap_remove(best);
        let column = errors.column(device).into_owned();
        // Cancelling the device leaves the Schur complement.
        errors.gerc(-column[device].inv(), &column, &column, 1.0.into());
        devices.push(signature);
    }
}

/// Gaussian elimination of G + I from the last device up. It leaves the feedback left of the diagonal,
/// the forward filter right of it, and each device's SINR plus 1 on it.
fn factorize(matrix: &mut Table<Row>) {
    let count = matrix.len();
    for diagonal in matrix.cells_mut().iter_mut().step_by(count + 1) {
        vectorized! { diagonal.re += Lanes::splat(1.0) + diagonal.re * GRAM_LOADING };
    }
    // A line at a time, so that its sums stay in registers while the lines below pass by.
    for device in (0..count).rev() {
        let [_, own, below] = matrix.around_mut(device);
        let (left, forward) = own.split_at_mut(device + 1);
        vectorized! {
            // The matrix is Hermitian, so the forward filter is the later devices' feedback, over their pivots.
            for ((later, line), filter) in (device + 1..).zip(below.chunks_exact(count)).zip(one_by_one(&mut *forward)) {
                *filter = line[device].conj() * (line[later].re.recip() * -1.0);
            }
        }
        add_combination(left, forward, below, count);
    }
    for (device, line) in matrix.lines_mut().enumerate() {
        scale(&mut line[..device], &Lanes::splat(-1.0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::hermitian::to_double;
    use crate::receiver::signature::problem::tests::Scene;

    #[test]
    fn the_pivots_multiply_to_the_determinant_and_devices_apart_in_power_are_decided() {
        let scene = Scene::new(Scene::gaussian(12, 8), &[27.0, 9.0, 3.0], 2, 0);
        let problem = scene.problem();
        let mut sic = MmseSic::default();
        sic.filter(&problem);
        // The rates of successive cancellation add up to the sum capacity, ln det(I + G).
        let gram = problem.middle_gram();
        let matrix = Hermitian::from_fn(3, 3, |row, column| {
            let own = to_double(gram[row][column].get(5));
            if row == column {
                1.0 + own * f64::from(1.0 + GRAM_LOADING)
            } else {
                own
            }
        });
        let product: f32 = sic.pivots.lines().map(|own| own[0][5]).product();
        assert!((f64::from(product) / matrix.determinant().re - 1.0).abs() < 1e-3);

        let mut assignment = Assignment::default();
        sic.decide(&problem, &mut assignment);
        assert_eq!(assignment.levels, scene.levels);
    }
}
