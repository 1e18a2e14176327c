//! One pass of detection over a block: the counts, their expected loss, and whether the noise model held.

use super::answer::Fit;
use super::carrier::SymbolGains;
use super::problem::Problem;
use super::slots::{Slots, typical_power};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::{CARRIERS, Lanes, lower_quartile, max_power, median};
use crate::receiver::demodulation::symbols::BlockContext;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::verdict::ExpectedLoss;

/// With a loss as of this share of the devices on random levels, decision-directed estimation no longer helps.
const HOPELESS_SHARE: f32 = 0.05;
/// Under noise that is not white the posteriors are rough, so the risk has to be this far below what is tolerable.
const ROUGH_RISK_SHARE: f32 = 0.01;

/// A symbol that is one sample off has a gain of 0.3.
const MIN_CONFIRMED_GAIN: f32 = 0.6;

#[derive(Default)]
pub struct Detection {
    pub slots: Slots,
    pub counts: Vec<Lanes>,
    pub loss: ExpectedLoss,
    /// The power left in a typical symbol, in units of the noise.
    pub level: f32,
    /// Whether that is more than right answers leave.
    pub has_residual: bool,
    /// Whether no slot and no symbol holds more than the noise model allows.
    pub is_white: bool,
    /// The levels of the pass before this one.
    pub previous: Vec<Lanes>,
}

impl Detection {
    /// The first for a block is quick, since the model may yet change. One that `is_repeated` starts from the
    /// previous answer too, and searches further where it is in doubt.
    pub fn run(
        &mut self,
        problem: &Problem,
        context: &BlockContext,
        max_residual: f32,
        is_repeated: bool,
    ) {
        let loss = Loss::new(&context.format(), problem.devices());
        self.previous
            .clone_from(&self.slots.answer.assignment.levels);
        self.slots.detect(problem, max_residual);
        if is_repeated {
            self.slots.try_from(problem, &self.previous);
            self.slots.search_further(problem, max_residual, |slots| {
                let expected = slots.conclude(problem, max_residual, &loss, &mut self.counts);
                let is_tolerable = expected.is_tolerable(context, problem.devices());
                let open = if is_tolerable {
                    slots.cut_short()
                } else {
                    Lanes::splat(1.0)
                };
                let is_risky = |lane: usize| {
                    lane < context.slots() && expected.risk[lane] > loss.negligible_risk()
                };
                open * Lanes::from_fn(|lane| f32::from(is_risky(lane)))
            });
        }
        self.loss = self
            .slots
            .conclude(problem, max_residual, &loss, &mut self.counts);
        self.level = median(&self.fit().symbol_costs) / problem.antennas as f32;
        self.has_residual = self.level > max_residual;
        self.is_white = is_white(problem, self.fit());
    }

    pub fn fit(&self) -> &Fit {
        &self.slots.answer.fit
    }

    pub fn levels(&self) -> &[Lanes] {
        &self.slots.answer.assignment.levels
    }

    pub fn is_hopeless(&self) -> bool {
        self.loss.variance.mean() > HOPELESS_SHARE * self.levels().len() as f32
    }

    /// Whether a better model of the noise and the channels would change nothing.
    pub fn is_sure(&self, context: &BlockContext) -> bool {
        let is_decided = if self.is_white {
            self.loss.is_tolerable(context, self.levels().len())
        } else {
            !self.has_residual && self.is_beyond_doubt(context)
        };
        is_decided && !self.has_stopped_device()
    }

    pub fn is_beyond_doubt(&self, context: &BlockContext) -> bool {
        self.loss.mean_risk(context)
            <= ROUGH_RISK_SHARE * context.format().tolerable_risk(self.levels().len())
    }

    /// Whether every symbol holds what was decided, by five standard deviations, so that no samples can be missing.
    pub fn confirms_every_symbol(&self) -> bool {
        (0..self.fit().symbol_costs.len()).all(|symbol| {
            let devices = self
                .fit()
                .gains
                .iter()
                .map(|own| (own.gains[symbol].re, own.precisions[symbol]));
            let [sum, precision] = devices.fold([0.0; 2], |[sum, total], (gain, own)| {
                [sum + gain * own, total + own]
            });
            sum - MIN_CONFIRMED_GAIN * precision > 5.0 * (precision / 2.0).sqrt()
        })
    }

    pub fn has_stopped_device(&self) -> bool {
        self.fit().gains.iter().any(|gains| gains.has_stopped(1.0))
    }

    /// In each slot, what is left beyond the noise, in units of an average device's energy.
    pub fn unexplained_devices(&self, problem: &Problem) -> Lanes {
        let signal = self
            .fit()
            .gains
            .iter()
            .map(SymbolGains::energy)
            .sum::<f32>()
            / CARRIERS as f32;
        let noise = NOISE_MARGIN * problem.entries() as f32;
        let share = |cost: f32| ((cost - noise) / signal.max(f32::MIN_POSITIVE)).clamp(0.0, 1.0);
        self.fit().cost.map(share) * problem.devices() as f32
    }
}

fn is_white(problem: &Problem, fit: &Fit) -> bool {
    let antennas = problem.antennas as f32;
    let quiet_symbol = (lower_quartile(&fit.symbol_costs) / antennas).max(1.0);
    let typical_slot = typical_power(problem, fit).max(1.0);
    let symbol_ceiling = NOISE_MARGIN * noise_ceiling(1, problem.antennas * CARRIERS);
    // A large array averages the noise away, but not the estimates' errors, which are greatest at the band's edges.
    let slot_ceiling = noise_ceiling(1, problem.entries()).max(NOISE_MARGIN);
    quiet_symbol < NOISE_MARGIN
        && max_power(&fit.symbol_costs) / antennas < symbol_ceiling * quiet_symbol
        && max_power(&fit.cost.0) / (problem.entries() as f32) < slot_ceiling * typical_slot
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::demodulation::symbols::tests::context;
    use crate::receiver::signature::problem::tests::Scene;

    fn detected(scene: &Scene) -> Detection {
        let mut detection = Detection::default();
        detection.run(&scene.problem(), &context(8), 2.0, false);
        detection
    }

    #[test]
    fn a_stray_carrier_leaves_the_answer_sure_and_a_slipped_symbol_is_not_confirmed() {
        let mut scene = Scene::new(Scene::gaussian(25, 32), &[5.0; 3], 8, 0);
        let clear = detected(&scene);
        assert!(
            clear.is_white && (clear.level - 1.0).abs() < 0.05 && clear.confirms_every_symbol()
        );

        scene
            .grid
            .symbols_mut()
            .for_each(|rows| rows[2].im[20] += 4.0);
        let with_carrier = detected(&scene);
        assert!(!with_carrier.is_white && with_carrier.is_sure(&context(8)));
        assert_eq!(with_carrier.levels(), scene.levels);

        let one_sample = crate::dsp::Row::ramp(std::f32::consts::TAU / 64.0);
        scene
            .grid
            .symbols_mut()
            .last()
            .unwrap()
            .iter_mut()
            .for_each(|row| *row = *row * one_sample);
        assert!(!detected(&scene).confirms_every_symbol());
    }
}
