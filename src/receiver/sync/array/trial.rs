//! What is wrong with one antenna, by its correlation with some that agree.
//!
//! An interferer reaches all antennas too, and can hide a fault. So a verdict changes only on evidence.

use num_complex::Complex32;

use super::compare::{
    ECHO_SAMPLES, Excerpt, Match, SYNC_SCATTER_CYCLES, SYNC_SCATTER_SAMPLES, as_they_are, compare,
};
use super::fault::{Fault, Faults};
use super::glance::{MIN_OFFSET_CYCLES, Sighting};
use crate::dsp::{mean, median};
use crate::waveform::ofdm::FFT_SIZE;

/// Echoes leave more than this share of the correlation at no lag, and a late radio leaves none.
const MAX_SHARE_AT_NO_LAG: f32 = 0.1;
/// The same at no offset, where the least offset leaves 0.44.
const MAX_SHARE_AT_NO_OFFSET: f32 = 0.5;
const MIN_STEADINESS: f32 = 0.7;
/// An echo can move a preamble by up to half an FFT window.
const MAX_ECHO_SAMPLES: i64 = FFT_SIZE as i64 / 2 + SYNC_SCATTER_SAMPLES;

pub struct Trial {
    pub witnesses: Vec<Excerpt>,
    /// Whether they hear the frame far above their noise.
    pub is_clear: bool,
    /// Without it, devices that send alike beat against each other, which looks like an offset.
    pub has_training: bool,
}

impl Trial {
    /// The faults of the `antenna` that heard `own`, but for being a copy.
    pub fn judge(
        &self,
        own: &Excerpt,
        sighting: Option<Sighting>,
        earlier: &Faults,
        antenna: usize,
    ) -> impl Iterator<Item = Fault> + use<> {
        let is_mirrored = sighting.map_or(earlier.is_mirrored(antenna), |own| own.is_mirrored);
        let mut lag_samples = earlier.lag_samples(antenna);
        let mut exclusion = earlier
            .of(antenna)
            .find(|fault| matches!(fault, Fault::OffReference(_) | Fault::Unrelated));

        let pairs = Vec::from_iter(self.witnesses.iter().map(|witness| (own, witness)));
        let plain = as_they_are(&pairs);
        let coarse_samples = self
            .witnesses
            .first()
            .map_or(0, |first| own.start_sample - first.start_sample);
        let is_in_step = is_steady(plain);
        if is_in_step && sighting.is_some() && coarse_samples.abs() <= ECHO_SAMPLES {
            (lag_samples, exclusion) = (0, None);
        } else if let Some(best) = compare(&pairs) {
            let is_far =
                sighting.is_some_and(|own| own.is_read) && coarse_samples.abs() > MAX_ECHO_SAMPLES;
            let found = lag_of(best, plain).or(is_far.then_some(coarse_samples));
            // Echoes move the peak a little from frame to frame.
            lag_samples = found
                .filter(|found| (found - lag_samples).abs() >= ECHO_SAMPLES)
                .unwrap_or(lag_samples);
            if self.is_off(best, plain) {
                exclusion = Some(Fault::OffReference(best.offset_cycles));
            } else if is_in_step
                || (is_steady(best) && best.offset_cycles.abs() < MIN_OFFSET_CYCLES)
            {
                exclusion = None;
            } else if sighting.is_none()
                && best.strength < 1.0
                && self.is_clear
                && self.is_loud(own)
            {
                exclusion.get_or_insert(Fault::Unrelated);
            }
        }
        let lags = (lag_samples != 0).then_some(Fault::Lags(lag_samples));
        [is_mirrored.then_some(Fault::Mirrored), lags, exclusion]
            .into_iter()
            .flatten()
    }

    fn is_off(&self, best: Match, plain: Match) -> bool {
        let min_cycles = if self.has_training {
            MIN_OFFSET_CYCLES
        } else {
            SYNC_SCATTER_CYCLES
        };
        let share = plain.strength / best.strength;
        let is_slightly_off = best.offset_cycles.abs() > min_cycles
            && is_steady(best)
            && share < MAX_SHARE_AT_NO_OFFSET;
        // No burst turns the correlation so often, so it need not be steady.
        let is_far_off = best.offset_cycles.abs() > SYNC_SCATTER_CYCLES
            && best.strength > 1.0
            && share < MAX_SHARE_AT_NO_LAG;
        is_slightly_off || is_far_off
    }

    /// One in a fade is not.
    fn is_loud(&self, own: &Excerpt) -> bool {
        let power = |excerpt: &Excerpt| {
            mean(&Vec::from_iter(
                excerpt.samples.iter().map(Complex32::norm_sqr),
            ))
        };
        power(own) > median(&Vec::from_iter(self.witnesses.iter().map(power))) / 2.0
    }
}

fn is_steady(found: Match) -> bool {
    found.strength > 1.0 && found.steadiness > MIN_STEADINESS
}

/// `None` if the correlation does not tell.
fn lag_of(best: Match, plain: Match) -> Option<i64> {
    if !best.is_distinct || best.strength < 1.0 {
        None
    } else if best.lag_samples.abs() <= ECHO_SAMPLES || plain.strength > best.strength / 2.0 {
        Some(0)
    } else {
        (plain.strength < MAX_SHARE_AT_NO_LAG * best.strength).then_some(best.lag_samples)
    }
}
