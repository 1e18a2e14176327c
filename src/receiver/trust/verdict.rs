//! How far counts can be trusted. There are three questions, and their answers are kept apart, so that
//! one cause cannot mask another, and a tolerance waives only the first.

use crate::dsp::Lanes;
use crate::receiver::demodulation::symbols::BlockContext;

/// For one block.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    /// What wrong codewords are expected to cost.
    pub loss: ExpectedLoss,
    /// What to blame if that is too much.
    pub limit: Limit,
    /// Why the model does not fit, if it does not. The loss is then a guess.
    pub misfit: Option<Misfit>,
    /// Whether everyone was heard.
    pub membership: Membership,
}

/// In each slot. The unit is one device on a random level, which adds range²/6K² to a value's squared error.
#[derive(Debug, Clone, Copy, Default)]
pub struct ExpectedLoss {
    /// For the status: a rare error that would ruin the whole round counts for more than its mean.
    pub risk: Lanes,
    /// For the error bar.
    pub variance: Lanes,
}

impl ExpectedLoss {
    pub const ZERO: Self = Self {
        risk: Lanes::ZERO,
        variance: Lanes::ZERO,
    };

    /// An error that is too large for `ok` whatever its size, and passes only by a tolerance.
    pub fn beyond_the_floor(variance: Lanes) -> Self {
        Self {
            risk: Lanes::splat(f32::INFINITY),
            variance,
        }
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            risk: self.risk.max(other.risk),
            variance: self.variance.max(other.variance),
        }
    }

    /// Per slot in use.
    pub fn mean_risk(&self, context: &BlockContext) -> f32 {
        self.risk.0[..context.slots()].iter().sum::<f32>() / context.slots() as f32
    }

    pub fn is_tolerable(&self, context: &BlockContext, devices: usize) -> bool {
        self.mean_risk(context) <= context.format().tolerable_risk(devices)
    }
}

impl std::ops::Add for ExpectedLoss {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            risk: self.risk + other.risk,
            variance: self.variance + other.variance,
        }
    }
}

/// What keeps codewords from being told apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    LowSnr,
    /// Too few antennas to separate the devices.
    Overloaded,
    /// Too few antennas for a combiner to weight the devices equally.
    UnequalWeights,
    /// Devices that agree are too many for the antennas, and share one codebook.
    Unkeyed,
    NotConverged,
    /// The counts leave more than noise.
    Residual,
    /// The channels change too quickly to be followed.
    Movement,
    /// The devices were not told apart.
    Crowd,
    /// A receiver from outside the crate stated a high risk.
    StatedRisk,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Misfit {
    /// The channels were lost, as they moved.
    Movement,
    /// They changed abruptly: samples are missing, or another transmitter took over.
    Jump,
}

/// Which devices the mean is over. Later answers are graver, and a round has the gravest of its blocks'.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Membership {
    /// Nothing was heard but the devices that were counted.
    Counted,
    /// The number of devices is the setting's, or a guess.
    Assumed,
    /// The values do not show how many sent them.
    Uncountable,
    /// Something like a device is on the air, and none of the training's sequences fits it.
    UnknownDevice,
    DeviceDropped,
}

impl Membership {
    /// Whether nothing speaks against the devices heard.
    pub fn is_accepted(self) -> bool {
        self <= Self::Assumed
    }

    pub fn is_assumed(self) -> bool {
        matches!(self, Self::Assumed | Self::Uncountable)
    }
}
