//! One pass of detection over a block: the counts, their expected loss, and whether the noise model held.

use super::agreement::unresolved_loss;
use super::assignment::{Assignment, Fit, Problem};
use super::carrier::SymbolGains;
use super::slots::{Slots, needs_second_opinion, typical_power};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::{CARRIERS, Lanes, lower_quartile, max_power, median};
use crate::receiver::demodulation::symbols::BlockContext;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::verdict::ExpectedLoss;

/// With a loss as of this share of the devices on random levels, decision-directed estimation no longer helps.
const HOPELESS_SHARE: f32 = 0.05;

pub struct Detection {
    pub assignment: Assignment,
    pub fit: Fit,
    pub counts: Vec<Lanes>,
    pub loss: ExpectedLoss,
    /// The power left in a typical symbol, in units of the noise.
    pub level: f32,
    /// Whether that is more than right answers leave.
    pub has_residual: bool,
    /// Whether no slot and no symbol holds more than the noise model allows.
    pub is_white: bool,
    pub is_inseparable: bool,
    /// See [`unresolved_loss`]. No search lowers it, so it is kept apart from `loss`.
    pub unresolved: Option<ExpectedLoss>,
    /// In each slot, what is left beyond the noise, in units of an average device's energy.
    pub unexplained_devices: Lanes,
}

impl Detection {
    /// The first for a block is quick, since the model may yet change. Later ones start from the
    /// `previous` answer too, and search further where they are in doubt.
    pub fn new(
        problem: &Problem,
        context: &BlockContext,
        max_residual: f32,
        previous: Option<Assignment>,
    ) -> Self {
        let loss = Loss::new(&context.format(), problem.devices());
        let mut slots = Slots::detect(problem, max_residual);
        if let Some(previous) = previous {
            slots.try_from(problem, problem.adopt(previous));
            slots.search_further(problem, max_residual, |slots| {
                let expected = slots.conclude(problem, max_residual, &loss).1;
                if expected.is_tolerable(context, problem.devices())
                    && !needs_second_opinion(problem)
                {
                    return Lanes::ZERO;
                }
                let risk = expected.risk;
                Lanes::from_fn(|lane| {
                    f32::from(lane < context.slots() && risk[lane] > loss.negligible_risk())
                })
            });
        }
        let (counts, expected) = slots.conclude(problem, max_residual, &loss);
        let level = median(&slots.fit.symbol_costs) / problem.antennas as f32;
        let format = context.format();
        let unexplained_devices = unexplained_devices(problem, &slots.fit);
        // A model's replies are scrambled, and have checks of their own.
        let may_agree = !format.is_keyed && !format.alphabet.is_model();
        let unresolved = may_agree
            .then(|| unresolved_loss(problem, &slots.assignment, unexplained_devices, &loss));
        Self {
            unresolved: unresolved.flatten(),
            level,
            has_residual: level > max_residual,
            is_white: is_white(problem, &slots.fit),
            unexplained_devices,
            is_inseparable: slots.is_inseparable,
            assignment: slots.assignment,
            fit: slots.fit,
            counts,
            loss: expected,
        }
    }

    pub fn is_hopeless(&self) -> bool {
        self.loss.variance.mean() > HOPELESS_SHARE * self.assignment.levels.len() as f32
    }

    pub fn is_sure(&self, context: &BlockContext) -> bool {
        self.is_white
            && self
                .loss
                .is_tolerable(context, self.assignment.levels.len())
    }
}

fn unexplained_devices(problem: &Problem, fit: &Fit) -> Lanes {
    let signal = fit.gains.iter().map(SymbolGains::energy).sum::<f32>() / CARRIERS as f32;
    let noise = NOISE_MARGIN * problem.entries() as f32;
    let share = |cost: f32| ((cost - noise) / signal.max(f32::MIN_POSITIVE)).clamp(0.0, 1.0);
    fit.cost.map(share) * problem.devices() as f32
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
        && !fit.gains.iter().any(|gains| gains.has_stopped(1.0))
}
