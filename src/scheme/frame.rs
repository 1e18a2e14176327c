//! What flows between the stages of the receiver. Each stage fills in its own fields.

use super::format::{Format, Header};
use super::math::{Grid, Lanes, Row};
use super::receiver::Receiver;
use super::signature::Signature;

/// A burst is an opening and then its blocks, so that memory does not grow with W.
#[derive(Clone)]
pub enum Frame {
    Opening(Box<Opening>),
    Block(Box<Block>),
    Notice(Notice),
}

/// News from the front of the chain, kept in order with the bursts.
#[derive(Debug, Clone, PartialEq)]
pub enum Notice {
    /// The burst in progress is given up, for this reason.
    Cut { round: u32, reason: String },
    /// A burst that could not be read.
    Mishap(String),
    /// Samples are missing, for this reason.
    Gap(String),
    /// The time for this round, and all before it, has passed.
    Closed(u32),
}

/// How a burst was found.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub header: Header,
    pub start_sample: i64,
    /// Against the time that its beacon appointed; 0 where the beacon was not heard.
    pub lateness_samples: i64,
    /// The carrier offset common to all devices, in cycles per sample.
    pub offset_cycles: f64,
}

/// Signs of trouble in the raw samples. They only ever explain a poor fit.
#[derive(Debug, Clone, Copy, Default)]
pub struct Symptoms {
    pub clipping: bool,
    /// The empty subcarriers were far louder during some symbols than during others.
    pub interference: bool,
}

/// The start of a burst, up to its first block.
#[derive(Clone)]
pub struct Opening {
    pub arrival: Arrival,
    pub symptoms: Symptoms,
    /// Sync and header symbols with their modulation removed: each is h̄ plus noise.
    pub known: Grid,
    pub training: Option<Grid>,
    /// Noise power on each antenna; zero on a dead one.
    pub noise: Vec<f32>,
    /// All devices' power over the noise, per antenna and subcarrier.
    pub snr: f32,
    pub census: Census,
    pub signatures: Vec<Signature>,
    /// What the training leaves unexplained, in units of the noise.
    pub background: f32,
    /// `Σ|share|²` over the devices after combining with h̄*: 1/K if all count equally.
    pub share_energy: Option<f32>,
}

impl Opening {
    pub fn new(arrival: Arrival, symptoms: Symptoms, known: Grid, training: Option<Grid>) -> Self {
        let (noise, census, signatures) = Default::default();
        Self {
            arrival,
            symptoms,
            known,
            training,
            noise,
            snr: 0.0,
            census,
            signatures,
            background: 1.0,
            share_energy: None,
        }
    }

    pub fn format(&self) -> Format {
        self.arrival.header.format
    }
}

/// How many devices the training shows.
#[derive(Debug, Clone, Copy, Default)]
pub struct Census {
    pub heard: usize,
    /// Whether the signal is strong enough that no further device could go unnoticed.
    pub complete: bool,
}

/// One codeword per subcarrier, after a common pilot.
#[derive(Clone)]
pub struct Block {
    pub index: usize,
    /// Subcarriers that carry values rather than padding.
    pub slots: usize,
    pub symptoms: Symptoms,
    /// The pilot, then L symbols.
    pub grid: Grid,
    /// The estimate of h̄, a row per antenna.
    pub channel: Vec<Row>,
    /// The expected product of that estimate with the true h̄.
    pub channel_energy: Lanes,
    pub combined: Option<Combined>,
    pub decision: Option<Decision>,
}

impl Block {
    pub fn new(format: &Format, index: usize, symptoms: Symptoms, grid: Grid) -> Self {
        let slots = format.slots_in_block(index);
        Self {
            index,
            slots,
            symptoms,
            grid,
            channel: Vec::new(),
            channel_energy: Lanes::ZERO,
            combined: None,
            decision: None,
        }
    }

    pub fn is_settled(&self, format: &Format) -> bool {
        self.decision.as_ref().is_some_and(|decision| {
            decision.flaw.is_none() && self.risk_of(decision) <= format.tolerable_risk(decision.senders)
        })
    }

    /// Takes `rival` if there is no decision yet, or if it passes a test that the present one fails.
    /// Between two doubtful decisions the earlier stands: receivers run best first.
    pub fn offer(&mut self, format: &Format, rival: Decision) {
        let previous = self.decision.replace(rival);
        if previous.is_some() && !self.is_settled(format) {
            self.decision = previous;
        }
    }

    /// Misplaced devices to expect, per slot in use.
    pub fn risk_of(&self, decision: &Decision) -> f32 {
        decision.risk.0[..self.slots].iter().sum::<f32>() / self.slots as f32
    }
}

/// The array reduced to one signal: `P · z / K` plus noise.
#[derive(Clone)]
pub struct Combined {
    pub shares: Vec<Row>,
    /// Noise power in each of its L entries.
    pub noise: Lanes,
}

/// One receiver's answer for a block.
#[derive(Clone)]
pub struct Decision {
    pub receiver: Receiver,
    /// How many devices sent each codeword: the paper's ẑ. Plain ISTA and LISTA give fractions.
    pub counts: Vec<Lanes>,
    pub senders: usize,
    /// Misplaced devices to expect in each slot.
    pub risk: Lanes,
    /// What to blame if that risk is too high.
    pub limit: Doubt,
    /// A failed test, which makes the round suspect whatever the risk.
    pub flaw: Option<Doubt>,
}

/// Why decoded counts may be wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Doubt {
    TooFewAntennas,
    LowSnr,
    NotConverged,
    Unexplained,
    MayHideDevices,
    DeviceDropped,
    Uncounted,
    SmallWeights,
}
