//! Adds up the blocks of the round in progress.

use std::sync::Arc;

use super::replies::DeviceLevels;
use crate::dsp::{CARRIERS, Lanes, median};
use crate::receiver::counts::{BlockStages, Counts, Findings};
use crate::receiver::demodulation::symbols::{BlockContext, Opening, Symptoms};
use crate::receiver::noise::tones::Tone;
use crate::receiver::paper::detect::round_to_total;
use crate::receiver::trust::verdict::{Limit, Membership, Misfit};
use crate::waveform::quantizer::Quantizer;

pub struct Tally {
    pub opening: Arc<Opening>,
    pub quantizer: Quantizer,
    /// As the first block has them, with those that have nothing to send.
    pub devices: usize,
    /// In each slot, how many said that.
    idle: Vec<f32>,
    /// How many values were marked as below the range, and as above it.
    pub clamped: [usize; 2],
    pub receivers: Vec<&'static str>,
    /// Each slot's sums over the devices, divided by their number.
    pub averages: Vec<f64>,
    /// See [`Quantizer::shared_error`].
    pub shared_errors: Vec<f64>,
    /// Where rows have weights.
    pub largest_weight: Option<f64>,
    pub counts: Vec<Vec<u16>>,
    pub shares: Vec<Vec<f32>>,
    pub stages: Vec<(Arc<BlockStages>, Vec<Lanes>)>,
    /// In place of the averages, where the frame carries pieces of a model.
    pub device_levels: DeviceLevels,

    /// For each slot, what wrong codewords add, in units of one device on a random level.
    pub variances: Vec<f32>,
    /// Summed over the slots.
    pub risk: f32,
    pub riskiest: Riskiest,
    /// The first of any block.
    pub misfit: Option<Misfit>,
    /// The gravest of any block.
    pub membership: Membership,
    /// Whether any block's number of devices was not counted.
    pub is_assumed: bool,
    /// Whether any block came from the codewords' energies.
    pub is_crowd: bool,

    pub findings: Findings,
    pub tones: Vec<Tone>,
    pub is_clipped: bool,
    /// On an antenna, at its loudest.
    pub interferer_power: f32,
}

/// The block that is most to blame for the loss.
pub struct Riskiest {
    risk: f32,
    pub limit: Limit,
    pub receiver: &'static str,
}

impl Tally {
    pub fn new(quantizer: Quantizer, opening: Arc<Opening>) -> Self {
        let mut tally = Self {
            opening: opening.clone(),
            quantizer,
            devices: 0,
            idle: Vec::new(),
            clamped: [0; 2],
            shared_errors: Vec::new(),
            receivers: Vec::new(),
            averages: Vec::new(),
            largest_weight: None,
            counts: Vec::new(),
            shares: Vec::new(),
            stages: Vec::new(),
            device_levels: DeviceLevels::default(),
            variances: Vec::new(),
            risk: 0.0,
            riskiest: Riskiest {
                risk: 0.0,
                limit: Limit::LowSnr,
                receiver: "",
            },
            misfit: None,
            membership: Membership::Counted,
            is_assumed: false,
            is_crowd: false,
            findings: Findings::default(),
            tones: Vec::new(),
            is_clipped: false,
            interferer_power: 0.0,
        };
        tally.add_symptoms(&opening.symptoms);
        tally
    }

    /// The devices that had nothing to send.
    pub fn idle_devices(&self) -> usize {
        if self.idle.is_empty() {
            return 0;
        }
        (median(&self.idle) as usize).min(self.devices)
    }

    /// Those that the means are over.
    pub fn senders(&self) -> usize {
        self.devices - self.idle_devices()
    }

    /// All devices' power over the noise. Devices that were told apart give it free of interference.
    pub fn snr(&self) -> f32 {
        match &self.findings.heard[..] {
            [] => self.opening.snr,
            heard => heard.iter().map(|device| device.snr).sum(),
        }
    }

    /// All devices' power, on an antenna.
    pub fn signal_power(&self) -> f32 {
        self.snr() * self.findings.noise.unwrap_or(self.opening.mean_noise())
    }

