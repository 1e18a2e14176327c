//! A receiver's answer for one block, and how far it can be trusted.

use std::sync::Arc;

use ndarray::{Array1, Array2, ArrayView1, ArrayView2};

use super::demodulation::symbols::{BlockContext, Symbols};
use super::trust::verdict::{ExpectedLoss, Limit, Membership, Verdict};
use crate::dsp::arrays::{lanes_from, real_array};
use crate::dsp::{CARRIERS, Lanes, Row};
use crate::waveform::mark::MARKS;
use crate::waveform::training::Sequence;
use crate::{Error, Result};

/// How many devices sent each codeword in each slot of a block: the paper's ẑ.
#[derive(Clone)]
pub struct Counts {
    pub(crate) receiver: &'static str,
    /// A row for each level. Plain ISTA and LISTA give fractions.
    pub(crate) counts: Vec<Lanes>,
    /// Whole numbers of the devices that sent each [`Mark`](crate::waveform::mark::Mark) in place of a level.
    pub(crate) marks: [Lanes; MARKS],
    pub(crate) devices: usize,
    pub(crate) verdict: Verdict,
    pub(crate) findings: Findings,
}

/// What a receiver measured beside the counts. Powers are on the scale of the frame's symbols.
#[derive(Clone, Default)]
pub struct Findings {
    /// The devices that were told apart, strongest first.
    pub heard: Vec<DeviceEstimate>,
    /// The noise power on an antenna, to which their SNRs refer.
    pub noise: Option<f32>,
    pub hits: Vec<Hit>,
    /// Each device's training sequence and its level in each slot, where the devices were told apart.
    pub decisions: Vec<(Sequence, Lanes)>,
    /// Only if the settings ask for the stages.
    pub stages: Option<Arc<BlockStages>>,
}

/// What the paper's estimator and combiner make of a block.
pub struct BlockStages {
    /// The estimate of h̄, with a row for each live antenna.
    pub channel: Vec<Row>,
    /// y = Pz + n, in L rows.
    pub signal: Vec<Row>,
    /// The power of n in each slot.
    pub noise: Lanes,
}

/// A symbol that a burst of interference hit.
#[derive(Debug, Clone, Copy)]
pub struct Hit {
    /// Counted from the first symbol after the header.
    pub symbol: usize,
    pub power: f32,
}

/// One device, as its training shows it.
#[derive(Debug, Clone, Copy)]
pub struct DeviceEstimate {
    /// Per antenna and subcarrier.
    pub snr: f32,
    pub delay_samples: f32,
    /// The carrier frequency offset, in cycles per sample.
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
            marks: [Lanes::ZERO; MARKS],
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

    /// The name of the receiver that gave them. `auto` gives that of the one that it chose.
    pub fn receiver(&self) -> &'static str {
        self.receiver
    }

    /// The counts, Q × 48. In a frame's last block, the slots after the last value hold random codewords.
    pub fn to_array(&self) -> Array2<f32> {
        real_array(&self.counts)
    }

    /// How many devices the receiver found, or assumed.
    pub fn devices(&self) -> usize {
        self.devices
    }

    /// How many devices are expected to be on a wrong codeword in each of the 48 slots.
    ///
    /// The built-in receivers weight each error by its harm to the mean, and give infinity where their method
    /// cannot be exact. It does not cover a device that was missed, so ask [`Self::is_trusted`] too.
    pub fn risk(&self) -> Array1<f32> {
        self.verdict.loss.risk.0.to_vec().into()
    }

    /// Whether these counts of `block` pass the tests of an `ok` round: the risk is low, the channel model
    /// fits, no device seems to be missing, and there are at most K. `tolerance` and `min_devices` play no part.
    pub fn is_trusted(&self, block: &Symbols) -> bool {
        self.counts.len() == block.context.format().codebook.levels
            && self.devices <= block.opening().max_devices()
            && self.is_settled(&block.context)
    }

    /// Whether the channel model fits and the risk is low enough for `ok`.
    pub(crate) fn is_decoded(&self, context: &BlockContext) -> bool {
        self.verdict.misfit.is_none() && self.verdict.loss.is_tolerable(context, self.devices)
    }

    /// Whether it is decoded, and no device seems to be missing.
    pub(crate) fn is_settled(&self, context: &BlockContext) -> bool {
        self.is_decoded(context) && self.verdict.membership.is_accepted()
    }
}

/// Takes the marks' rows off the `counts` of a whole codebook, and gives as much of each as is `believed`.
/// The devices on the other marks are taken to have sent what the rest did.
pub fn take_marks(
    counts: &mut Vec<Lanes>,
    levels: usize,
    believed: impl Fn(usize, Lanes) -> Lanes,
) -> [Lanes; MARKS] {
    let mut marks = [Lanes::ZERO; MARKS];
    let mut doubted = Lanes::ZERO;
    for (mark, count) in counts.split_off(levels).into_iter().enumerate() {
        marks[mark] = believed(mark, count);
        doubted += count - marks[mark];
    }
    if doubted != Lanes::ZERO {
        let total = Lanes::total(counts.iter().copied());
        // Where no level is left, they are spread evenly.
        let even = total.map(|total| f32::from(total <= 0.0) / levels as f32);
        for count in counts {
            *count += doubted * (*count / total.at_least(f32::MIN_POSITIVE) + even);
        }
    }
    marks
}

/// A block after its receiver. It has no counts if no device could be made out.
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
