//! An assignment with what it leaves unexplained, and coordinate descent from it.

use super::assignment::Assignment;
use super::carrier::SymbolGains;
use super::problem::Problem;
use crate::dsp::kernels::{add_outer, add_scaled, correlate_each, energy, subtract_combination};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, Row, Table};
use crate::receiver::MAX_SWEEPS;

#[derive(Default)]
pub struct Answer {
    pub assignment: Assignment,
    pub fit: Fit,
    /// For each device and codeword, by how much that codeword would lower the cost against silence, the others
    /// staying as they are. Empty without a descent.
    pub scores: Table<Lanes>,
    canceller: Canceller,
}

/// What an assignment leaves unexplained, in units of the noise.
#[derive(Default)]
pub struct Fit {
    /// In each slot.
    pub cost: Lanes,
    /// In each data symbol, per subcarrier, less what the devices' phases account for.
    pub symbol_costs: Vec<f32>,
    /// For each device, in each data symbol.
    pub gains: Vec<SymbolGains>,
    /// For each device, the power left along its channel. What has not been whitened can be far stronger there than on average.
    pub disturbances: Vec<Lanes>,
    /// In each data symbol and slot.
    pub cell_costs: Vec<Lanes>,
}

/// Takes all devices out of one's matched filter.
///
/// Through the Gram matrix that takes K products a symbol. Through the residual e = y − Σₖ hₖ xₖ it takes 2M, which is
/// fewer where the devices far outnumber the antennas.
#[derive(Default)]
struct Canceller {
    residual: Table<Row>,
    signal: Vec<Row>,
    change: Vec<Row>,
}

impl Canceller {
    fn start(&mut self, problem: &Problem, sent: &Table<Row>) {
        self.signal.resize(problem.codebook.length(), Row::ZERO);
        if !problem.is_far_overloaded() {
            return;
        }
        self.residual.clone_from(&problem.whitened);
        for span in &problem.spans {
            for symbol in span.symbols.clone() {
                self.change.clear();
                self.change.extend(sent.lines().map(|line| line[symbol]));
                let channels = problem.gram(span).whitened.cells();
                subtract_combination(
                    &mut self.residual[symbol],
                    &self.change,
                    channels,
                    problem.antennas,
                );
            }
        }
    }

    /// hₖᴴR⁻¹e, in each symbol.
    fn left(&mut self, problem: &Problem, sent: &Table<Row>, device: usize) -> &mut [Row] {
        let antennas = problem.antennas;
        for span in &problem.spans {
            let symbols = span.symbols.clone();
            let gram = problem.gram(span);
            let signal = &mut self.signal[symbols.clone()];
            if problem.is_far_overloaded() {
                let rows = &self.residual.cells()[symbols.start * antennas..symbols.end * antennas];
                correlate_each(rows, &gram.whitened[device], antennas, signal, 0);
            } else {
                signal.copy_from_slice(&problem.matched[device][symbols.clone()]);
                subtract_combination(
                    signal,
                    &gram.matrix[device],
                    &sent.cells()[symbols.start..],
                    problem.codebook.length(),
                );
            }
        }
        &mut self.signal
    }

    /// Notes what a device has `sent`, before it may move.
    fn remember(&mut self, sent: &[Row]) {
        self.change.clear();
        self.change.extend_from_slice(sent);
    }

