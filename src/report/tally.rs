//! Adds up the blocks of the round in progress.

use std::sync::Arc;

use crate::dsp::Lanes;
use crate::phy::symbols::{BlockContext, Opening, Symptoms};
use crate::phy::tones::Tone;
use crate::receiver::counts::{BlockStages, Counts, Findings};
use crate::receiver::detect::round_to_total;
use crate::receiver::verdict::{Limit, Membership, Misfit};
use crate::scheme::quantizer::Quantizer;

pub struct Tally {
    pub opening: Arc<Opening>,
    pub quantizer: Quantizer,
    /// As the first block has them.
    pub devices: usize,
    pub receivers: Vec<&'static str>,
    /// Each slot's sums over the devices, divided by their number.
    pub averages: Vec<f64>,
    /// Where rows have weights.
    pub largest_weight: Option<f64>,
    pub counts: Vec<Vec<u16>>,
    pub shares: Vec<Vec<f32>>,
    pub stages: Vec<(Arc<BlockStages>, Vec<Lanes>)>,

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
            receivers: Vec::new(),
            averages: Vec::new(),
            largest_weight: None,
            counts: Vec::new(),
            shares: Vec::new(),
            stages: Vec::new(),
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
        }
        self.add_averages(context, block);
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
        sums.iter_mut().for_each(|sum| *sum /= block.devices as f64);
    }

    fn add_counts(&mut self, context: &BlockContext, block: &Counts) {
        let is_whole = |count: &Lanes| count.0.iter().all(|count| count.fract() == 0.0);
        let counts = if block.counts.iter().all(is_whole) {
            block.counts.clone()
        } else {
            let positive: Vec<Lanes> = block
                .counts
                .iter()
                .map(|count| count.at_least(0.0))
                .collect();
            round_to_total(&positive, block.devices)
        };
        for lane in 0..context.slots() {
            let share = |count: &Lanes| count[lane] / block.devices as f32;
            self.counts
                .push(counts.iter().map(|count| count[lane] as u16).collect());
            self.shares.push(block.counts.iter().map(share).collect());
        }
    }

    fn add_verdict(&mut self, context: &BlockContext, block: &Counts) {
        let verdict = &block.verdict;
        let risk = verdict.loss.mean_risk(context);
        self.risk += risk * context.slots() as f32;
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
