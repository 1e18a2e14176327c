//! Takes what the senders know of their overload into a round's error bars and status.

use super::advice;
use super::round::{Round, Status};
use crate::waveform::overload::Overload;

/// How much overload a round may have and be `ok`, where the receiver has not objected to it.
#[derive(Debug, Clone, Copy, Default)]
pub enum Allowance {
    /// For a range whose frame has no marks.
    #[default]
    None,
    /// For centroids: as much as its quantization error.
    Quantization,
    Unlimited,
    /// Whatever keeps the RMS of `std_error` within this.
    Tolerance(f64),
}

/// `overload` is that of the round's mean.
pub fn take_in(round: &mut Round, overload: &Overload, floor_mse: f64, allowance: Allowance) {
    round.overload.count(overload);
    let was_marked = round.clamped.replace(overload.clamped) > Some(0);
    let Some(std_error) = round.std_error.as_mut().filter(|_| overload.clamped > 0) else {
        return;
    };
    for (std_error, bias) in std_error.iter_mut().zip(&overload.errors) {
        *std_error = std_error.hypot(*bias);
    }
    let is_dominant = overload.mse() > floor_mse;
    let doubt = match allowance {
        _ if was_marked => None,
        Allowance::None => Some(overload.advice()),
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
        round.reason = Some(advice::before(doubt, round.reason.take()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::format::tests::header;
    use crate::waveform::quantizer::Quantizer;

    /// Two values with errors of 0.3, in the range 0 to 1. The first was `value`.
    fn taken_in(reason: Option<&str>, value: f64, floor_mse: f64, allowance: Allowance) -> Round {
        let mut round = Round {
            status: reason.map_or(Status::Ok, |_| Status::Suspect),
            reason: reason.map(Into::into),
            std_error: Some(vec![0.3; 2]),
            ..Round::lost(0, String::new())
        };
        let quantizer = Quantizer::new(&header(0, 0).format, None).unwrap();
        let overload = Overload::of(&quantizer, &[value, 0.5], &[]);
        take_in(&mut round, &overload, floor_mse, allowance);
        round
    }

    #[test]
    fn clamping_widens_only_its_own_error_bar_whatever_is_allowed() {
        let round = taken_in(None, 1.4, 0.0, Allowance::Unlimited);
        assert_eq!((round.status, round.clamped), (Status::Ok, Some(1)));
        let errors = round.std_error.unwrap();
        assert!((errors[0] - 0.5).abs() < 1e-9 && errors[1] == 0.3);
        let within = taken_in(None, 0.9, 0.0, Allowance::Quantization);
        assert_eq!((within.status, within.clamped), (Status::Ok, Some(0)));
    }

    #[test]
    fn a_round_is_suspect_past_the_floor_or_past_a_tolerance_that_takes_its_place() {
        // The overload's MSE is 0.08, and with it the RMS error is 0.41.
        let status = |floor_mse, allowance| taken_in(None, 1.4, floor_mse, allowance).status;
        assert_eq!(status(0.09, Allowance::Quantization), Status::Ok);
        assert_eq!(status(0.07, Allowance::Quantization), Status::Suspect);
        assert_eq!(status(0.07, Allowance::Tolerance(0.42)), Status::Ok);
        assert_eq!(status(0.09, Allowance::Tolerance(0.4)), Status::Suspect);
    }

    #[test]
    fn an_earlier_reason_is_kept_and_stands_alone_where_the_overload_is_slight() {
        let reason = |floor_mse| {
            taken_in(Some("low SNR"), 1.4, floor_mse, Allowance::Tolerance(0.1))
                .reason
                .unwrap()
        };
        assert!(reason(0.07).ends_with("would hold them; and low SNR"));
        assert_eq!(reason(0.09), "low SNR");
    }

    #[test]
    fn a_lost_round_stays_lost() {
        let quantizer = Quantizer::new(&header(0, 0).format, None).unwrap();
        let mut round = Round::lost(0, "silence".into());
        take_in(
            &mut round,
            &Overload::of(&quantizer, &[9.0], &[]),
            0.0,
            Allowance::Quantization,
        );
        assert_eq!((round.status, round.clamped), (Status::Lost, Some(1)));
    }
}