    /// For a device that has moved on to these symbols.
    fn follow(&mut self, problem: &Problem, device: usize, sent: &[Row]) {
        if !problem.is_far_overloaded() {
            return;
        }
        vectorized! { self.change.iter_mut().zip(sent).for_each(#[inline(always)] |(before, &after)| *before -= after) };
        for span in &problem.spans {
            let symbols = span.symbols.clone();
            let rows = &mut self.residual.cells_mut()
                [symbols.start * problem.antennas..symbols.end * problem.antennas];
            add_outer(
                rows,
                &self.change[symbols],
                &problem.gram(span).whitened[device],
            );
        }
    }
}

impl Answer {
    /// Fits the assignment as it is.
    pub fn measure(&mut self, problem: &Problem) {
        self.scores.clear();
        self.canceller.start(problem, &self.assignment.sent);
        self.fit(problem);
    }

    /// Coordinate descent: moves one device at a time until no move lowers the cost.
    pub fn descend(&mut self, problem: &Problem) {
        let Self {
            assignment,
            scores,
            canceller,
            ..
        } = self;
        let devices = problem.devices();
        scores.reshape(devices, problem.codebook.levels());
        canceller.start(problem, &assignment.sent);
        let mut unmoved = 0;
        for device in (0..devices).cycle().take(MAX_SWEEPS * devices) {
            let energies = &problem.channel_energies[device];
            let sent = &assignment.sent[device];
            canceller.remember(sent);
            let signal = canceller.left(problem, &assignment.sent, device);
            for (span, &energy) in problem.spans.iter().zip(energies) {
                let own = Row {
                    re: energy,
                    im: Lanes::ZERO,
                };
                add_scaled(
                    &mut signal[span.symbols.clone()],
                    &own,
                    &sent[span.symbols.clone()],
                );
            }
            problem.score(device, signal, energies, &mut scores[device]);
            unmoved += 1;
            if assignment.place(problem, device, &scores[device]) {
                canceller.follow(problem, device, &assignment.sent[device]);
                unmoved = 1;
            }
            if unmoved == devices {
                break;
            }
        }
        self.fit(problem);
    }

    /// With z = Hᴴy and the residual's e = z − Gx, the cost is ‖y‖² − Re xᴴ(z + e).
    fn fit(&mut self, problem: &Problem) {
        let fit = &mut self.fit;
        fit.cell_costs.clone_from(&problem.received_energies);
        fit.gains
            .resize_with(problem.devices(), SymbolGains::default);
        fit.disturbances.clear();
        for (device, (sent, gains)) in self.assignment.sent.lines().zip(&mut fit.gains).enumerate()
        {
            let left = &*self.canceller.left(problem, &self.assignment.sent, device);
            vectorized! {
                for (((cost, matched), left), sent) in fit.cell_costs.iter_mut().zip(&problem.matched[device]).zip(left).zip(sent) {
                    *cost -= (matched.re + left.re) * sent.re + (matched.im + left.im) * sent.im;
                }
            }
            let mut disturbance = Lanes::ZERO;
            gains.clear();
            for (span, own) in problem.spans.iter().zip(&problem.channel_energies[device]) {
                for symbol in span.symbols.clone() {
                    gains.add(&left[symbol], &sent[symbol], own);
                }
                let left = energy(&left[span.symbols.clone()]);
                vectorized! { disturbance += left / (*own * sent.len() as f32).at_least(f32::MIN_POSITIVE) };
            }
            fit.disturbances.push(disturbance);
        }
        fit.symbol_costs.clear();
        fit.symbol_costs
            .extend(fit.cell_costs.iter().map(|cost| cost.mean()));
        for gains in &fit.gains {
            for (cost, of_phase) in fit.symbol_costs.iter_mut().zip(gains.phase_costs()) {
                *cost -= of_phase / CARRIERS as f32;
            }
        }
        fit.cost = Lanes::total(fit.cell_costs.iter().copied());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::signature::problem::tests::Scene;

    #[test]
    fn the_true_codewords_leave_the_noise_and_a_descent_mends_one_wrong_device() {
        // The second array is far overloaded, and cancels through the residual.
        for (devices, antennas) in [(3, 4), (5, 2)] {
            let scene = Scene::new(Scene::gaussian(16, 8), &vec![4.0; devices], antennas, 0);
            let problem = scene.problem();
            let mut answer = Answer::default();
            answer
                .assignment
                .adopt(&problem, scene.levels.iter().copied());
            answer.measure(&problem);
            let least = answer.fit.cost.mean();
            assert!(
                (least / problem.entries() as f32 - 1.0).abs() < 0.06,
                "{least}"
            );
            assert!((answer.fit.disturbances[1].mean() - 1.0).abs() < 0.1);

            answer.assignment.put(&problem, 0, Lanes::ZERO);
            answer.descend(&problem);
            assert_eq!(answer.assignment.levels, scene.levels);
            assert!((answer.fit.cost.mean() / least - 1.0).abs() < 1e-3);
        }
    }
}
