//! A block's verdict, and what of it stays for the rest of the frame.

use super::agreement::unresolved_loss;
use super::block::{Block, Discontinuity};
use super::detection::Detection;
use super::membership::holds_a_device;
use super::model::Signature;
use super::problem::Problem;
use super::refit::min_snr;
use super::slots::NEGLIGIBLE_GAP;
use super::spans::is_far_overloaded;
use crate::dsp::Lanes;
use crate::receiver::demodulation::symbols::Symbols;
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::slip;
use crate::receiver::trust::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};
use crate::waveform::format::is_crowd;

/// How a frame stands. A misfit or a doubt about membership is never taken back.
pub struct Standing {
    /// The devices in the training, and K.
    pub heard: usize,
    pub max_devices: usize,
    pub misfit: Option<Misfit>,
    pub membership: Membership,
}

impl Standing {
    /// Devices that have stopped are taken out of the `signatures`. One is always kept, so that later blocks have an answer.
    pub fn judge(
        &mut self,
        symbols: &Symbols,
        block: &Block,
        signatures: &mut Vec<Signature>,
        problem: &Problem,
        detection: &Detection,
    ) -> Verdict {
        let format = block.context.format();
        let assignment = &detection.slots.answer.assignment;
        let pricing = Loss::new(&format, signatures.len());
        let unexplained = detection.unexplained_devices(problem);
        // A model's replies are scrambled, and have checks of their own.
        let may_agree = !format.is_keyed && !format.alphabet.is_model();
        let unresolved =
            may_agree.then(|| unresolved_loss(problem, assignment, unexplained, &pricing));
        let unresolved = unresolved.flatten().unwrap_or_default();

        let is_moving = block.is_moving(signatures);
        // So many wrong decisions would pass for movement or for a residual.
        let limit = if unresolved.is_tolerable(block.context, signatures.len()) {
            limit(signatures, block, detection, is_moving)
        } else {
            Limit::Unkeyed
        };
        // Decisions that are mostly wrong show neither a channel nor its absence. The samples can still show a slip.
        let is_blind = limit == Limit::Unkeyed
            || (limit == Limit::Overloaded && (detection.has_residual || detection.is_hopeless()));
        // An interferer can pass for a slip in the samples, so decisions that are sure have the last word.
        let is_intact = (block.noise.is_white() && detection.is_white)
            || (detection.is_sure(block.context) && detection.confirms_every_symbol());
        let discontinuity = if (is_blind || !is_intact) && slip::has_slipped(symbols) {
            Some(Discontinuity::LossOfLock {
                devices: signatures.len(),
                cause: Misfit::Jump,
            })
        } else if is_blind {
            None
        } else {
            block.discontinuity(signatures, detection, is_moving)
        };

        let mut loss = self
            .expected_loss(block, signatures, detection, unexplained)
            .max(unresolved);
        // Where fewer than K were heard, a steady source in the block's noise may be another.
        if self.heard < self.max_devices
            && holds_a_device(
                block.noise,
                &block.context.symptoms.prefix,
                block.gains,
                signatures,
            )
        {
            self.membership = self.membership.max(Membership::UnknownDevice);
        }
        match discontinuity {
            Some(Discontinuity::Dropout(stopped)) => {
                loss.variance += Lanes::splat(stopped.len() as f32);
                for &device in stopped.iter().rev().take(signatures.len() - 1) {
                    signatures.remove(device);
                }
                self.membership = Membership::DeviceDropped;
            }
            Some(Discontinuity::LossOfLock { devices, cause }) => {
                loss.variance = loss.variance.at_least(devices as f32);
                self.misfit.get_or_insert(cause);
            }
            None => {}
        }
        // Fast movement also makes the training differ from the header, which looks like a jump.
        let blame = |cause| if is_moving { Misfit::Movement } else { cause };
        Verdict {
            loss,
            limit,
            misfit: self.misfit.map(blame),
            membership: self.membership,
        }
    }

    /// The detector's own figure, raised where the model behind its posteriors does not hold.
    fn expected_loss(
        &self,
        block: &Block,
        signatures: &[Signature],
        detection: &Detection,
        unexplained: Lanes,
    ) -> ExpectedLoss {
        let mut loss = detection.loss;
        if detection.has_residual && !loss.is_tolerable(block.context, signatures.len()) {
            // The posterior takes the residual for noise. It may as well be the signals of misplaced devices.
            loss.variance = loss.variance.max(unexplained);
        }
        if is_far_overloaded(signatures.len(), block.raw.antennas()) {
            let misplaced = block.slots_that_may_hide_an_error(signatures);
            loss = loss
                .max(Loss::new(&block.context.format(), signatures.len()).of_misplaced(misplaced));
        }
        if self.misfit.is_some() {
            // The channels were lost earlier, or the symbols are another round's, however well they decode.
            loss.variance = loss.variance.at_least(signatures.len() as f32);
        }
        loss
    }
}

/// What to blame for the loss.
fn limit(signatures: &[Signature], block: &Block, detection: &Detection, is_moving: bool) -> Limit {
    let antennas = block.raw.antennas();
    // Two codewords lie about 2·L·M·SNR apart, squared, so then noise alone would not move even the weakest device.
    let is_ample = || min_snr(signatures) * block.raw.rows().len() as f32 > 2.0 * NEGLIGIBLE_GAP;
    let is_overloaded = signatures.len() > antennas && is_ample();
    let is_swamped = is_overloaded || is_crowd(signatures.len(), antennas);
    if is_swamped && is_far_overloaded(signatures.len(), antennas) {
        Limit::Overloaded
    } else if is_moving {
        Limit::Movement
    } else if detection.has_residual {
        Limit::Residual
    } else if is_overloaded {
        Limit::Overloaded
    } else {
        Limit::LowSnr
    }
}
