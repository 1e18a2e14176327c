//! A receiver's answer for one block, and how far it can be trusted.

use std::sync::Arc;

use ndarray::{ArrayView1, ArrayView2};

use super::verdict::{ExpectedLoss, Limit, Membership, Verdict};
use crate::dsp::arrays::lanes_from;
use crate::dsp::{CARRIERS, Lanes, Row};
use crate::phy::symbols::BlockContext;
use crate::{Error, Result};

/// How many devices sent each codeword in each slot of a block: the paper's ẑ.
#[derive(Clone)]
pub struct Counts {
    pub(crate) receiver: &'static str,
    /// By level. Plain ISTA and LISTA give fractions.
    pub(crate) counts: Vec<Lanes>,
    pub(crate) devices: usize,
    pub(crate) verdict: Verdict,
    pub(crate) findings: Findings,
}

/// What a receiver learned of the air. Powers are on the scale of the frame's symbols.
#[derive(Clone, Default)]
pub struct Findings {
    /// The devices that were told apart, strongest first.
    pub heard: Vec<DeviceEstimate>,
    /// With them, the noise on an antenna that they left.
    pub noise: Option<f32>,
    pub hits: Vec<Hit>,
    /// Only on request.
    pub stages: Option<Arc<BlockStages>>,
}

/// What the paper's estimator and combiner make of a block.
pub struct BlockStages {
    /// A row for each live antenna.
    pub channel: Vec<Row>,
    pub signal: Vec<Row>,
    pub noise: Lanes,
}

/// A symbol that a burst of interference hit.
#[derive(Debug, Clone, Copy)]
pub struct Hit {
    /// Counted from the header's end.
    pub symbol: usize,
    pub power: f32,
}

#[derive(Debug, Clone, Copy)]
pub struct DeviceEstimate {
    /// Per antenna and subcarrier.
    pub snr: f32,
    pub delay_samples: f32,
    pub cfo_cycles: f32,
}

impl Counts {
    /// The answer of the receiver called `receiver`. `counts` is Q × 48, and adds up to `devices` in each slot.
    ///
    /// `risk` is how many devices are expected to be on a wrong codeword in each of the 48 slots.
    /// The round's status and error bars rest on it alone, so state it honestly.
    pub fn new(
        receiver: &'static str,
        counts: ArrayView2<f32>,
        devices: usize,
        risk: ArrayView1<f32>,
    ) -> Result<Self> {
        let is_sound =
            counts.iter().all(|count| count.is_finite()) && risk.iter().all(|&risk| risk >= 0.0);
        if counts.ncols() != CARRIERS || risk.len() != CARRIERS || devices == 0 || !is_sound {
            return Err(Error::setting(format!(
                "the {receiver} receiver must give finite counts and a risk of 0 or more for {CARRIERS} slots, and at least one device"
            )));
        }
        let counts = counts.rows().into_iter().map(lanes_from).collect();
        let risk = lanes_from(risk);
        Ok(Self {
            receiver,
            counts,
            devices,
            verdict: Verdict {
                loss: ExpectedLoss {
                    risk,
                    variance: risk,
                },
                limit: Limit::StatedRisk,
                misfit: None,
                membership: Membership::Counted,
            },
            findings: Findings::default(),
        })
    }

    /// Whether the block's loss and fit, taken alone, would let it be `ok`.
    pub(crate) fn is_decoded(&self, context: &BlockContext) -> bool {
        self.verdict.misfit.is_none() && self.verdict.loss.is_tolerable(context, self.devices)
    }

    /// Whether it would be `ok`.
    pub(crate) fn is_settled(&self, context: &BlockContext) -> bool {
        self.is_decoded(context) && self.verdict.membership.is_accepted(false)
    }
}

/// A block after its receiver.
#[derive(Clone)]
pub struct Decided {
    pub context: BlockContext,
    pub counts: Option<Counts>,
}

impl Decided {
    pub fn new(counts: Option<Counts>, context: BlockContext) -> Result<Self> {
        match counts {
            Some(Counts {
                receiver, counts, ..
            }) if counts.len() != context.format().codebook.levels => {
                let given = counts.len();
                let levels = context.format().codebook.levels;
                Err(Error::setting(format!(
                    "the {receiver} receiver gave counts for {given} levels, but Q is {levels}"
                )))
            }
            counts => Ok(Self { context, counts }),
        }
    }
}