    pub fn add(&mut self, context: &BlockContext, block: &Counts, keeps_counts: bool) {
        if context.index == 0 {
            self.devices = block.devices;
            let highest_level = block.counts.iter().rposition(|count| count[0] >= 0.5);
            self.largest_weight = highest_level.and_then(|level| self.quantizer.weight(level));
            self.findings.heard = block.findings.heard.clone();
            self.findings.noise = block.findings.noise;
            self.findings.decisions = block.findings.decisions.clone();
        }
        if context.format().alphabet.is_model() {
            self.device_levels
                .add(context.index * CARRIERS, &block.findings.decisions);
        } else {
            self.add_averages(context, block);
        }
        if keeps_counts {
            self.add_counts(context, block);
        }
        self.add_verdict(context, block);
        self.add_symptoms(&context.symptoms);
        self.findings.hits.extend(&block.findings.hits);
        let stages = block.findings.stages.clone();
        self.stages
            .extend(stages.map(|stages| (stages, block.counts.clone())));
        if !self.receivers.contains(&block.receiver) {
            self.receivers.push(block.receiver);
        }
    }

    fn add_averages(&mut self, context: &BlockContext, block: &Counts) {
        let start = self.averages.len();
        self.averages
            .resize(start + context.slots() * self.quantizer.width(), 0.0);
        let sums = &mut self.averages[start..];
        for (level, count) in block.counts.iter().enumerate() {
            self.quantizer
                .accumulate(level, count.0.map(f64::from), sums);
        }
        let width = self.quantizer.width();
        let [below, above, missing] = &block.marks;
        for lane in 0..context.slots() {
            let weight_level = self.averages[0];
            let sums = &mut self.averages[start + lane * width..][..width];
            let outside = [below[lane], above[lane]].map(f64::from);
            if outside != [0.0; 2] {
                self.quantizer.accumulate_marks(outside, weight_level, sums);
                self.clamped[0] += outside[0] as usize * width;
                self.clamped[1] += outside[1] as usize * width;
            }
            let senders = block.devices as f64 - f64::from(missing[lane]);
            sums.iter_mut().for_each(|sum| *sum /= senders);
            self.idle.push(missing[lane]);
            let counts = block.counts.iter().map(|count| f64::from(count[lane]));
            self.shared_errors.push(self.quantizer.shared_error(counts));
        }
    }

    /// A value outside the range counts for the level at that end.
    fn add_counts(&mut self, context: &BlockContext, block: &Counts) {
        let [below, above, missing] = block.marks;
        let levels = block.counts.len();
        let mut exact = block.counts.clone();
        if context.format().alphabet.is_ordered() {
            exact[0] += below;
            exact[levels - 1] += above;
        }
        let is_whole = |count: &Lanes| count.0.iter().all(|count| count.fract() == 0.0);
        let counts = if exact.iter().all(is_whole) {
            exact.clone()
        } else {
            let positive = exact
                .iter()
                .chain([&missing])
                .map(|count| count.at_least(0.0));
            round_to_total(&Vec::from_iter(positive), block.devices)
        };
        for lane in 0..context.slots() {
            let share = |count: &Lanes| count[lane] / (block.devices as f32 - missing[lane]);
            self.counts.push(
                counts[..levels]
                    .iter()
                    .map(|count| count[lane] as u16)
                    .collect(),
            );
            self.shares.push(exact.iter().map(share).collect());
        }
    }

    fn add_verdict(&mut self, context: &BlockContext, block: &Counts) {
        let verdict = &block.verdict;
        let risk = verdict.loss.mean_risk(context);
        self.risk += risk * context.slots() as f32;
        if context.index == 0 && self.largest_weight.is_some() {
            // A wrong weight spoils every value.
            self.risk += verdict.loss.risk[0] * context.format().dimension as f32;
        }
        if risk >= self.riskiest.risk {
            self.riskiest = Riskiest {
                risk,
                limit: verdict.limit,
                receiver: block.receiver,
            };
        }
        // A device that this block lacks costs as much as one on a random level.
        let lacking = self.devices.abs_diff(block.devices) as f32;
        let variances = verdict.loss.variance.0[..context.slots()].iter();
        self.variances
            .extend(variances.map(|variance| variance + lacking));
        self.misfit = self.misfit.or(verdict.misfit);
        self.membership = self.membership.max(verdict.membership);
        if lacking > 0.0 {
            self.membership = Membership::DeviceDropped;
        }
        self.is_assumed |= verdict.membership.is_assumed();
        self.is_crowd |= verdict.limit == Limit::Crowd;
    }

