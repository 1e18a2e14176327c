//! Takes what the senders know of their overload into a round's error bars and status.

use super::advice;
use super::round::{Round, Status};
use crate::scheme::overload::Overload;

/// How much overload a round may have and be `ok`.
#[derive(Debug, Clone, Copy, Default)]
pub enum Allowance {
    /// As much as its quantization error.
    #[default]
    Quantization,
    /// Any: a range that the user gave may be meant to clamp.
    Unlimited,
    /// Whatever keeps the RMS of `std_error` within this.
    Tolerance(f64),
}

/// `overload` is that of the round's mean.
pub fn take_in(round: &mut Round, overload: &Overload, floor_mse: f64, allowance: Allowance) {
    round.clamped = Some(overload.clamped);
    let Some(std_error) = round.std_error.as_mut().filter(|_| overload.clamped > 0) else {
        return;
    };
    for (std_error, bias) in std_error.iter_mut().zip(&overload.errors) {
        *std_error = std_error.hypot(*bias);
    }
    let is_dominant = overload.mse() > floor_mse;
    let doubt = match allowance {
        Allowance::Quantization => is_dominant.then(|| overload.advice()),
        Allowance::Unlimited => None,
        Allowance::Tolerance(tolerance) => match round.rms_error() {
            error if error <= tolerance => None,
            error if round.status == Status::Ok => Some(advice::on_tolerance(
                error,
                tolerance,
                Some(overload.advice()),
            )),
            _ => is_dominant.then(|| overload.advice()),
        },
    };
    if let Some(doubt) = doubt {
        round.status = Status::Suspect;
        round.reason = Some(match round.reason.take() {
            Some(other) => format!("{doubt}; and {other}"),
            None => doubt,
        });
    }
}