    fn add_symptoms(&mut self, symptoms: &Symptoms) {
        self.tones.extend(&symptoms.tones);
        self.is_clipped |= symptoms.clipping;
        let powers = symptoms
            .prefix
            .interferers
            .iter()
            .flat_map(|own| &own.powers);
        let loudest = powers.copied().fold(0.0, f32::max) / self.opening.antennas() as f32;
        self.interferer_power = self.interferer_power.max(loudest);
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array1, Array2};

    use super::*;
    use crate::dsp::Grid;
    use crate::receiver::demodulation::symbols::tests::{arrival, context};

    /// Every slot has these counts, by level, and this risk.
    fn block(
        receiver: &'static str,
        by_level: &[(usize, f32)],
        devices: usize,
        risk: f32,
    ) -> Counts {
        let mut counts = Array2::zeros((32, 48));
        for &(level, count) in by_level {
            counts.row_mut(level).fill(count);
        }
        Counts::new(
            receiver,
            counts.view(),
            devices,
            Array1::from_elem(48, risk).view(),
        )
        .unwrap()
    }

    /// Of 50 values, so that the second block has two slots in use.
    fn tally(blocks: [Counts; 2]) -> Tally {
        let mut arrival = arrival();
        arrival.header.format.dimension = 50;
        let known = Grid::clone(&context(8).opening.known.raw);
        let opening = Arc::new(Opening::new(arrival, Symptoms::default(), known, None));
        let quantizer = Quantizer::new(&opening.format(), None).unwrap();
        let mut tally = Tally::new(quantizer, opening.clone());
        for (index, block) in blocks.iter().enumerate() {
            let context = BlockContext {
                opening: opening.clone(),
                index,
                symptoms: Arc::default(),
            };
            tally.add(&context, block, true);
        }
        tally
    }

    #[test]
    fn padding_is_left_out_and_the_riskiest_block_is_blamed() {
        let tally = tally([
            block("first", &[(0, 3.0), (31, 1.0)], 4, 0.25),
            block("second", &[(31, 4.0)], 4, 0.5),
        ]);
        assert_eq!(
            (
                tally.averages.len(),
                tally.variances.len(),
                tally.counts.len()
            ),
            (50, 50, 50)
        );
        let means = tally.quantizer.means(tally.averages.clone()).unwrap();
        assert!((means[47] - 0.25).abs() < 1e-9 && (means[48] - 1.0).abs() < 1e-9);
        assert_eq!(tally.risk, 48.0 * 0.25 + 2.0 * 0.5);
        assert_eq!(tally.riskiest.receiver, "second");
        assert_eq!(tally.receivers, ["first", "second"]);
        assert_eq!(tally.membership, Membership::Counted);
    }

    #[test]
    fn a_block_with_fewer_devices_is_a_dropout_and_widens_its_own_error_bars() {
        let tally = tally([
            block("", &[(5, 4.0)], 4, 0.0),
            block("", &[(5, 3.0)], 3, 0.0),
        ]);
        assert_eq!(
            (tally.devices, tally.membership),
            (4, Membership::DeviceDropped)
        );
        assert_eq!(tally.variances[47..], [0.0, 1.0, 1.0]);
        assert!((tally.averages[47] - tally.averages[48]).abs() < 1e-9);
    }

    #[test]
    fn the_first_misfit_and_the_gravest_membership_outlast_later_blocks() {
        let mut blocks = [(); 2].map(|()| block("", &[(5, 4.0)], 4, 0.0));
        blocks[0].verdict.misfit = Some(Misfit::Jump);
        blocks[0].verdict.membership = Membership::Uncountable;
        blocks[1].verdict.misfit = Some(Misfit::Movement);
        let tally = tally(blocks);
        assert_eq!(tally.misfit, Some(Misfit::Jump));
        assert_eq!(tally.membership, Membership::Uncountable);
        assert!(tally.is_assumed);
    }

    #[test]
    fn fractional_counts_are_rounded_to_the_number_of_devices_and_their_shares_are_not() {
        let fractions = || block("", &[(0, 1.5), (1, 1.25), (2, 1.25), (3, -0.5)], 4, 0.0);
        let tally = tally([fractions(), fractions()]);
        assert_eq!(tally.counts[0][..4], [2, 1, 1, 0]);
        assert_eq!(tally.shares[0][..4], [0.375, 0.3125, 0.3125, -0.125]);
    }
}
